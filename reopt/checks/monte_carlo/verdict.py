"""Whether Monte Carlo confirms our dose: by each target's mean, and by gamma tests.

A histogram is that of our dose plus the blurred difference. A structure's mean needs no blur.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.region import Region
from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import Tissue, sample
from reopt.arrays import Floats, Mask
from reopt.checks.monte_carlo.estimate import Estimate, estimate, mean
from reopt.delivery.plan import Plan
from reopt.dose.medium import THIN, Medium
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.gamma import gamma
from reopt.findings import Finding, review
from reopt.machine.machine import Machine
from reopt.protocol.schema import MonteCarlo, Protocol

IRRADIATED, BEYOND_MM = (
    0.1,
    40.0,
)  # photons are followed this far past the slices with this share of the maximum
SKIN_MM = 5.0
BUILD_UP_MM = 15.0  # the head here gives no electrons, so its dose is low to about this depth
FEWEST_POINTS = 100  # of a structure, for a pass rate of its own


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
    gamma_pass_percent: float  # the lowest, of the body's and each structure's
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
    structures: Structures,
    protocol: Protocol,
    checkpoint: Callable[[], None] = lambda: None,
) -> Verification:
    """`plan` is as read from the exported file. `course_gy` is our dose, on the medium's grid."""
    require_engine()
    from reopt.checks.monte_carlo import transport

    began, criteria, targets_gy = time.perf_counter(), protocol.monte_carlo, protocol.target_doses_gy
    medium, ours = _irradiated(medium, course_gy.reshape(medium.grid.shape), structures)
    grid, prescription_gy = medium.grid, max(targets_gy.values())
    tissues = {
        role: tissue
        for role, each in structures.items()
        if role != "body" and (tissue := sample(Region(each), grid)).cc
    }
    targets = {role: tissues[role] for role in targets_gy if role in tissues}

    lung = bool((medium.body & (medium.density < THIN) & ~medium.gas).any())

    def batches() -> Iterator[list[Floats]]:
        for doses in transport.batches(plan, machine, grid, medium.density, lung):
            checkpoint()
            yield [protocol.fractions * dose for dose in doses]

    watched = list(targets.values()) or [max(tissues.values(), key=lambda each: mean(each, ours))]
    found = estimate(batches(), ours, medium, watched)
    compared = {
        role: _compared(tissue, ours, found, role in targets or mean(tissue, ours) > 0.95 * prescription_gy)
        for role, tissue in tissues.items()
    }
    off = {role: 100 * (compared[role].mean_ratio - 1) for role in targets}
    judged, failed = _gamma_test(found, medium, criteria, prescription_gy)
    passing, region_percent = _pass_rates(judged, failed, tissues), _largest_region(judged, failed, medium)
    passed = (
        min(passing.values()) >= criteria.pass_percent
        and region_percent <= criteria.region_percent
        and all(abs(percent) <= criteria.mean_percent for percent in off.values())
    )
    return Verification(
        passed,
        _verdict(passed, off, found.uncertainty_percent, passing, region_percent, criteria),
        min(passing.values()),
        found.uncertainty_percent,
        found.batches * transport.HISTORIES,
        time.perf_counter() - began,
        compared,
        grid,
        100 * found.difference / prescription_gy,
    )


def _verdict(
    passed: bool,
    off: Mapping[str, float],
    uncertainty: float,
    passing: Mapping[str, float],
    region_percent: float,
    criteria: MonteCarlo,
) -> str:
    worst = min(passing, key=passing.__getitem__)
    means = (f"the mean of '{role}' differs by {off[role]:+.1f}% (+-{uncertainty:.1f}), " for role in off)
    text = (
        f"Monte Carlo {'agrees' if passed else 'DISAGREES'}: {''.join(means)}"
        f"and {passing['body']:.1f}% of points pass {criteria.gamma_percent:g}%/{criteria.gamma_mm:g} mm"
        + ("." if worst == "body" else f"; in '{worst}', {passing[worst]:.1f}% do.")
    )
    if passed:
        return text
    return (
        f"{text} {region_percent:.2f}% fail in one piece. The limits are "
        f"{criteria.mean_percent:g}%, {criteria.pass_percent:g}% and {criteria.region_percent:g}%. "
        "Do not give this plan before the cause is known."
    )


