"""Monte Carlo's dose beside ours, from batches of histories until it is sure enough.

One voxel's estimate is several per cent off. So the difference is blurred, the less the smaller the target.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Mask
from reopt.dose.medium import Medium

# It stops when each target's mean, and a blurred voxel in it, are this sure, in %.
MEAN_UNCERTAINTY, VOXEL_UNCERTAINTY, LEAST_BATCHES, MOST_BATCHES = 0.3, 1.5, 6, 60
BLUR_MM, BLURS_ACROSS = (2.5, 4.0), 12  # the least and the most; and how many span the smallest target
GAS = 0.08  # thinner than any lung. It keeps our dose, as pockets of gas do: its noise would drown the rest


@dataclass(frozen=True)
class Estimate:
    """Volumes are (z, y, x), in Gy."""

    tissue: Mask  # where the two were compared
    theirs: Floats
    blurred_ours: Floats
    difference: Floats  # theirs less ours, blurred
    noise: Floats  # its standard deviation
    uncertainty_percent: float  # of the least sure target's mean
    batches: int


def estimate(
    batches: Iterable[Sequence[Floats]], ours: Floats, medium: Medium, targets: Sequence[Tissue]
) -> Estimate:
    """`batches` gives a few independent estimates of the dose at a time."""
    tissue, across_mm = (
        medium.body & (medium.density > GAS) & ~medium.gas,
        min(np.cbrt(6000 * t.cc / np.pi) for t in targets),
    )
    blur = _blurring(medium.grid, tissue, float(np.clip(across_mm / BLURS_ACROSS, *BLUR_MM)))
    sums, means = np.zeros((3, *ours.shape), np.float32), []
    for doses in batches:
        for dose in doses:
            dose = np.where(tissue, dose, ours)
            blurred = blur(dose - ours)
            sums += np.stack([dose, blurred, blurred**2])
            means.append([mean(target, dose) for target in targets])
        count, target_gy = len(means), np.mean(means, axis=0).clip(1e-9)
        theirs, difference, squares = sums / count
        noise = np.sqrt((squares - difference**2).clip(0) / (count - 1))
        uncertainty = float(100 * np.max(np.std(means, axis=0, ddof=1) / target_gy) / np.sqrt(count))
        of_voxels = 100 * max(mean(target, noise) for target in targets) / target_gy.max()
        sure = uncertainty <= MEAN_UNCERTAINTY and of_voxels <= VOXEL_UNCERTAINTY
        if count >= MOST_BATCHES or (count >= LEAST_BATCHES and sure):
            break
    return Estimate(tissue, theirs, blur(ours), difference, noise, uncertainty, count)


def mean(tissue: Tissue, dose: Floats) -> float:
    voxels, shares = tissue.shares
    return float(dose.ravel()[voxels] @ shares)


def _blurring(grid: Grid, within: Mask, sigma_mm: float) -> Callable[[Floats], Floats]:
    sigmas = sigma_mm / np.array(grid.spacing_mm[::-1])
    scale = within / ndimage.gaussian_filter(within.astype(np.float32), sigmas, truncate=2.5).clip(1e-3)
    return lambda values: ndimage.gaussian_filter(values * within, sigmas, truncate=2.5) * scale
