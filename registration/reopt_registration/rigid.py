"""Rigid registration on bone, which is the one thing in a pelvis that keeps its shape."""

import numpy as np
import SimpleITK as sitk
from scipy import fft, ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average_hu
from reopt.arrays import Floats
from reopt.formats.volumes import to_itk
from reopt_registration.deformation import Deformation, translation
from reopt_registration.intensity import tissue_in_view

REACH_MM = np.array([140.0, 100, 70])  # around the target: both hips, the pubis and the sacrum
SEARCH_MM, REFINE_MM = 7.0, 3.0


def register_bones(
    planning: Image, today: Image, centre_mm: Floats, guess: Floats | None
) -> tuple[Floats, float]:
    """The matrix from today to planning, and the correlation of the bones under it."""
    grid = Grid.covering(centre_mm - REACH_MM, centre_mm + REACH_MM, REFINE_MM)
    guess = translation(_search(planning, today, centre_mm)) if guess is None else guess
    middle_mm = np.linalg.solve(guess, np.r_[centre_mm, 1])[:3]
    todays_grid = Grid.covering(middle_mm - REACH_MM, middle_mm + REACH_MM, REFINE_MM)
    (moving, known), (fixed, seen) = _bones(planning, grid), _bones(today, todays_grid)

    transform = sitk.Euler3DTransform()
    transform.SetMatrix(guess[:3, :3].ravel(), 1e-3)
    transform.SetCenter(middle_mm)
    transform.SetTranslation(centre_mm - middle_mm)
    near_bone = seen & ndimage.maximum_filter(fixed > 0.15 * fixed.max(), 3)
    if np.count_nonzero(near_bone) < 500:
        return guess, 0.0
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(to_itk(near_bone.astype(np.uint8), todays_grid))
    method.SetMetricMovingMask(to_itk(known.astype(np.uint8), grid))
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(min(1.0, 12_000 / np.count_nonzero(near_bone)), seed=1)
    method.SetInterpolator(sitk.sitkLinear)
    method.MetricUseFixedImageGradientFilterOff()
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 0.02, 80, 0.6, 1e-12)
    method.SetOptimizerScales([80.0**2] * 3 + [1] * 3)  # a radian moves the hips by some 80 mm
    method.SetInitialTransform(transform, inPlace=True)
    method.SetNumberOfWorkUnits(1)  # sums in one order give one answer
    try:
        method.Execute(to_itk(fixed, todays_grid), to_itk(moving, grid))
    except RuntimeError:  # the images have drifted apart
        return guess, 0.0

    matrix = translation(np.array(transform.TransformPoint((0, 0, 0))))
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    moved = Deformation(matrix).pull(np.where(known, moving, np.nan), grid, todays_grid, np.nan)
    both = seen & np.isfinite(moved)
    return matrix, correlation(fixed[both], moved[both])


def correlation(a: Floats, b: Floats) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 100 and a.std() > 0 and b.std() > 0 else 0.0


def _bones(image: Image, grid: Grid) -> tuple[Floats, np.ndarray]:
    """How far each voxel stands above its surroundings, whatever the shading; and where that is known."""
    hu = average_hu(image, grid, 900)
    seen = tissue_in_view(hu)
    hu = np.where(seen, hu.clip(-150), 0).astype(np.float32)
    sigma = 20 / grid.spacing_mm[0]
    around = ndimage.gaussian_filter(hu.clip(None, 150), sigma, truncate=2) / ndimage.gaussian_filter(
        seen * np.float32(1), sigma, truncate=2
    ).clip(0.05)
    return ndimage.gaussian_filter((hu - around - 60).clip(0) * seen, 0.7), seen


def _search(planning: Image, today: Image, centre_mm: Floats) -> Floats:
    """The best of all translations, by normalized cross-correlation: today may be in any frame."""
    patch_grid = Grid.covering(centre_mm - REACH_MM, centre_mm + REACH_MM, SEARCH_MM)
    grid = Grid.covering(*today.grid.box_mm, SEARCH_MM)
    (patch, known), (image, _) = _bones(planning, patch_grid), _bones(today, grid)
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
