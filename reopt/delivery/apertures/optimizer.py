"""Leaves and MU that minimize the objective under the goals, by the augmented Lagrangian method.

Each iteration minimizes the Lagrangian on a sample of voxels, and then updates its multipliers (Nocedal and
Wright 2006, chapter 17). Only the dose of a legal plan, on every voxel, decides whether the goals are met.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from reopt.delivery.apertures.lagrangian import LOWEST_PRIORITY, Lagrangian
from reopt.delivery.apertures.settings import Settings
from reopt.delivery.apertures.subproblem import Subproblem
from reopt.delivery.plan import Delivered
from reopt.delivery.sequencing import Calculate, Estimate

Status = Literal["converged", "iteration limit"]
EXPLORING = 0.6  # of the iterations, at most, add apertures and make do with an earlier plan's correction
SMALL = 10.0  # a Lagrangian under this is judged by its absolute decrease; ours is about 100


@dataclass(frozen=True)
class ApertureSolution:
    """A converged plan is stationary, and meets every goal as far as the LP could."""

    delivered: Delivered  # if it did not converge, the closest that was seen
    status: Status
    iterations: int


def optimize_apertures(
    lagrangian: Lagrangian,
    start: Estimate,
    calculate: Calculate,
    settings: Settings,
    checkpoint: Callable[[], None],
) -> ApertureSolution:
    """`calculate` gives a plan's dose on the whole patient."""
    subproblem = Subproblem(lagrangian, start, add_apertures=True)
    stationary, priority = False, LOWEST_PRIORITY
    closest: tuple[list[float], Delivered] | None = None
    values: list[tuple[float, float]] = []  # of the Lagrangian, before and after each iteration
    for iteration in range(1, settings.max_iterations + 1):
        checkpoint()
        values.append(subproblem.minimize(settings.steps))
        stationary = stationary or _is_stationary(values, settings)
        final = stationary or iteration > EXPLORING * settings.max_iterations
        feasible = lagrangian.is_feasible(priority)
        is_due = subproblem.iterations == settings.dose_every or iteration == settings.max_iterations

        if (stationary and feasible) or is_due:
            latest = calculate(subproblem.plan(), final)
            violations = lagrangian.violations(latest)
            if stationary and not violations:
                return ApertureSolution(latest.delivered, "converged", iteration)
            if final and (not closest or violations.by_priority <= closest[0]):
                closest = violations.by_priority, latest.delivered
            if (
                final and violations
            ):  # from now on, lesser goals give way to the most important that is missed
                priority = violations.highest_priority
            lagrangian.increase_penalties(violations, priority)
            subproblem = Subproblem(lagrangian, latest, add_apertures=not final)

        lagrangian.update_multipliers(priority)
    assert closest
    return ApertureSolution(closest[1], "iteration limit", settings.max_iterations)


def _is_stationary(values: list[tuple[float, float]], settings: Settings) -> bool:
    """In the last iteration, or on average: each may only regain what the multipliers' update had added."""
    (before, after), span = values[-1], 2 * settings.dose_every
    average = (values[-1 - span][1] - after) / span if len(values) > span else math.inf
    return min(before - after, average) < settings.tolerance * max(abs(after), SMALL)
