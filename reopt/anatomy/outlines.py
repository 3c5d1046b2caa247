"""The outlines of one plane, between our even-odd rule and what other programs write and read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from reopt.anatomy.structure import Structure, by_plane, trace
from reopt.arrays import Floats, Mask
from reopt.kernels import kernel

LATTICE, MOST_CELLS = 400, 60_000_000  # points along a plane's longer side; and in all its outlines' masks
WITHIN, ALIKE = 0.97, 0.9  # an outline this far within another is a hole, unless it is this much of it


def untangled(contours: Sequence[Floats]) -> list[Floats]:
    """A repeated outline counts once, and two that cross are united. Only one within another is a hole."""
    if not all(np.isfinite(each).all() and np.abs(each).max(initial=0) < 1e4 for each in contours):
        return list(contours)  # which `Structure.from_contours` refuses
    closed = [each for each in contours if len(each) >= 3]
    planes = by_plane(np.array([each[0, 2] for each in closed]))
    return [outline for plane in planes for outline in _untangled_plane([closed[n] for n in plane])]


def keyholed(polygons: Sequence[Floats]) -> list[Floats]:
    """Each hole is joined to the outline around it by a cut of no width, as DICOM asks of CLOSED_PLANAR."""
    if len(polygons) < 2:
        return list(polygons)
    firsts = np.array([each[0, :2] for each in polygons])
    around = np.array([_contains(each, firsts) for each in polygons]) & ~np.eye(len(polygons), dtype=bool)
    depth = around.sum(axis=0)
    joined = {n: each for n, each in enumerate(polygons) if depth[n] % 2 == 0}
    for n in np.flatnonzero(depth % 2).tolist():
        parents = [k for k in joined if around[k, n] and depth[k] == depth[n] - 1]
        if not parents:
            joined[n] = polygons[n]
            continue
        outer, hole = joined[parents[0]], polygons[n]
        hole = hole[::-1] if _area(hole) * _area(outer) > 0 else hole
        near = int(np.linalg.norm(outer - hole[0], axis=1).argmin())
        joined[parents[0]] = np.vstack([outer[: near + 1], hole, hole[:1], outer[near:]])
    return list(joined.values())


def simplified(structure: Structure, tolerance_mm: float) -> Structure:
    """With as few corners as keep each outline this near (Douglas and Peucker 1973)."""
    planes = (
        tuple(p[kept] if (kept := _corners(p, tolerance_mm)).sum() > 3 else p for p in plane)
        for plane in structure.polygons
    )
    return replace(structure, polygons=tuple(planes))


def _untangled_plane(outlines: list[Floats]) -> list[Floats]:
    if len(outlines) < 2:
        return outlines
    low, high = (np.array([end(each[:, :2], axis=0) for each in outlines]) for end in (np.min, np.max))
    touching = ((low[:, None] < high) & (low < high[:, None])).all(axis=2).sum(axis=1) > 1
    apart, tangled = (
        [each for each, own in zip(outlines, touching, strict=True) if own == wanted]
        for wanted in (False, True)
    )
    if not tangled:
        return outlines
    step = float(np.max(high[touching].max(axis=0) - low[touching].min(axis=0))) / min(
        LATTICE, (MOST_CELLS / len(tangled)) ** 0.5
    )
    x, y = (
        np.arange(low[touching, a].min() - 1.37 * step, high[touching, a].max() + step, step) for a in (0, 1)
    )
    masks = np.array(
        [Structure(np.zeros(1), np.array([-1.0, 1]), ((each[:, :2],),)).section(x, y, 0) for each in tangled]
    )
    flat = sparse.csr_array(masks.reshape(len(masks), -1)).astype(np.int32)
    shared = (flat @ flat.T).toarray()
    sizes = shared.diagonal().clip(1)
    alike = shared > ALIKE * np.maximum(sizes, sizes[:, None])
    around = (shared >= WITHIN * sizes) & (sizes[:, None] > sizes) & ~alike  # [outer, inner]
    crossing = (shared > 0.005 * np.minimum(sizes, sizes[:, None])) & ~around & ~around.T & ~alike
    first = ~np.triu(alike, 1).any(axis=0)
    if not crossing[np.ix_(first, first)].any():
        return apart + [each for each, kept in zip(tangled, first, strict=True) if kept]
    depth, inside = np.zeros(len(masks), int), np.zeros(masks.shape[1:], bool)
    for n in np.argsort(-sizes):
        depth[n] = 1 + depth[around[:, n]].max(initial=-1)
    for n in np.argsort(depth):
        inside[masks[n]] = depth[n] % 2 == 0
    z = tangled[0][0, 2]
    return (
        apart
        + simplified(
            trace(np.stack([0.5 - inside, np.ones(inside.shape)]), x, y, np.array([z, z + 1])), step / 2
        ).contours()
    )


def _area(polygon: Floats) -> float:
    return float(polygon[:, 0] @ np.roll(polygon[:, 1], -1) - polygon[:, 1] @ np.roll(polygon[:, 0], -1))


def _contains(polygon: Floats, points: Floats) -> Mask:
    (x0, y0), (x1, y1), (x, y) = polygon.T[:2], np.roll(polygon, -1, axis=0).T[:2], points.T[:, :, None]
    return np.asarray(
        (((y0 > y) != (y1 > y)) & (((x - x0) * (y1 - y0) < (x1 - x0) * (y - y0)) == (y1 > y0))).sum(axis=1)
        % 2
        == 1
    )


@kernel
def _corners(points: Floats, tolerance_mm: float) -> Mask:
    """A kernel because a body has tens of thousands of tiny stretches to look at."""
    kept, stretches = (
        np.zeros(len(points), np.bool_),
        [(0, len(points) // 2), (len(points) // 2, len(points) - 1)],
    )
    while stretches:
        first, last = stretches.pop()
        kept[first] = kept[last] = True
        dx, dy = points[last, 0] - points[first, 0], points[last, 1] - points[first, 1]
        furthest, most = 0, tolerance_mm * np.hypot(dx, dy)
        for n in range(first + 1, last):
            away = abs((points[n, 0] - points[first, 0]) * dy - (points[n, 1] - points[first, 1]) * dx)
            if away > most:
                furthest, most = n, away
        if furthest:
            stretches += [(first, furthest), (furthest, last)]
    return kept
