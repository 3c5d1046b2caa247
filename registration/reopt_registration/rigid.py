"""Rigid registration on the bones around the target.

A spine repeats, so a match on bone has rivals. Each is refined, and skin and soft tissue help to choose.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.resample import gaussian
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Integers, Mask
from reopt_registration.bones import Bones, Samples, correlation, drawn, fit, looked_up
from reopt_registration.deformation import Deformation, mapped, translation
from reopt_registration.translations import likely_translations
from reopt_registration.working_image import SOFT_HU, Viewed, WorkingImage

REACH_MM = np.array([140.0, 100, 70])  # around the target: in a pelvis both hips, the pubis and the sacrum
SEARCH_REACH_MM = np.array([140.0, 130, 140])  # further, so as to place an image that misses the target
SEARCH_MM, REFINE_MM = 7.0, 3.0
BONE_POINTS, TISSUE_POINTS = 12_000, 60_000
ORGAN_ROOM_MM = 18.0  # how far an organ, and any contrast in it, may reach beyond its planned place
# Above soft tissue. Only such bone tells patients apart, for vessels with contrast are as bright as the rest.
DENSE_HU = 60
SKIN_SHARE, TISSUE_SHARE = 0.25, 0.5  # of a score, beside the bones' correlation
UNRIVALLED_BONE, UNRIVALLED_TISSUE = 0.95, 0.8  # a start that matches so well needs no search
SLABS = 3
BETTER_BONE = 0.01  # of correlation, that a freer map has to gain
DISTINCT_MM = 10.0  # at the target: a match this far from another is its rival


@dataclass(frozen=True)
class Agreement:
    """Correlations under one rigid map."""

    to_today: Floats
    bone: float
    skin: float
    tissue: float

    @property
    def score(self) -> float:
        return self.bone + SKIN_SHARE * self.skin + TISSUE_SHARE * self.tissue


@dataclass(frozen=True)
class BoneMatch:
    matrix: Floats  # from today to planning
    correlation: float  # of the bones under it
    in_slabs: float  # and with each slab of them matched alone
    lead: float  # of its score over the best rival's
    rival_mm: float  # how far from it that rival puts the target
    today: Bones


class Skeleton:
    """The planning CT around the target, as far as it is the same on every day."""

    def __init__(
        self, planning: Viewed, centre_mm: Floats, organs: Sequence[Structure], bright: Sequence[Structure]
    ) -> None:
        """`organs` may hold contrast on any day, and those in `bright` held it at planning."""
        self.planning, self.centre_mm, self.bright = planning, centre_mm, bright
        self.bones = bones = self._bones(REFINE_MM)
        solid = ndimage.maximum_filter(bones.hu > DENSE_HU, 3)
        self.steady = solid | ~_within(organs, bones.grid, ORGAN_ROOM_MM)
        self.samples = Samples.of(bones, bones.near_bone & self.steady, BONE_POINTS)
        self.voxels = drawn(bones.working.seen, TISSUE_POINTS)
        self.points_mm = bones.grid.centres_mm(self.voxels)
        self.soft_hu = _soft_hu(bones).ravel()[self.voxels]

    @cached_property
    def coarse(self) -> Bones:
        return self._bones(SEARCH_MM)

    def _bones(self, voxel_mm: float) -> Bones:
        grid = _in_view(
            self.planning, self.centre_mm - SEARCH_REACH_MM, self.centre_mm + SEARCH_REACH_MM, voxel_mm
        )
        working = WorkingImage.of(*self.planning, grid)
        return Bones.of(working, self.planning[1], _within(self.bright, grid, voxel_mm))

    def agreement(self, today: Bones, soft_hu: Floats, start: Floats) -> Agreement:
        """After refining a map from planning to today."""
        to_today = fit(self.samples[self._near(today, start, self.samples.points_mm)], today, start)
        near = self._near(today, to_today, self.points_mm)
        there_mm, voxels = mapped(to_today, self.points_mm[near]), self.voxels[near]
        seen, tissue = (
            looked_up(each, today.grid, there_mm) for each in (today.working.seen, today.working.tissue)
        )
        inside = self.bones.working.tissue.take(voxels)[seen]
        differs, outside = np.count_nonzero(inside != tissue[seen]), np.count_nonzero(~inside | ~tissue[seen])
        bone, soft = self._compared(today, voxels, there_mm)
        return Agreement(
            to_today,
            bone,
            skin=1 - differs / (outside + 0.05 * len(inside) + 1),
            tissue=correlation(self.soft_hu[near][soft], today.grid.interpolate(soft_hu, there_mm[soft])),
        )

    def correlation_in_slabs(self, today: Bones, to_today: Floats) -> float:
        """With a rigid map for each of a few slabs, since skull, jaw, spine and shoulders move apart."""
        samples = self.samples[self._near(today, to_today, self.samples.points_mm)]
        near = self._near(today, to_today, self.points_mm)
        points_mm, heights_mm = self.points_mm[near], samples.points_mm[:, 2]
        if not len(heights_mm):
            return 0.0
        edges_mm = np.linspace(heights_mm.min(), heights_mm.max(), SLABS + 1)[1:-1]
        there_mm = np.empty_like(points_mm)
        for slab in range(SLABS):
            own = edges_mm.searchsorted(points_mm[:, 2]) == slab
            matrix = fit(samples[edges_mm.searchsorted(heights_mm) == slab], today, to_today)
            there_mm[own] = mapped(matrix, points_mm[own])
        return self._compared(today, self.voxels[near], there_mm)[0]

    def _near(self, today: Bones, to_today: Floats, points_mm: Floats) -> Mask:
        middle_mm = _middle_mm(mapped(to_today, self.centre_mm), today.grid.box_mm)
        x, y, z = (np.abs(mapped(to_today, points_mm) - middle_mm) < REACH_MM).T
        return x & y & z

    def _compared(self, today: Bones, voxels: Integers, there_mm: Floats) -> tuple[float, Mask]:
        """The correlation of dense bone; and which of the voxels are soft tissue in both images."""
        known = self.bones.known.take(voxels) & looked_up(today.known, today.grid, there_mm)
        hu = self.bones.hu.take(voxels), today.grid.interpolate(today.hu, there_mm)
        steady = known & self.steady.take(voxels)
        dense = ((each[steady] - DENSE_HU).clip(0) for each in hu)
        return correlation(*dense), known & (np.maximum(*hu) < DENSE_HU / 2)

    def samples_of(self, bone: Structure) -> Samples:
        near = _within([bone], self.bones.grid, REFINE_MM)
        return Samples.of(self.bones, near & self.bones.known, BONE_POINTS // 4)


def register_bones(skeleton: Skeleton, today: Viewed, guess: Floats | None) -> BoneMatch:
    """`guess` maps today's frame to the planned one. It is a start, as the frames' own alignment is."""
    starts = [np.eye(4) if guess is None else np.linalg.inv(guess)]
    found: list[Agreement] = []
    if today[1].sees(*mapped(starts[0], skeleton.centre_mm)):
        bones, found = _refined(skeleton, today, starts)
    if not found or found[0].bone < UNRIVALLED_BONE or found[0].tissue < UNRIVALLED_TISSUE:
        shifts_mm = likely_translations(skeleton.coarse, _coarse(today))
        starts = [*map(translation, shifts_mm), *(each.to_today for each in found)] or starts
        bones, found = _refined(skeleton, today, starts)
    best, *others = sorted(found, key=lambda each: -each.score)
    apart_mm = (
        np.linalg.norm((each.to_today - best.to_today) @ np.r_[skeleton.centre_mm, 1]) for each in others
    )
    rivals = [
        (best.score - each.score, float(mm))
        for each, mm in zip(others, apart_mm, strict=True)
        if mm > DISTINCT_MM
    ]
    lead, rival_mm = min(rivals, default=(np.inf, 0.0))
    in_slabs = best.bone
    if best.bone < UNRIVALLED_BONE:
        in_slabs = max(best.bone, skeleton.correlation_in_slabs(bones, best.to_today))
    return BoneMatch(np.linalg.inv(best.to_today), best.bone, in_slabs, lead, rival_mm, bones)


def bone_map(samples: Samples, bones: BoneMatch, field: Deformation) -> Deformation:
    """For one bone: the match of all, unless its own or the field lays it clearly better on today's."""
    together = Deformation(bones.matrix)
    samples = samples[looked_up(bones.today.known, bones.today.grid, together.to_today(samples.points_mm))]
    own = Deformation(np.linalg.inv(fit(samples, bones.today, np.linalg.inv(bones.matrix))))

    def score(each: Deformation) -> float:
        return correlation(
            samples.hu[-1], bones.today.grid.interpolate(bones.today.hu, each.to_today(samples.points_mm))
        )

    candidates = together, own, field
    scores = [score(each) - n * BETTER_BONE for n, each in enumerate(candidates)]
    return candidates[int(np.argmax(scores))]


