"""Today's body: skin and gas from today's image where it sees them, and the planning CT for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, corners
from reopt.anatomy.image import AIR_HU, IN_PLANE, SKIN_HU, Image, filled, largest_part
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure, Structures, extent_mm
from reopt.anatomy.view import MATTER_HU, View
from reopt.arrays import Floats, Mask, Point
from reopt.kernels import together
from reopt_registration.deformation import Deformation
from reopt_registration.working_image import Viewed, local_mean

COARSE_MM, PIXEL_MM = 6.0, 2.0
BEAMS_MM = 20.0  # above and below the target, as far as beams to it go
SURVEY_MM, PAST_ORGANS_MM = 120.0, 50.0  # above and below: of the target, and of the image for dose
REPEATED_MM = 24.0
EDGE_MM = 4.0  # of a view, which is a blend of patient and padding
DIM_RIM_MM, GOES_ON_MM = 30.0, 10.0  # inside the edge of a view, and outside it
# CT numbers that are further off are not used: in soft tissue, and as a share of bone's.
TRUE_HU, TRUE_BONE = 25.0, 0.12
GAS_HU, BLURRED_GAS_HU = -400, -200

Density = Literal["daily image", "deformed planning CT"]


@dataclass(frozen=True)
class Body:
    image: Image  # for dose
    density: Density
    sources: str  # the same in a sentence
    shading_hu: float  # by how much today's CT numbers are off, root mean square
    skin_seen: float  # the share of the skin, at the height of the target
    skin_change_mm: float  # outwards, on average over that share


@dataclass(frozen=True)
class _Survey:
    """Today's image beside the planning CT, on a coarse grid."""

    grid: Grid
    offset_hu: Floats
    shading_hu: float
    is_true: bool
    skin_seen: float
    skin_change_mm: float


class PlannedBody:
    """The planning CT without its couch, and with its end slices repeated."""

    def __init__(self, image: Image, structures: Structures) -> None:
        self.image, self.skin = image, structures["body"]
        self.organs_mm = extent_mm([each for role, each in structures.items() if role != "body"])

    @cached_property
    def coarse(self) -> tuple[Floats, Grid]:
        return self._on((COARSE_MM,) * 3, SURVEY_MM)

    @cached_property
    def fine(self) -> tuple[Floats, Grid]:
        return self._on((PIXEL_MM, PIXEL_MM, max(PIXEL_MM, self.image.grid.spacing_mm[2])), PAST_ORGANS_MM)

    def _on(self, spacing_mm: Point, past_organs_mm: float) -> tuple[Floats, Grid]:
        (low, high), step = self.skin.box_mm, spacing_mm[2]
        (bottom, top), room_mm = self.organs_mm, past_organs_mm + REPEATED_MM
        bottom, top = max(low[2], bottom - room_mm), min(high[2], top + room_mm)
        slices = self.image.grid.axes_mm[2]  # on these, nothing is blurred along the patient
        bottom = slices[np.abs(slices - bottom - step / 2).argmin()]
        across = Grid.covering(low - 8, high + 8, spacing_mm)
        count = max(int((top - bottom) / step + 0.51), 1)
        grid = Grid((*across.origin_mm[:2], bottom), spacing_mm, (count, *across.shape[1:]))
        inside = ndimage.maximum_filter(self.skin.mask(grid), (1, 3, 3))
        hu = np.where(inside, average_hu(self.image.thinned(PIXEL_MM), grid), np.float32(AIR_HU))
        more, (x, y, z) = int(REPEATED_MM / step) + 1, grid.origin_mm
        hu = np.pad(hu, ((more, more), (0, 0), (0, 0)), mode="edge")
        return hu, Grid((x, y, z - more * step), spacing_mm, hu.shape)


