"""Unions, intersections and differences of structures, which may lie on different planes."""

from collections.abc import Sequence

import numpy as np

from reopt.anatomy.margins import signed_distance
from reopt.anatomy.structure import EMPTY, Structure, trace
from reopt.arrays import Floats

PIXEL_MM, MOST_PIXELS = 0.6, 400  # across


def combine(
    parts: Sequence[Structure], within: Sequence[Structure] = (), minus: Sequence[Structure] = ()
) -> Structure:
    """The union of the parts, as far as it lies in all of `within` and in none of `minus`."""
    parts = [each for each in parts if not each.is_empty]
    if not parts or any(each.is_empty for each in within):
        return EMPTY
    if len(parts) == 1 and not within and not minus:
        return parts[0]
    boxes = np.array([each.box_mm for each in parts])
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    for each in within:
        low, high = np.maximum(low, each.box_mm[0]), np.minimum(high, each.box_mm[1])
    if (low >= high).any():
        return EMPTY
    pixel_mm = max(PIXEL_MM, float(np.max(high[:2] - low[:2])) / MOST_PIXELS)
    x, y = (np.arange(low[axis] - 1.3 * pixel_mm, high[axis] + 2 * pixel_mm, pixel_mm) for axis in (0, 1))
    z = _common_planes(parts)

    def level(structure: Structure) -> Floats:
        return signed_distance(structure, x, y, z, 2 * pixel_mm)

    field = level(parts[0])
    for each in parts[1:]:
        np.minimum(field, level(each), out=field)
    for sign, others in (1, within), (-1, minus):
        for each in others:
            np.maximum(field, sign * level(each), out=field)
    return trace(field, x, y, z)


def between(structure: Structure, low_mm: float, high_mm: float) -> Structure:
    """Its slabs that reach between two heights."""
    first = max(int(structure.edges_mm.searchsorted(low_mm)) - 1, 0)
    end = min(int(structure.edges_mm.searchsorted(high_mm)), len(structure.planes_mm))
    if not any(polygons := structure.polygons[first:end]):
        return EMPTY
    return Structure(structure.planes_mm[first:end], structure.edges_mm[first : end + 1], polygons)


def _common_planes(parts: Sequence[Structure]) -> Floats:
    """Each height has those of the finest part there, and each part an empty plane beyond either end."""
    planes_mm, covered = np.empty(0), list[tuple[float, float]]()
    parts = sorted(parts, key=lambda each: (round(float(np.diff(each.edges_mm).mean()), 2), each.edges_mm[0]))
    for each in parts:
        own = each.planes_mm
        for low_mm, high_mm in covered:
            own = own[(own < low_mm) | (own > high_mm)]
        planes_mm = np.r_[planes_mm, own]
        covered.append((each.edges_mm[0], each.edges_mm[-1]))
    for each in parts:
        for plane_mm, edge_mm in (
            (each.planes_mm[0], each.edges_mm[0]),
            (each.planes_mm[-1], each.edges_mm[-1]),
        ):
            beyond_mm = 2 * edge_mm - plane_mm
            is_free = not any(low_mm < beyond_mm < high_mm for low_mm, high_mm in covered)
            if is_free and np.abs(planes_mm - beyond_mm).min() > abs(edge_mm - plane_mm):
                planes_mm = np.r_[planes_mm, beyond_mm]
    # A gap between parts is filled, so that no slab is much thicker than the others.
    planes_mm = np.sort(planes_mm)
    thickest_mm = max(np.diff(each.edges_mm).max() for each in parts)
    counts = np.rint(np.diff(planes_mm) / thickest_mm).clip(1).astype(int)
    steps = zip(planes_mm[:-1], planes_mm[1:], counts, strict=True)
    return np.concatenate([*(np.linspace(a, b, n, endpoint=False) for a, b, n in steps), planes_mm[-1:]])