def _refined(skeleton: Skeleton, today: Viewed, starts: Sequence[Floats]) -> tuple[Bones, list[Agreement]]:
    box_mm = today[1].low_mm, today[1].high_mm
    middles_mm = np.array([_middle_mm(mapped(each, skeleton.centre_mm), box_mm) for each in starts])
    grid = _in_view(
        today, middles_mm.min(axis=0) - REACH_MM - 9, middles_mm.max(axis=0) + REACH_MM + 9, REFINE_MM
    )
    bones = Bones.of(WorkingImage.of(*today, grid), today[1])
    soft_hu = _soft_hu(bones)
    return bones, [skeleton.agreement(bones, soft_hu, each) for each in starts]


def _coarse(today: Viewed) -> Bones:
    """All that the image shows, without the air around it."""
    image, view = today[0].thinned(SEARCH_MM / 2), today[1]
    x, y, z = image.grid.axes_mm
    matter = image.hu > -SOFT_HU * 3
    along_x, along_y = (
        np.flatnonzero(counts > 0.05 * counts.max())
        for counts in (matter.sum(axis=(0, 1)), matter.sum(axis=(0, 2)))
    )
    low, high = (np.array([x[along_x[end]], y[along_y[end]], z[end]]) for end in (0, -1))
    return Bones.of(
        WorkingImage.of(image, view, _in_view(today, low - SEARCH_MM, high + SEARCH_MM, SEARCH_MM)), view
    )