def todays_body(
    planning: PlannedBody,
    today: Viewed,
    deformation: Deformation,
    targets: Sequence[Structure],
    whole: bool,
) -> Body:
    """`targets` are today's. Without `whole`, the image is known to leave out something that is needed."""
    image, view = today
    thin = image.thinned(PIXEL_MM)
    survey = _survey(planning, (thin, view), deformation, targets)
    figures = survey.shading_hu, survey.skin_seen, survey.skin_change_mm
    if whole and survey.is_true and survey.skin_seen > 0.995:
        return Body(image, "daily image", "Densities are those of today's image.", *figures)

    grid = _on_todays_slices(planning, image, deformation.rigid)
    planned, seen = together(
        lambda: deformation.pull(*planning.fine, grid, AIR_HU), lambda: average_hu(thin, grid)
    )
    if not survey.is_true:
        offset = Deformation().pull(survey.offset_hu, survey.grid, grid, 0)
        seen = _skin_and_gas(_corrected(seen, offset), planned)
    hu, _ = _joined(seen, planned, view, grid, survey.is_true)
    merged = Image(np.rint(hu).astype(np.int16), grid, grid.axes_mm[2], image.position)
    sources = (
        "Densities are those of today's image within its view, and of the deformed planning CT beyond."
        if survey.is_true
        else "Skin and gas are those of today's image within its view. All other densities are those of the "
        "deformed planning CT."
    )
    return Body(merged, "deformed planning CT", sources, *figures)


def _joined(today: Floats, planned: Floats, view: View, grid: Grid, is_true: bool) -> tuple[Floats, Mask]:
    """Today's CT numbers within the view and the planned ones beyond; and where they are today's.

    Where a view cuts the patient, a cone-beam CT can fade to air towards its edge. That is no skin. Where
    the skin truly has come into view, the sliver of the planned outline that is left beyond it goes too.
    """
    seen = view.mask(grid, EDGE_MM)
    widest = int(seen.sum(axis=(1, 2)).argmax())
    x, y, z = grid.axes_mm
    far = ~view.sees(x, y[:, None], z[widest], -GOES_ON_MM)
    if not far.any() or not seen.any():
        return np.where(seen, today, planned), seen
    (to_far, outwards), (_, inwards) = (
        ndimage.distance_transform_edt(~each, grid.spacing_mm[0], return_indices=True)
        for each in (far, seen[widest])
    )
    goes_on, air = planned[:, *outwards] > SKIN_HU, seen & (today < GAS_HU)
    if not is_true:
        dim, _ = ndimage.label(air & goes_on & (to_far < DIM_RIM_MM + GOES_ON_MM), IN_PLANE)
        at_edge = to_far < GOES_ON_MM + EDGE_MM + 2 * grid.spacing_mm[0]
        seen &= ~(np.isin(dim, dim[:, at_edge]) & (dim > 0))
    sliver = (air & seen & ~goes_on)[:, *inwards] & ~far
    return np.where(seen, today, np.where(sliver, AIR_HU, planned)), seen


def _corrected(hu: Floats, offset_hu: Floats) -> Floats:
    """Shading scales tissue, and leaves air as it is."""
    return (hu - AIR_HU) / (1 - offset_hu.clip(-700, 1000) / AIR_HU) + AIR_HU


def _skin_and_gas(today: Floats, planned: Floats) -> Floats:
    """The planned CT numbers, but for where air has come or gone. Lung stays as it was."""
    come, gone = (today < GAS_HU) & (planned > GAS_HU), (today >= GAS_HU) & (planned < BLURRED_GAS_HU)
    return np.where(come, today.clip(AIR_HU), np.where(gone, today.clip(None, 0), planned))


