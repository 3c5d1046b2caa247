"""How modulated a plan is. The narrower its openings, the more its dose hangs on the leaves' model."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Mask
from reopt.delivery.beams import PlanBeam
from reopt.delivery.leaves import ROUNDING
from reopt.delivery.plan import Plan
from reopt.machine.collimator import Collimator

SMALL_MM = 10.0


@dataclass(frozen=True)
class Complexity:
    mcs: float  # the modulation complexity score: 1 for an open field, and less for any other
    small_aperture_share: float  # of the open pairs, those narrower than SMALL_MM (Crowe et al. 2014)
    mu_per_gy: float


def complexity(plan: Plan, mlc: Collimator, fraction_gy: float) -> Complexity:
    """Each segment, or each interval between control points at its middle, counts with its MU."""
    beams = [beam for beam in plan.beams if beam.mu.any()]
    figures = np.hstack([_figures(beam, mlc) for beam in beams])
    mcs, small = np.average(figures, axis=1, weights=np.concatenate([b.control_points().mu for b in beams]))
    return Complexity(
        round(float(mcs), 4), round(float(small), 4), round(plan.monitor_units / fraction_gy, 1)
    )


def _figures(beam: PlanBeam, mlc: Collimator) -> Floats:
    """The score is that of McNiven et al. (2010), normalized as in UCoMX (Cavinato et al. 2024)."""
    points = beam.control_points()
    leaves, jaws = ((each[1:] + each[:-1]) / 2 for each in (points.leaves_mm, points.jaws_mm))
    tips, heights = mlc.rows_of(leaves), np.diff(mlc.boundaries_mm.clip(jaws[:, 2:3], jaws[:, 3:]))
    gaps = np.diff(tips)[..., 0]
    active = (gaps > min(np.diff(points.leaves_mm).min(), mlc.gap_mm(True)) + ROUNDING) & (heights > ROUNDING)
    areas = gaps * heights * active
    area_variability = areas.sum(axis=1) / max(areas.max(axis=0).sum(), ROUNDING)

    widths = np.diff(tips.clip(jaws[:, :1, None], jaws[:, 1:2, None]))[..., 0]
    is_open = active & (widths > mlc.gap_mm(beam.is_dynamic) + mlc.position_step_mm)
    small = (is_open & (widths < SMALL_MM)).sum(axis=1) / is_open.sum(axis=1).clip(1)
    return np.array([area_variability * _sequence_variability(tips, active), small])


def _sequence_variability(tips_mm: Floats, active: Mask) -> Floats:
    """For each bank, one less the mean step between active neighbours over the largest; multiplied."""
    active_first, count = np.argsort(~active, axis=1, kind="stable"), active.sum(axis=1, keepdims=True)
    steps = np.abs(np.diff(np.take_along_axis(tips_mm, active_first[..., None], axis=1), axis=1))
    steps[np.arange(1, active.shape[1]) >= count] = 0
    mean, largest = steps.sum(axis=1) / (count - 1).clip(1), steps.max(axis=1, initial=ROUNDING)
    return np.prod(1 - mean / largest, axis=1)