def _irradiated(medium: Medium, dose_gy: Floats, structures: Structures) -> tuple[Medium, Floats]:
    """The slices with dose or organs, and those that scatter into them."""
    z = medium.grid.axes_mm[2]
    lit = z[dose_gy.max(axis=(1, 2)) > IRRADIATED * dose_gy.max()]
    ends = [
        lit[0] - BEYOND_MM,
        lit[-1] + BEYOND_MM,
        *(mm for role, each in structures.items() if role != "body" for mm in each.edges_mm[[0, -1]]),
    ]
    first, end = max(int(z.searchsorted(min(ends))) - 1, 0), min(int(z.searchsorted(max(ends))) + 1, len(z))
    return medium.slab(first, end), dose_gy[first:end]


def _compared(tissue: Tissue, ours: Floats, found: Estimate, is_target: bool) -> Compared:
    percent, mean_gy = 95 if is_target else 5, mean(tissue, found.theirs)
    own_gy, their_gy = (
        Dvh.of(tissue, dose.ravel()).dose_at_percent(percent) for dose in (ours, ours + found.difference)
    )
    mean_ratio = mean_gy / max(mean(tissue, ours), 1e-9)
    return Compared(mean_gy, mean_ratio, f"D{percent}", their_gy, their_gy / max(own_gy, 1e-9))


def _gamma_test(
    found: Estimate, medium: Medium, criteria: MonteCarlo, prescription_gy: float
) -> tuple[Mask, Mask]:
    """The voxels that are judged, and those of them that fail.

    Monte Carlo gives the points, so that its noise helps none pass. Two standard deviations of it are
    added to the criterion, in quadrature.
    """
    grid, ours, criterion_gy = medium.grid, found.blurred_ours, criteria.gamma_percent / 100 * prescription_gy
    judged = (
        found.tissue
        & _below(medium, SKIN_MM)
        & (np.maximum(ours, ours + found.difference) > criteria.threshold_percent / 100 * prescription_gy)
    )
    apart = found.difference / np.hypot(1, 2 * found.noise / criterion_gy)
    failed = judged & (np.abs(apart) > criterion_gy)
    indices = gamma(
        grid.centres_mm(np.flatnonzero(failed)),
        (ours + apart)[failed],
        lambda mm: grid.interpolate(ours, mm),
        criterion_gy,
        criteria.gamma_mm,
        enough=1.0,
    )
    failed[failed.copy()] = indices > 1
    return judged, failed


def _pass_rates(judged: Mask, failed: Mask, tissues: Mapping[str, Tissue]) -> dict[str, float]:
    """In the body, and in each structure: among all the body's points, a small one's would not count."""
    within = {role: tissue.voxels[judged.ravel()[tissue.voxels]] for role, tissue in tissues.items()}
    return {"body": float(100 * np.mean(~failed[judged])) if judged.any() else 0.0} | {
        role: float(100 * np.mean(~failed.ravel()[voxels]))
        for role, voxels in within.items()
        if len(voxels) >= FEWEST_POINTS
    }


def _largest_region(judged: Mask, failed: Mask, medium: Medium) -> float:
    """In % of the voxels. Noise fails here and there, and one wrong beam all along its path."""
    deep = failed & _below(medium, BUILD_UP_MM)
    return float(100 * np.bincount(ndimage.label(deep)[0][deep]).max(initial=0) / max(judged.sum(), 1))


def _below(medium: Medium, depth_mm: float) -> Mask:
    width = 2 * int(np.ceil(depth_mm / medium.grid.spacing_mm[0])) + 1
    return np.asarray(ndimage.minimum_filter(medium.body, (1, width, width)))
