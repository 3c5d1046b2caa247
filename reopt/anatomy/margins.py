"""Growing and shrinking structures, by a margin that may differ in each of six directions."""

from typing import NamedTuple

import numpy as np

from reopt.anatomy.structure import Structure, points_below, slab_edges, trace
from reopt.arrays import Floats
from reopt.kernels import kernel

FAR = 4.0  # in margins squared: distances matter only near 1


class Margin(NamedTuple):
    """Millimetres, as pairs (towards lower, towards higher) along x, y and z."""

    right: float
    left: float
    anterior: float
    posterior: float
    inferior: float
    superior: float

    @classmethod
    def uniform(cls, width_mm: float) -> "Margin":
        return cls(*[width_mm] * 6)


def grow(structure: Structure, margin: Margin) -> Structure:
    """Every point within the margin of the structure: its sum with an ellipsoid of eight octants."""
    return _offset(structure, margin, outwards=True)


def shrink(structure: Structure, margin: Margin) -> Structure:
    """The points that lie deeper inside the structure than the margin."""
    # Peeling the left side is growing the outside towards the right.
    mirrored = Margin(*np.reshape(margin, (3, 2))[:, ::-1].ravel())
    return _offset(structure, mirrored, outwards=False)


def signed_distance(structure: Structure, x_mm: Floats, y_mm: Floats, z_mm: Floats, cap_mm: float) -> Floats:
    """Distance to the outline within each plane, negative inside, and no larger than the cap."""
    level = np.full((len(z_mm), len(y_mm), len(x_mm)), cap_mm, np.float32)
    for k, z in enumerate(z_mm):
        plane = int(structure.edges_mm.searchsorted(z, side="right")) - 1
        if 0 <= plane < len(structure.sides):
            squared = _squared_distance(structure.sides[plane], x_mm, y_mm, np.full(4, cap_mm))
            distance = cap_mm * np.sqrt(np.minimum(squared, 1))
            level[k] = np.where(structure.section(x_mm, y_mm, z), -distance, distance)
    return level


def _offset(structure: Structure, margin: Margin, outwards: bool) -> Structure:
    """Squared distance, in margins, is a sum over axes: take it within planes, then across them."""
    if structure.is_empty or not any(margin):
        return structure
    # A margin of zero would make the field a step, which has no crossing to interpolate.
    in_plane, along_z = np.maximum(margin[:4], 0.25), np.maximum(margin[4:], 1e-6)
    low, high = structure.box_mm
    pixel_mm = max(float(np.clip(in_plane.min() / 3, 0.25, 2.5)), np.max(high[:2] - low[:2]) / 400)
    rim_mm = 2 * pixel_mm + (in_plane.max() if outwards else 0)
    x, y = (np.arange(low[axis] - rim_mm, high[axis] + rim_mm, pixel_mm) for axis in (0, 1))
    z, first = _extended_planes(structure, along_z.max())

    squared = np.full((len(z), len(y), len(x)), FAR if outwards else 0, np.float32)
    for k, sides in enumerate(structure.sides, first):
        squared[k] = _squared_distance(sides, x, y, in_plane)
    squared *= structure.sections(x, y, z) != outwards

    # A contour samples a smooth surface in its own plane. Only where a structure ends is there a flat face,
    # half a slice further on; taking every slab's corners for surface would widen the margin by as much.
    drawn = np.zeros(len(z), bool)
    drawn[first : first + len(structure.polygons)] = [bool(plane) for plane in structure.polygons]
    faced = drawn & ~(np.roll(drawn, 1) & np.roll(drawn, -1)) if outwards else ~drawn
    edges = slab_edges(z)
    bottoms, tops = np.where(faced, edges[:-1], z), np.where(faced, edges[1:], z)
    nearest = squared.copy()
    for k in range(len(z)):
        gaps = np.maximum((bottoms - z[k]) / along_z[0], (z[k] - tops) / along_z[1])
        for j in np.flatnonzero((gaps > 0) & (gaps < 1)):
            np.minimum(nearest[k], squared[j] + np.float32(gaps[j] ** 2), out=nearest[k])
    level = np.sqrt(nearest) - 1
    return trace(level if outwards else -level, x, y, z)


def _extended_planes(structure: Structure, reach_mm: float) -> tuple[Floats, int]:
    """The structure's planes continued past both ends, and where its own begin among them."""
    z, edges = structure.planes_mm, structure.edges_mm
    down, up = 2 * (z[0] - edges[0]), 2 * (edges[-1] - z[-1])
    below, above = (np.arange(1, reach_mm // step + 3) * step for step in (down, up))
    return np.concatenate([z[0] - below[::-1], z, z[-1] + above]), len(below)


@kernel
def _squared_distance(sides: Floats, x_mm: Floats, y_mm: Floats, margin_mm: Floats) -> Floats:
    """Squared distance in margins from an outline, to each point of a lattice that is near it.

    A kernel because it visits a small window around each of thousands of points along the outline.
    """
    out = np.full((len(y_mm), len(x_mm)), FAR, np.float32)
    pixel = x_mm[1] - x_mm[0]
    window = max(margin_mm[0], margin_mm[1], margin_mm[2], margin_mm[3]) + 2 * pixel
    across = np.empty(len(x_mm), np.float32)
    for x0, y0, x1, y1 in sides:
        pieces = int(np.hypot(x1 - x0, y1 - y0) / pixel) + 1
        for piece in range(pieces):
            x, y = x0 + (x1 - x0) * piece / pieces, y0 + (y1 - y0) * piece / pieces
            first, end = points_below(x_mm, x - window), points_below(x_mm, x + window)
            for i in range(first, end):
                across[i] = ((x_mm[i] - x) / margin_mm[int(x_mm[i] > x)]) ** 2
            for j in range(points_below(y_mm, y - window), points_below(y_mm, y + window)):
                down = np.float32(((y_mm[j] - y) / margin_mm[2 + int(y_mm[j] > y)]) ** 2)
                row, part = out[j, first:end], across[first:end]
                for i in range(len(row)):
                    row[i] = min(row[i], part[i] + down)
    return out
