"""Soft tissue around the target: a smooth field for the organs, and an affine map for the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point, corners
from reopt.anatomy.resample import gaussian
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Mask
from reopt.kernels import on_all_cores, together
from reopt_registration.affine import match_affine
from reopt_registration.deformation import Deformation, faded, jacobians, translation
from reopt_registration.rigid import correlation
from reopt_registration.search import composed, refine, search, smoothed, warped
from reopt_registration.working_image import SOFT_HU, Viewed, WorkingImage

VOXEL_MM = 2.5
RIM_MM = 20.0  # around the box, in which the field fades out
SURROUNDINGS_MM = 25.0
QUIET_HU = 10.0
LEAST_JACOBIAN, UNFOLDING_PASSES = 0.08, 25
BLEND_STEPS, BLEND_VOXELS = 4, 1.6  # in which the field is brought to the target's map, and how far around it


@dataclass(frozen=True)
class Deformed:
    deformation: Deformation
    is_deformable: bool  # or else the field is the match on bone, drawn along with the target
    target: Deformation  # its affine map
    similarity_before: float  # the correlation of the target and its rim, under the match on bone
    similarity: float  # and under its affine map
    surroundings: float  # of the tissue around it, under the field
    second_best_ratio: float
    halves_apart_mm: float
    inconsistency_mm: float  # the mean miss in the target, there and back by a second match


def register_soft_tissue(
    planning: Viewed,
    today: Viewed,
    rigid: Floats,
    box_mm: tuple[Floats, Floats],
    target: Structure,
    checkpoint: Callable[[], None],
) -> Deformed:
    """Within a box of today's frame."""
    grid = _in_whole_cells(Grid.covering(box_mm[0] - RIM_MM, box_mm[1] + RIM_MM, VOXEL_MM))
    moving, fixed = together(
        lambda: _moved_rigidly(planning, rigid, grid), lambda: WorkingImage.of(*today, grid)
    )
    if (noise_hu := max(fixed.noise_hu, moving.noise_hu)) > QUIET_HU:  # or else noise is what gets described
        sigma = min(noise_hu / QUIET_HU * 0.4, 0.8)
        moving, fixed = on_all_cores(lambda each: each.blurred(sigma), (moving, fixed))
    planned = Deformation(rigid).carry(target, grid.axes_mm[2]).mask(grid)
    planned[
        *np.rint(grid.position(Deformation(rigid).to_today(target.centroid_mm[None])[0]))[::-1].astype(int)
    ] = True

    field = search(moving, fixed, checkpoint)
    roughly = warped(planned, field) > 0.25
    affine = match_affine(
        moving, fixed, planned, -field[:, roughly].mean(axis=1) if roughly.any() else np.zeros(3)
    )
    checkpoint()
    wanted = _as_field(np.linalg.inv(affine.matrix), grid)
    found = warped(planned, wanted) > 0.5
    found = found if found.any() else planned
    back = match_affine(fixed, moving, found, wanted[:, found].mean(axis=1))

    field = refine(moving, fixed, _drawn_along(field, wanted, found))
    field = _unfolded(_faded(_drawn_along(field, wanted, found), grid))
    if not (is_deformable := bool(jacobians(field).min() > 0)):
        field = _unfolded(_faded(_drawn_along(np.zeros_like(field), wanted, found), grid))

    places = np.c_[np.argwhere(planned)[:, ::-1], np.ones(planned.sum())]
    miss = np.linalg.norm(places @ (back.matrix @ affine.matrix - np.eye(4)).T, axis=1)
    to_mm = translation(np.array(grid.origin_mm)) @ np.diag([VOXEL_MM] * 3 + [1])
    return Deformed(
        Deformation(rigid, grid, VOXEL_MM * np.ascontiguousarray(np.moveaxis(field, 0, -1))),
        is_deformable,
        Deformation(rigid @ to_mm @ np.linalg.inv(to_mm @ affine.matrix)),
        _similarity(fixed.high_pass_hu, moving.high_pass_hu, found),
        _similarity(fixed.high_pass_hu, warped(moving.high_pass_hu, wanted), found),
        _similarity(
            fixed.high_pass_hu,
            warped(moving.high_pass_hu, field),
            _shell(found) & fixed.tissue & moving.tissue,
        ),
        affine.second_best_ratio,
        VOXEL_MM * affine.halves_apart_voxels,
        VOXEL_MM * float(miss.mean()),
    )


