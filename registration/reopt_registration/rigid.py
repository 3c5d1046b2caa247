"""Rigid registration on bone, which is the one thing in a pelvis that keeps its shape."""

from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk
from scipy import fft, ndimage

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.resample import gaussian
from reopt.anatomy.view import View
from reopt.arrays import Floats, Mask
from reopt.formats.volumes import to_itk
from reopt.kernels import on_all_cores
from reopt_registration.deformation import Deformation, translation
from reopt_registration.working_image import Viewed, WorkingImage

REACH_MM = np.array([140.0, 100, 70])  # around the target: both hips, the pubis and the sacrum
SEARCH_MM, REFINE_MM = 7.0, 3.0
LEVER_MM = 80.0  # a radian moves the hips this far: in this unit, a step can be a turn or a shift alike
BONE_HU, BRIGHT_RIM_MM = 90, 12.0
# Above that. Only such bone tells patients apart, for vessels with contrast are as bright as the rest.
DENSE_HU = 60

_Masked = tuple[Floats, Mask, Grid]


@dataclass(frozen=True)
class BoneMatch:
    matrix: Floats  # from today to planning
    correlation: float  # of the bones under it
    unevenness_hu: float  # of today's soft tissue
    noise_hu: float  # in it, between neighbouring voxels of 3 mm


def register_bones(planning: Viewed, today: Viewed, centre_mm: Floats, guess: Floats | None) -> BoneMatch:
    grid = Grid.covering(centre_mm - REACH_MM, centre_mm + REACH_MM, REFINE_MM)
    guess = translation(_search(planning, today, centre_mm)) if guess is None else guess
    middle_mm = np.linalg.solve(guess, np.r_[centre_mm, 1])[:3]
    todays_grid = Grid.covering(middle_mm - REACH_MM, middle_mm + REACH_MM, REFINE_MM)
    planned, todays = on_all_cores(
        lambda each: WorkingImage.of(*each[0], each[1]), [(planning, grid), (today, todays_grid)]
    )
    (moving, known), (fixed, seen) = _bones(planned, planning[1]), _bones(todays, today[1])
    unmatched = BoneMatch(guess, 0.0, todays.unevenness_hu, todays.noise_hu)

    near_bone = seen & ndimage.maximum_filter(fixed > 0.15 * fixed.max(), 3)
    if np.count_nonzero(near_bone) < 500:
        return unmatched
    try:
        matrix = _refined((fixed, near_bone, todays_grid), (moving, known, grid), guess, middle_mm)
    except RuntimeError:  # the images have drifted apart
        return unmatched
    moved = Deformation(matrix).pull(np.where(known, moving, np.nan), grid, todays_grid, np.nan)
    both = seen & np.isfinite(moved)
    dense = [(each[both] - DENSE_HU).clip(0) for each in (fixed, moved)]
    return replace(unmatched, matrix=matrix, correlation=correlation(*dense))


def _refined(today: _Masked, planning: _Masked, guess: Floats, middle_mm: Floats) -> Floats:
    def in_levers(values: Floats, mask: Mask, grid: Grid) -> tuple[sitk.Image, sitk.Image]:
        origin, spacing = (as_point(np.divide(mm, LEVER_MM)) for mm in (grid.origin_mm, grid.spacing_mm))
        small = Grid(origin, spacing, grid.shape)
        return to_itk(values, small), to_itk(mask.astype(np.uint8), small)

    (fixed, fixed_mask), (moving, moving_mask) = in_levers(*today), in_levers(*planning)
    transform = sitk.Euler3DTransform()
    transform.SetMatrix(guess[:3, :3].ravel(), 1e-3)
    transform.SetCenter(middle_mm / LEVER_MM)
    transform.SetTranslation((guess[:3] @ np.r_[middle_mm, 1] - middle_mm) / LEVER_MM)
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(fixed_mask)
    method.SetMetricMovingMask(moving_mask)
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(min(1.0, 12_000 / np.count_nonzero(today[1])), seed=1)
    method.SetInterpolator(sitk.sitkLinear)
    method.MetricUseFixedImageGradientFilterOff()
    method.SetOptimizerAsRegularStepGradientDescent(2 / LEVER_MM, 0.03 / LEVER_MM, 80, 0.55, 1e-12)
    method.SetInitialTransform(transform, inPlace=True)
    method.SetNumberOfWorkUnits(2)  # fixed, for sums in one order give one answer
    method.Execute(fixed, moving)
    matrix = translation(LEVER_MM * np.array(transform.TransformPoint((0, 0, 0))))
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    return matrix


def correlation(a: Floats, b: Floats) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 100 and a.std() > 0 and b.std() > 0 else 0.0


def _bones(working: WorkingImage, view: View) -> tuple[Floats, np.ndarray]:
    """How far each voxel stands above soft tissue, and where that is known.

    Where a view cuts the patient, a cone-beam CT has a rim as bright as bone.
    """
    seen = working.tissue & view.mask(working.grid, BRIGHT_RIM_MM)
    return gaussian((working.high_pass_hu - BONE_HU).clip(0, 800) * seen, 0.7), seen


def _search(planning: Viewed, today: Viewed, centre_mm: Floats) -> Floats:
    """The best of all translations, by normalized cross-correlation: today may be in any frame."""
    patch_grid = Grid.covering(centre_mm - REACH_MM, centre_mm + REACH_MM, SEARCH_MM)
    grid = Grid.covering(*today[0].grid.box_mm, SEARCH_MM)
    (patch, known), (image, _) = on_all_cores(
        lambda each: _bones(WorkingImage.of(*each[0], each[1]), each[0][1]),
        [(planning, patch_grid), (today, grid)],
    )
    flipped, window = patch[::-1, ::-1, ::-1], known[::-1, ::-1, ::-1].astype(np.float32)
    energy = _convolved(image**2, window).clip(0)
    match = _convolved(image, flipped) / np.sqrt(energy + 0.1 * energy.max() + 1e-6)
    last_corner = np.array(np.unravel_index(match.argmax(), match.shape))[::-1]
    return patch_grid.centres_mm(np.array(patch_grid.size - 1)) - (grid.origin_mm + SEARCH_MM * last_corner)


def _convolved(a: Floats, b: Floats) -> Floats:
    """As `scipy.signal.fftconvolve`, whose import would cost every command a second."""
    full = [m + n - 1 for m, n in zip(a.shape, b.shape, strict=True)]
    padded = [fft.next_fast_len(size, real=True) for size in full]
    return fft.irfftn(fft.rfftn(a, padded) * fft.rfftn(b, padded), padded)[tuple(map(slice, full))]