def _in_view(viewed: Viewed, low_mm: Floats, high_mm: Floats, voxel_mm: float) -> Grid:
    """Over a box, less what lies off the image."""
    view = viewed[1]
    slices_mm = view.slices_mm[view.radii_mm > 0] if view.radii_mm.any() else view.slices_mm
    first, last = np.r_[view.low_mm[:2], slices_mm[0]], np.r_[view.high_mm[:2], slices_mm[-1]]
    low_mm = np.minimum(np.maximum(low_mm, first), last - 4 * voxel_mm)
    return Grid.covering(low_mm, np.maximum(np.minimum(high_mm, last), low_mm + 4 * voxel_mm), voxel_mm)


def _middle_mm(target_mm: Floats, box_mm: tuple[Floats, Floats]) -> Floats:
    """Of the bones that are compared. Where the target is near the end of an image, they lie further in."""
    low, high = box_mm[0][2], box_mm[1][2]
    room_mm = min(REACH_MM[2], (high - low) / 2)
    return np.r_[target_mm[:2], np.clip(target_mm[2], low + room_mm, high - room_mm)]


def _soft_hu(bones: Bones) -> Floats:
    """Gas counts as fat."""
    return gaussian(bones.working.high_pass_hu.clip(-SOFT_HU / 2, SOFT_HU / 2), 1.0)


def _within(structures: Sequence[Structure], grid: Grid, room_mm: float) -> Mask:
    inside = np.zeros(grid.shape, bool)
    for each in structures:
        box, mask = each.boxed_mask(grid)
        inside[box] |= mask
    return (
        ndimage.maximum_filter(inside, 2 * round(room_mm / grid.spacing_mm[0]) + 1)
        if inside.any()
        else inside
    )
