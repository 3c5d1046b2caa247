"""Our dose beside Monte Carlo's, allowing for its noise.

One voxel's estimate is several per cent off. So doses are compared after both are blurred alike, and a
histogram is that of our dose plus the blurred difference. A structure's mean needs neither.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.region import Region
from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import Tissue, sample
from reopt.arrays import Floats, Mask, thinned
from reopt.delivery.plan import Plan
from reopt.dose.medium import Medium
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.gamma import gamma
from reopt.findings import Finding, review
from reopt.machine.machine import Machine

# It passes as TG-218 asks (Miften et al. 2018), if each target's mean also agrees.
GAMMA_PERCENT, GAMMA_MM, LOWEST, PASS_PERCENT, MEAN_PERCENT = 3.0, 2.0, 0.1, 95.0, 3.0
# It stops when a target's mean, and a blurred voxel in it, are this sure, in %.
MEAN_UNCERTAINTY, VOXEL_UNCERTAINTY, LEAST_BATCHES, MOST_BATCHES = 0.3, 1.5, 6, 60
BLUR_MM, SKIN_MM, GAS = 4.0, 5.0, 0.5
BEYOND_MM, POINTS = 40.0, 20_000


@dataclass(frozen=True)
class Compared:
    """In Gy for the whole course. Ratios are Monte Carlo over ours."""

    mean_gy: float
    mean_ratio: float
    figure: str  # D95 for a target, and D5 for any other
    figure_gy: float
    figure_ratio: float


@dataclass(frozen=True, repr=False)
class Verification:
    passed: bool
    verdict: str
    gamma_pass_percent: float
    uncertainty_percent: float  # one standard deviation of the least sure target's mean
    histories: int
    seconds: float
    structures: Mapping[str, Compared]
    grid: Grid
    difference_percent: Floats = field(compare=False)  # (z, y, x), blurred, of the prescription

    @property
    def findings(self) -> list[Finding]:
        return [] if self.passed else [review("second-check", self.verdict)]

    def __repr__(self) -> str:
        rows = (
            f"  {role:16}mean {each.mean_ratio:.3f}  {each.figure} {each.figure_ratio:.3f}"
            for role, each in self.structures.items()
        )
        return "\n".join([self.verdict, *rows])


def require_engine() -> None:
    if not (find_spec("pyradmc") and find_spec("warp")):
        raise InputError("Monte Carlo needs the extra `verify`: install reopt[verify].")


def verified(
    plan: Plan,
    machine: Machine,
    medium: Medium,
    course_gy: Floats,
    fractions: int,
    structures: Structures,
    targets_gy: Mapping[str, float],
    checkpoint: Callable[[], None] = lambda: None,
) -> Verification:
    """`plan` is as read from the exported file. `course_gy` is our dose, on the medium's grid."""
    require_engine()
    from reopt.checks.monte_carlo import transport

    began, ours, prescription_gy = (
        time.perf_counter(),
        course_gy.reshape(medium.grid.shape),
        max(targets_gy.values()),
    )
    medium, ours = _irradiated(medium, ours, structures)
    grid, solid = medium.grid, medium.body & (medium.density > GAS)
    tissues = {
        role: tissue
        for role, each in structures.items()
        if role != "body" and (tissue := sample(Region(each), grid)).cc
    }
    targets = [tissues[role] for role in targets_gy if role in tissues] or [
        max(tissues.values(), key=lambda t: _mean(t, ours))
    ]
    blur = _blurring(grid, solid)

    sums, squares, means = np.zeros((2, *grid.shape), np.float32), np.zeros(grid.shape, np.float32), []
    for doses in transport.batches(plan, machine, grid, medium.density):
        checkpoint()
        for dose in doses:
            dose = np.where(solid, fractions * dose, ours)  # in gas, the noise would drown the rest
            blurred = blur(dose - ours)
            sums += np.stack([dose, blurred])
            squares += blurred**2
            means.append([_mean(target, dose) for target in targets])
        count = len(means)
        noise_gy = np.sqrt((squares / count - (sums[1] / count) ** 2).clip(0) / (count - 1))
        uncertainty = float(
            100 * np.max(np.std(means, axis=0, ddof=1) / np.mean(means, axis=0).clip(1e-9)) / np.sqrt(count)
        )
        sure = (
            uncertainty <= MEAN_UNCERTAINTY
            and 100 * _mean(targets[0], noise_gy) / prescription_gy <= VOXEL_UNCERTAINTY
        )
        if count >= MOST_BATCHES or (count >= LEAST_BATCHES and sure):
            break
    theirs, difference = sums / count

    compared = {
        role: _compared(
            tissue,
            ours,
            theirs,
            difference,
            95 if role in targets_gy or _mean(tissue, ours) > 0.95 * prescription_gy else 5,
        )
        for role, tissue in tissues.items()
    }
    passing = _gamma_pass(medium, solid, blur(ours), difference, noise_gy, prescription_gy)
    off = {role: 100 * (compared[role].mean_ratio - 1) for role in targets_gy if role in compared}
    passed = passing >= PASS_PERCENT and all(abs(percent) <= MEAN_PERCENT for percent in off.values())
    verdict = (
        f"Monte Carlo {'agrees' if passed else 'DISAGREES'}: "
        + "".join(
            f"the mean of '{role}' differs by {percent:+.1f}% (+-{uncertainty:.1f}), "
            for role, percent in off.items()
        )
        + f"and {passing:.1f}% of points pass {GAMMA_PERCENT:g}%/{GAMMA_MM:g} mm."
        + (
            f" The limits are {MEAN_PERCENT:g}% and {PASS_PERCENT:g}%. "
            "Do not give this plan before the cause is known."
        )
        * (not passed)
    )
    seconds = time.perf_counter() - began
    return Verification(
        passed,
        verdict,
        passing,
        uncertainty,
        count * transport.HISTORIES,
        seconds,
        compared,
        grid,
        100 * difference / prescription_gy,
    )


