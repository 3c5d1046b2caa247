"""Soft tissue around the target: a smooth field for the organs, and an affine map for the target."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.resample import gaussian
from reopt.anatomy.structure import Structure, Structures
from reopt.arrays import Floats, Mask
from reopt.kernels import on_all_cores, together
from reopt_registration.affine import AffineMatch, match_affine
from reopt_registration.bones import correlation
from reopt_registration.deformation import Deformation, faded, jacobians, mapped, to_mm
from reopt_registration.search import composed, refine, search, smoothed, warped
from reopt_registration.working_image import SOFT_HU, Viewed, WorkingImage

VOXEL_MM = 2.5
RIM_MM = 20.0  # around the box, in which the field fades out
COMPACT_MM = 100.0  # the longest side of its box
SURROUNDINGS_MM = 25.0
QUIET_HU = 10.0
LEAST_JACOBIAN, UNFOLDING_PASSES = 0.08, 25
BLEND_STEPS, BLEND_VOXELS = 4, 1.6  # in which the field is brought to the target's map, and how far around it


@dataclass(frozen=True)
class TargetMatch:
    affine: Deformation
    similarity_before: float  # the correlation of the target and its rim, under the match on bone
    similarity: float  # and as it is carried
    second_best_ratio: float
    halves_apart_mm: float  # zero for a target that may bend
    inconsistency_mm: float  # the mean miss in the target, there and back by a second match


@dataclass(frozen=True)
class Deformed:
    deformation: Deformation
    is_deformable: bool  # or else the field is the match on bone, drawn along with the targets
    least_jacobian: float
    pieces: dict[str, TargetMatch]
    surroundings: float  # the correlation of the tissue around the targets, under the field


@dataclass(frozen=True)
class _Piece:
    """A target that is matched on itself, in voxels."""

    planned: Mask
    found: Mask
    wanted: Floats  # its affine map, as a field
    there: AffineMatch
    back: AffineMatch

    @classmethod
    def of(cls, moving: WorkingImage, fixed: WorkingImage, planned: Mask, field: Floats) -> "_Piece":
        roughly = warped(planned, field) > 0.25
        guess = -field[:, roughly].mean(axis=1) if roughly.any() else np.zeros(3)
        there = match_affine(moving, fixed, planned, guess)
        wanted = _as_field(np.linalg.inv(there.matrix), fixed.grid)
        found = warped(planned, wanted) > 0.5
        found = found if found.any() else planned
        return cls(
            planned, found, wanted, there, match_affine(fixed, moving, found, wanted[:, found].mean(axis=1))
        )

    @property
    def inconsistency_mm(self) -> float:
        places = np.argwhere(self.planned)[:, ::-1].astype(float)
        miss = mapped(self.back.matrix @ self.there.matrix, places) - places
        return VOXEL_MM * float(np.linalg.norm(miss, axis=1).mean())


def is_compact(target: Structure) -> bool:
    """Such a target keeps its shape. A longer one lies along bones that move apart, and bends with them."""
    return bool(np.ptp(target.box_mm, axis=0).max() <= COMPACT_MM)


def register_soft_tissue(
    planning: WorkingImage,
    today: Viewed,
    rigid: Floats,
    box_mm: tuple[Floats, Floats],
    matched: Structures,
    targets: Sequence[Structure],
    checkpoint: Callable[[], None],
) -> Deformed:
    """Within a box of today's frame. Of the targets, those in `matched` are also matched on themselves."""
    grid = _in_whole_cells(Grid.covering(box_mm[0] - RIM_MM, box_mm[1] + RIM_MM, VOXEL_MM))
    moving, fixed = together(
        lambda: _moved_rigidly(planning, rigid, grid), lambda: WorkingImage.of(*today, grid)
    )
    if (noise_hu := max(fixed.noise_hu, moving.noise_hu)) > QUIET_HU:  # or else noise is what gets described
        sigma = min(noise_hu / QUIET_HU * 0.4, 0.8)
        moving, fixed = on_all_cores(lambda each: each.blurred(sigma), (moving, fixed))

    field = search(moving, fixed, checkpoint)
    pieces = {
        role: _Piece.of(moving, fixed, _mask([each], rigid, grid), field) for role, each in matched.items()
    }
    compact = {role: each for role, each in pieces.items() if is_compact(matched[role])}
    checkpoint()
    field = refine(moving, fixed, _drawn_along(field, compact.values()))
    field, least_jacobian = _unfolded(_faded(_drawn_along(field, compact.values()), grid))
    if not (is_deformable := least_jacobian > 0):
        field, least_jacobian = _unfolded(_faded(_drawn_along(np.zeros_like(field), pieces.values()), grid))

    seen_hu, deformed_hu, in_mm = fixed.high_pass_hu, warped(moving.high_pass_hu, field), to_mm(grid)
    around = _shell(warped(_mask(targets, rigid, grid), field) > 0.5) & fixed.tissue & moving.tissue
    return Deformed(
        Deformation(rigid, grid, np.moveaxis(VOXEL_MM * field, 0, -1)),
        is_deformable,
        least_jacobian,
        {
            role: TargetMatch(
                Deformation(rigid @ in_mm @ np.linalg.inv(in_mm @ each.there.matrix)),
                _similarity(seen_hu, moving.high_pass_hu, each.found),
                _similarity(seen_hu, deformed_hu, each.found),
                each.there.second_best_ratio,
                VOXEL_MM * each.there.halves_apart_voxels * (role in compact),
                each.inconsistency_mm,
            )
            for role, each in pieces.items()
        },
        _similarity(seen_hu, deformed_hu, around),
    )


