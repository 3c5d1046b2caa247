"""Today's body: skin and gas from today's image where it sees them, and the planning CT for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, corners
from reopt.anatomy.image import AIR_HU, IN_PLANE, SKIN_HU, Image, filled, largest_part, outline_body
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure, Structures, extent_mm
from reopt.anatomy.view import MATTER_HU, View
from reopt.arrays import Floats, Mask
from reopt.kernels import together
from reopt_registration.deformation import Deformation
from reopt_registration.working_image import Viewed, local_mean

COARSE_MM, PIXEL_MM = 6.0, 2.0
BEAMS_MM = 20.0  # above and below the target, as far as beams to it go
EDGE_MM = 4.0  # of a view, which is a blend of patient and padding
DIM_RIM_MM, GOES_ON_MM = 30.0, 10.0  # inside the edge of a view, and outside it
# CT numbers that are further off are not used: in soft tissue, and as a share of bone's.
TRUE_HU, TRUE_BONE = 25.0, 0.12
GAS_HU, BLURRED_GAS_HU = -400, -200

Density = Literal["daily image", "deformed planning CT"]


@dataclass(frozen=True)
class Body:
    image: Image  # for dose
    outline: Structure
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


def todays_body(
    planning: Image,
    structures: Structures,
    today: Viewed,
    deformation: Deformation,
    targets: Sequence[Structure],
    whole: bool,
) -> Body:
    """`targets` are today's. Without `whole`, the image is known to leave out something that is needed."""
    image, view = today
    planning, thin = planning.thinned(PIXEL_MM), image.thinned(PIXEL_MM)
    survey = _survey(planning, structures["body"], (thin, view), deformation, targets)
    figures = survey.shading_hu, survey.skin_seen, survey.skin_change_mm
    if whole and survey.is_true and survey.skin_seen > 0.995:
        return Body(
            image, outline_body(image), "daily image", "Densities are those of today's image.", *figures
        )

    grid = _on_todays_slices(planning, structures, image, deformation.rigid)
    planned, seen = together(
        lambda: _deformed(planning, structures["body"], deformation, grid), lambda: average_hu(thin, grid)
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
    return Body(merged, outline_body(merged), "deformed planning CT", sources, *figures)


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
    planning: Image, body: Structure, today: Viewed, deformation: Deformation, targets: Sequence[Structure]
) -> _Survey:
    box = Deformation(deformation.rigid).to_today(corners(*body.box_mm))
    low, high = box.min(axis=0) - 40, box.max(axis=0) + 40
    bottom, top = extent_mm(targets)
    low[2], high[2] = max(low[2], bottom - 120), min(high[2], top + 120)
    grid = Grid.covering(low, high, COARSE_MM)
    planned, seen = together(
        lambda: _deformed(planning, body, deformation, grid), lambda: average_hu(today[0], grid)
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


def _on_todays_slices(planning: Image, structures: Structures, today: Image, rigid: Floats) -> Grid:
    """Continued past the organs' ends, so that contours can refer to them."""
    (low, high), skin = planning.grid.box_mm, structures["body"].box_mm
    ends = [z for role, each in structures.items() if role != "body" for z in each.edges_mm[[0, -1]]]
    low = np.r_[skin[0][:2] - 35, max(low[2], min(ends) - 50)]
    high = np.r_[skin[1][:2] + 35, min(high[2], max(ends) + 50)]
    box = Deformation(rigid).to_today(corners(low, high))
    step, first = today.grid.spacing_mm[2], today.grid.origin_mm[2]
    # A tilt takes the planning CT's end slices partly away: keep to those that stay nearly whole.
    bottom, top = np.sort(box[:, 2]).reshape(2, 4).mean(axis=1)
    numbers = np.arange(np.ceil((bottom - first) / step + 0.25), np.floor((top - first) / step - 0.25) + 1)
    across = Grid.covering(box.min(axis=0), box.max(axis=0), PIXEL_MM)
    origin = (*across.origin_mm[:2], first + step * numbers[0])
    return Grid(origin, (PIXEL_MM, PIXEL_MM, step), (len(numbers), *across.shape[1:]))


def _deformed(planning: Image, body: Structure, deformation: Deformation, grid: Grid) -> Floats:
    """The planning CT without its couch, and with its end slices repeated, on a grid of today."""
    box, step = Deformation(deformation.rigid).to_planning(corners(*grid.box_mm)), grid.spacing_mm[2]
    low, high = np.maximum(body.box_mm[0] - 8, box.min(axis=0) - 20), body.box_mm[1] + 8
    low[2], high[2] = max(low[2], body.edges_mm[0]), min(body.edges_mm[-1], box[:, 2].max() + 20)
    source = Grid.covering(np.add(low, [0, 0, step / 2]), high - [0, 0, step / 2], grid.spacing_mm)
    hu = np.where(ndimage.maximum_filter(body.mask(source), (1, 3, 3)), average_hu(planning, source), AIR_HU)
    more, (x, y, z) = int(24 / step) + 1, source.origin_mm
    hu = np.pad(hu.astype(np.float32), ((more, more), (0, 0), (0, 0)), mode="edge")
    return deformation.pull(hu, Grid((x, y, z - more * step), source.spacing_mm, hu.shape), grid, AIR_HU)
