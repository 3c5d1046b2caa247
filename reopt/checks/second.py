"""A second calculation of a plan's dose, which shares no table, ray or fluence map with the dose matrix."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import Segments
from reopt.delivery.limits import violations
from reopt.delivery.plan import Plan
from reopt.dose.medium import Medium
from reopt.errors import SolverError
from reopt.kernels import on_all_cores
from reopt.machine.machine import Machine

POINTS, FEWEST_POINTS = 160, 48  # moving leaves make each point dearer
STEP_DEG, STEP_MM = 2.0, 4.0
TYPICAL, WORST = 1.0, 3.0  # % of the maximum, for the mean difference and for 19 points in 20


def point_doses(plan: Plan, machine: Machine, medium: Medium, points_mm: Floats) -> Floats:
    """Gy in one fraction: each point's own ray, and the pencil beam integrated over each opening."""
    mlc = machine.mlc

    def of_view(segments: Segments) -> Floats:
        u, v, distance = segments.beam.project(points_mm)
        y, parts = segments.openings_mm(mlc)[1], [np.c_[segments.jaws_mm, mlc.leakage * segments.mu]]
        for share, tips in mlc.openings(segments.leaves_mm):
            x = tips.clip(*segments.jaws_mm.T[:2, :, None, None])
            segment, row = np.nonzero((np.diff(x) * np.diff(y))[..., 0] > 0)
            parts.append(np.c_[x[segment, row], y[segment, row], share * segments.mu[segment]])
        rectangles, mu = np.vstack(parts)[:, :4], np.vstack(parts)[:, 4]
        x1, x2 = rectangles.T[:2, :, None]
        sides, side = np.unique(rectangles[:, 2:].ravel(), return_inverse=True)  # few, and many share them
        depth, gy = medium.depths_mm(segments.beam, points_mm), np.zeros(len(points_mm))
        for term in machine.beam.terms:
            below = term.below(sides[:, None], v)
            lateral = (term.below(x2, u) - term.below(x1, u)) * (below[side[1::2]] - below[side[::2]])
            gy += term.weight(depth) * (mu @ lateral)
        return gy * machine.beam.output(u, v, distance)

    views = [
        each
        for beam in plan.beams
        for each in beam.at_views(beam.own_views(STEP_DEG), STEP_MM)
        if len(each.mu)
    ]
    return sum(on_all_cores(of_view, views), np.zeros(len(points_mm)))


def check_plan(
    plan: Plan, machine: Machine, medium: Medium, dose_gy: Floats, limits: bool = True, fractions: int = 1
) -> float:
    """Raise unless the machine can give the plan, with this dose in so many fractions.

    Returns the mean difference in %.
    """
    if limits and (
        breaches := [breach for segments in plan.beams for breach in violations(segments, machine)]
    ):
        raise SolverError("the plan breaks the machine's limits: " + "; ".join(breaches))
    peak, rng = float(dose_gy.max()), np.random.default_rng(0)
    treated = np.flatnonzero(dose_gy > 0.2 * peak)
    high = treated[dose_gy[treated] > 0.8 * peak]
    count = FEWEST_POINTS if any(beam.is_dynamic for beam in plan.beams) else POINTS
    voxels = np.r_[rng.choice(treated, count // 2), rng.choice(high, count // 2)]
    second = point_doses(plan, machine, medium, medium.grid.centres_mm(voxels))
    difference = 100 * np.abs(fractions * second - dose_gy[voxels]) / peak
    if not (difference.mean() <= TYPICAL and np.quantile(difference, 0.95) <= WORST):
        raise SolverError(
            "a second calculation from the exported leaves differs from the plan's dose by "
            f"{difference.mean():.1f}% "
            f"on average, and {difference.max():.1f}% at worst"
        )
    return float(difference.mean())