def _survey(
    planning: PlannedBody, today: Viewed, deformation: Deformation, targets: Sequence[Structure]
) -> _Survey:
    box = Deformation(deformation.rigid).to_today(corners(*planning.skin.box_mm))
    low, high = box.min(axis=0) - 40, box.max(axis=0) + 40
    bottom, top = extent_mm(targets)
    low[2], high[2] = max(low[2], bottom - SURVEY_MM), min(high[2], top + SURVEY_MM)
    grid = Grid.covering(low, high, COARSE_MM)
    planned, seen = together(
        lambda: deformation.pull(*planning.coarse, grid, AIR_HU), lambda: average_hu(today[0], grid)
    )
    in_view = today[1].mask(grid, EDGE_MM + COARSE_MM / 2)
    both = ndimage.minimum_filter(in_view & (planned > BLURRED_GAS_HU) & (seen > MATTER_HU), 3)
    offset = _offset(seen - planned, soft := both & (planned < 150))

    crossed = (np.abs(grid.axes_mm[2] - (bottom + top) / 2) < (top - bottom) / 2 + BEAMS_MM)[:, None, None]
    shading = float(np.sqrt(np.mean(offset[soft & crossed] ** 2))) if (soft & crossed).any() else -AIR_HU
    # Sums over bone and its surroundings are the same however sharp the two images are.
    bone = both & ndimage.maximum_filter(planned > 300, 3)
    gain = (seen - offset)[bone].sum() / planned[bone].sum() if planned[bone].sum() > 1e4 else 1.0
    is_true = shading < TRUE_HU and abs(gain - 1) < TRUE_BONE
    skin = _skin(planned, *_joined(_corrected(seen, offset), planned, today[1], grid, is_true), crossed)
    return _Survey(grid, offset, shading, is_true, *skin)


def _offset(difference: Floats, soft: Mask) -> Floats:
    """Too smooth to explain away an organ that has moved, and blind to gas that has come."""
    offset = np.full_like(difference, np.median(difference[soft]) if soft.any() else 0)
    for within, sigma in (400, 4), (200, 3), (120, 3):
        offset += local_mean(difference - offset, soft & (np.abs(difference - offset) < within), sigma)
    return offset


def _skin(planned: Floats, today: Floats, seen: Mask, crossed: Mask) -> tuple[float, float]:
    """The share of the skin that is in view, and how far it has moved outwards there."""
    before = filled(planned > SKIN_HU) & crossed
    now = ndimage.binary_opening(today > SKIN_HU, np.ones((1, 2, 2), bool)) & crossed
    now = filled(largest_part(now))  # without the couch
    rim = now & ~ndimage.binary_erosion(now, ndimage.generate_binary_structure(2, 1)[None])
    if not (length := np.count_nonzero(rim & seen)):
        return 0.0, 0.0
    gained = np.count_nonzero(now & seen) - np.count_nonzero(before & seen)
    return length / np.count_nonzero(rim), COARSE_MM * gained / length


def _on_todays_slices(planning: PlannedBody, today: Image, rigid: Floats) -> Grid:
    """Continued past the organs' ends, so that contours can refer to them."""
    (low, high), skin, ends = planning.image.grid.box_mm, planning.skin.box_mm, planning.organs_mm
    low = np.r_[skin[0][:2] - 35, max(low[2], ends[0] - PAST_ORGANS_MM)]
    high = np.r_[skin[1][:2] + 35, min(high[2], ends[1] + PAST_ORGANS_MM)]
    box = Deformation(rigid).to_today(corners(low, high))
    step, first = today.grid.spacing_mm[2], today.grid.origin_mm[2]
    # A tilt takes the planning CT's end slices partly away: keep to those that stay nearly whole.
    bottom, top = np.sort(box[:, 2]).reshape(2, 4).mean(axis=1)
    numbers = np.arange(np.ceil((bottom - first) / step + 0.25), np.floor((top - first) / step - 0.25) + 1)
    across = Grid.covering(box.min(axis=0), box.max(axis=0), PIXEL_MM)
    origin = (*across.origin_mm[:2], first + step * numbers[0])
    return Grid(origin, (PIXEL_MM, PIXEL_MM, step), (len(numbers), *across.shape[1:]))