def _irradiated(medium: Medium, dose_gy: Floats, structures: Structures) -> tuple[Medium, Floats]:
    """The slices with dose or organs, and those that scatter into them."""
    z = medium.grid.axes_mm[2]
    lit = z[dose_gy.max(axis=(1, 2)) > LOWEST * dose_gy.max()]
    ends = [
        lit[0] - BEYOND_MM,
        lit[-1] + BEYOND_MM,
        *(mm for role, each in structures.items() if role != "body" for mm in each.edges_mm[[0, -1]]),
    ]
    first, end = max(int(z.searchsorted(min(ends))) - 1, 0), min(int(z.searchsorted(max(ends))) + 1, len(z))
    return medium.slab(first, end), dose_gy[first:end]


def _blurring(grid: Grid, within: Mask) -> Callable[[Floats], Floats]:
    sigmas = BLUR_MM / np.array(grid.spacing_mm[::-1])
    scale = within / ndimage.gaussian_filter(within.astype(np.float32), sigmas, truncate=2.5).clip(1e-3)
    return lambda values: ndimage.gaussian_filter(values * within, sigmas, truncate=2.5) * scale


def _mean(tissue: Tissue, dose: Floats) -> float:
    voxels, shares = tissue.shares
    return float(dose.ravel()[voxels] @ shares)


def _compared(tissue: Tissue, ours: Floats, theirs: Floats, difference: Floats, percent: int) -> Compared:
    own_gy, their_gy = (
        Dvh.of(tissue, dose.ravel()).dose_at_percent(percent) for dose in (ours, ours + difference)
    )
    mean_gy = _mean(tissue, theirs)
    return Compared(
        mean_gy,
        mean_gy / max(_mean(tissue, ours), 1e-9),
        f"D{percent}",
        their_gy,
        their_gy / max(own_gy, 1e-9),
    )


def _gamma_pass(
    medium: Medium, solid: Mask, ours: Floats, difference: Floats, noise_gy: Floats, prescription_gy: float
) -> float:
    """Monte Carlo gives the points, so that its noise helps none pass. The criterion grows by it."""
    grid, deep = medium.grid, 2 * int(np.ceil(SKIN_MM / medium.grid.spacing_mm[0])) + 1
    judged = (
        solid
        & ndimage.minimum_filter(medium.body, (1, deep, deep))
        & (np.maximum(ours, ours + difference) > LOWEST * prescription_gy)
    )
    voxels = thinned(np.flatnonzero(judged), POINTS / max(int(np.count_nonzero(judged)), 1))
    apart = difference.ravel()[voxels] / np.hypot(
        1, 100 * noise_gy.ravel()[voxels] / prescription_gy / GAMMA_PERCENT
    )
    found = gamma(
        grid.centres_mm(voxels),
        ours.ravel()[voxels] + apart,
        lambda mm: grid.interpolate(ours, mm),
        GAMMA_PERCENT / 100 * prescription_gy,
        GAMMA_MM,
        enough=1.0,
    )
    return float(100 * np.mean(found <= 1)) if len(found) else 0.0