def _mask(structures: Sequence[Structure], rigid: Floats, grid: Grid) -> Mask:
    """Planning structures under the match on bone. Each holds at least the voxel of its centre."""
    mask, to_voxels = np.zeros(grid.shape, bool), np.linalg.inv(rigid @ to_mm(grid))
    for each in structures:
        own = Grid.covering(each.box_mm[0] - VOXEL_MM, each.box_mm[1] + VOXEL_MM, VOXEL_MM / 2)
        mask |= Deformation(rigid).pull(each.mask(own), own, grid, 0) >= 0.5
        mask[*np.rint(mapped(to_voxels, each.centroid_mm))[::-1].astype(int)] = True
    return mask


def _in_whole_cells(grid: Grid) -> Grid:
    """The search pools two and three voxels."""
    nz, ny, nx = (-(-size // 6) * 6 for size in grid.shape)
    more = np.subtract((nz, ny, nx), grid.shape)[::-1]
    return replace(grid, origin_mm=as_point(grid.origin_mm - VOXEL_MM * more / 2), shape=(nz, ny, nx))


def _moved_rigidly(planning: WorkingImage, rigid: Floats, grid: Grid) -> WorkingImage:
    # Tissue lies within the view, so one sum holds both.
    layers = planning.high_pass_hu, planning.tissue.astype(np.float32) + planning.seen
    high_pass_hu, masks = (Deformation(rigid).pull(each, planning.grid, grid, 0) for each in layers)
    return WorkingImage(grid, high_pass_hu, masks > 1.5, masks > 0.5)


def _as_field(matrix: Floats, grid: Grid) -> Floats:
    z, y, x = np.indices(grid.shape, np.float32, sparse=True)
    return np.array([a * x + b * y + c * z + d for a, b, c, d in (matrix - np.eye(4))[:3].astype(np.float32)])


def _drawn_along(field: Floats, pieces: Iterable[_Piece]) -> Floats:
    """Brought to each piece's map within it, by small smooth steps, none of which folds."""
    for piece in pieces:
        box = _box(piece.found, int(4 * BLEND_VOXELS) + 2 * BLEND_STEPS)
        mask, wanted, part = piece.found[box].astype(np.float32), piece.wanted[:, *box], field[:, *box]
        share = np.maximum(smoothed(mask[None], BLEND_VOXELS), 0.3)
        for _ in range(BLEND_STEPS):
            part = composed(part, smoothed((wanted - part).clip(-1.5, 1.5) * mask, BLEND_VOXELS) / share)
        field[:, *box] = part
    return field


def _box(mask: Mask, room: int) -> tuple[slice, ...]:
    used = (np.flatnonzero(mask.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(each[0] - room, 0), each[-1] + room + 1) for each in used)


def _faded(field: Floats, grid: Grid) -> Floats:
    return np.ascontiguousarray(np.moveaxis(faded(np.moveaxis(field, 0, -1), grid, RIM_MM), -1, 0))


def _unfolded(field: Floats) -> tuple[Floats, float]:
    """With its least Jacobian. A fold is a few voxels wide, and smoothing just there undoes it."""
    swelling = jacobians(field)
    for _ in range(UNFOLDING_PASSES):
        if not (crushed := swelling < LEAST_JACOBIAN).any():
            break
        box, wider = _box(crushed, 8), _box(crushed, 10)
        near = ndimage.maximum_filter(crushed[box], 5).astype(np.float32)
        field[:, *box] += gaussian(near, 1) * (smoothed(field[:, *box], 1.5) - field[:, *box])
        swelling[wider] = jacobians(field[:, *wider])
    return field, float(swelling.min())


def _shell(organ: Mask) -> Mask:
    return ndimage.maximum_filter(organ, 2 * round(SURROUNDINGS_MM / VOXEL_MM) + 1) & ~organ


def _similarity(fixed: Floats, moving: Floats, organ: Mask) -> float:
    if not organ.any():
        return 0.0
    box = _box(organ, 4)
    pair = fixed[box], moving[box]
    gas = ndimage.maximum_filter(np.minimum(*pair) < -2 * SOFT_HU, 3)
    near = ndimage.binary_dilation(organ[box], iterations=2) & ~gas
    return correlation(*(ndimage.uniform_filter(each.clip(-SOFT_HU, SOFT_HU), 3)[near] for each in pair))