def _in_whole_cells(grid: Grid) -> Grid:
    """The search pools two and three voxels."""
    nz, ny, nx = (-(-size // 6) * 6 for size in grid.shape)
    more = np.subtract((nz, ny, nx), grid.shape)[::-1]
    return replace(grid, origin_mm=as_point(grid.origin_mm - VOXEL_MM * more / 2), shape=(nz, ny, nx))


def _moved_rigidly(planning: Viewed, rigid: Floats, grid: Grid) -> WorkingImage:
    moved = Deformation(rigid)
    box = moved.to_planning(corners(*grid.box_mm))
    working = WorkingImage.of(*planning, Grid.covering(box.min(axis=0), box.max(axis=0), VOXEL_MM))
    high_pass_hu, tissue = (
        moved.pull(each.astype(np.float32), working.grid, grid, 0)
        for each in (working.high_pass_hu, working.tissue)
    )
    return WorkingImage(grid, high_pass_hu, tissue > 0.5)


def _as_field(matrix: Floats, grid: Grid) -> Floats:
    z, y, x = np.indices(grid.shape, np.float32, sparse=True)
    return np.array([a * x + b * y + c * z + d for a, b, c, d in (matrix - np.eye(4))[:3].astype(np.float32)])


def _drawn_along(field: Floats, wanted: Floats, organ: Mask) -> Floats:
    """Brought to the wanted field within an organ, by small smooth steps, none of which folds."""
    inside, field = np.argwhere(organ), field.copy()
    room = int(4 * BLEND_VOXELS) + 2 * BLEND_STEPS
    box = (slice(None), *map(slice, np.maximum(inside.min(axis=0) - room, 0), inside.max(axis=0) + room + 1))
    mask = organ[box[1:]].astype(np.float32)
    share = np.maximum(smoothed(mask[None], BLEND_VOXELS), 0.3)
    for _ in range(BLEND_STEPS):
        step = smoothed((wanted[box] - field[box]).clip(-1.5, 1.5) * mask, BLEND_VOXELS) / share
        field[box] = composed(field[box], step)
    return field


def _faded(field: Floats, grid: Grid) -> Floats:
    return np.ascontiguousarray(np.moveaxis(faded(np.moveaxis(field, 0, -1), grid, RIM_MM), -1, 0))


def _unfolded(field: Floats) -> Floats:
    """A fold is a few voxels wide, and smoothing just there undoes it."""
    for _ in range(UNFOLDING_PASSES):
        if not (crushed := jacobians(field) < LEAST_JACOBIAN).any():
            break
        places = np.argwhere(crushed)
        box = (slice(None), *map(slice, np.maximum(places.min(axis=0) - 8, 0), places.max(axis=0) + 9))
        near = ndimage.maximum_filter(crushed[box[1:]], 5).astype(np.float32)
        field[box] += gaussian(near, 1) * (smoothed(field[box], 1.5) - field[box])
    return field


def _shell(organ: Mask) -> Mask:
    return ndimage.maximum_filter(organ, 2 * round(SURROUNDINGS_MM / VOXEL_MM) + 1) & ~organ


def _similarity(fixed: Floats, moving: Floats, organ: Mask) -> float:
    if not len(inside := np.argwhere(organ)):
        return 0.0
    box = tuple(map(slice, np.maximum(inside.min(axis=0) - 4, 0), inside.max(axis=0) + 5))
    pair = fixed[box], moving[box]
    gas = ndimage.maximum_filter(np.minimum(*pair) < -2 * SOFT_HU, 3)
    near = ndimage.binary_dilation(organ[box], iterations=2) & ~gas
    return correlation(*(ndimage.uniform_filter(each.clip(-SOFT_HU, SOFT_HU), 3)[near] for each in pair))
