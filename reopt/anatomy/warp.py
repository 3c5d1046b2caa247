"""Carrying a structure through a deformation."""

from collections.abc import Callable

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.margins import signed_distance
from reopt.anatomy.resample import gaussian
from reopt.anatomy.structure import EMPTY, Structure, trace
from reopt.arrays import Floats

PointMap = Callable[[Floats], Floats]  # (n, 3) points in mm to (n, 3) points in mm

PIXEL_MM = 1.25


def warp(structure: Structure, to_source: PointMap, from_source: PointMap, slices_mm: Floats) -> Structure:
    """The points that `to_source` takes into the structure, drawn on the given slices.

    The outline is interpolated as a distance field (Raya and Udupa 1990), so it stays smooth.
    """
    low, high = structure.box_mm
    pixel_mm = max(PIXEL_MM, float(np.max(high[:2] - low[:2])) / 160)
    x, y = (np.arange(low[a] - 3 * pixel_mm, high[a] + 4 * pixel_mm, pixel_mm) for a in (0, 1))
    planes, edges = structure.planes_mm, structure.edges_mm
    z = np.r_[2 * edges[0] - planes[0], planes, 2 * edges[-1] - planes[-1]]
    # With a cap this small, the crossing towards an empty plane lies on the last slab's face.
    level = signed_distance(structure, x, y, z, cap_mm=2 * pixel_mm)

    new_low, new_high = _box_of_image(low, high, from_source)
    new_x, new_y = (np.arange(new_low[a], new_high[a], pixel_mm) for a in (0, 1))
    reached = np.flatnonzero((slices_mm >= new_low[2]) & (slices_mm <= new_high[2]))
    if not len(reached):
        return EMPTY
    new_z = slices_mm[max(reached[0] - 1, 0) : reached[-1] + 2]
    points = np.empty((len(new_z), len(new_y), len(new_x), 3))
    points[..., 0], points[..., 1], points[..., 2] = new_x, new_y[:, None], new_z[:, None, None]
    source = to_source(points.reshape(-1, 3))
    source[:, 2] = np.interp(source[:, 2], z, np.arange(len(z)))
    warped = Grid((x[0], y[0], 0), (pixel_mm, pixel_mm, 1), level.shape).interpolate(level, source)
    return trace(gaussian(warped.reshape(points.shape[:3]), (0, 0.5, 0.5)), new_x, new_y, new_z)


def _box_of_image(low_mm: Floats, high_mm: Floats, from_source: PointMap) -> tuple[Floats, Floats]:
    lattice = np.stack(np.meshgrid(*np.linspace(low_mm, high_mm, 9).T), axis=-1).reshape(-1, 3)
    points = from_source(lattice)
    return points.min(axis=0) - 4, points.max(axis=0) + 4
