"""The optimal fluence for a day's anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Point
from reopt.dose.beams import Beam, Field, as_maps, as_vector
from reopt.optimize.closest import Closest, Solver, solve_closest
from reopt.optimize.formulate import Formulation
from reopt.optimize.problem import TOLERANCE, Start

EXEMPTING_ROUNDS = 3
HOPELESS = 20.0  # % of the prescription: no other choice of voxels wins back so much of a ceiling


@dataclass(frozen=True)
class WarmStart:
    """What a reference plan's LP leaves for later days."""

    fields: tuple[Field, ...]
    start: Start
    centre_mm: Floats  # of the target
    isocenter_mm: Point

    def carried(self, beams: Sequence[Beam], fields: Sequence[Field], centre_mm: Floats) -> Start:
        """Moved along with the target, onto today's fields."""
        shift_mm, maps = centre_mm - self.centre_mm, []
        planned = zip(self.fields, as_maps(self.fields, self.start.fluence), strict=True)
        for beam, new, (old, values) in zip(beams, fields, planned, strict=True):
            u, v, _ = beam.axes @ (shift_mm - np.subtract(beam.isocenter_mm, self.isocenter_mm))
            rows, columns = (
                _nearest(old.y_edges_mm + v, new.y_edges_mm),
                _nearest(old.x_edges_mm + u, new.x_edges_mm),
            )
            maps.append(values[np.ix_(rows, columns)])
        binding = {name: places + shift_mm for name, places in self.start.binding_mm.items()}
        return Start(as_vector(fields, maps), binding)


def optimize_fluence(formulation: Formulation, start: Start | None, solver: Solver) -> Closest:
    """Dose-volume goals exempt voxels by the dose expected in them, and choose again while that helps.

    At first that is the dose of open fields, which falls with the distance from the target. A conflict may
    come from that guess alone, so no voxel is given up for it yet.
    """
    problem = formulation.problem(formulation.base.open_dose)
    if not any(demand.exempt for demand in formulation.demands):
        return solve_closest(problem, start, solver)
    best = solve_closest(problem, start, solver, insist=False, confine=False)
    for _ in range(EXEMPTING_ROUNDS - 1):
        if not _worth_choosing_again(best):
            break
        problem, start = formulation.problem(best.solution.dose), best.solution.as_start(best.problem)
        again = solve_closest(problem, start, solver, insist=False)
        gain = 1 - again.solution.objective / best.solution.objective
        best = again if gain > 0 else best
        if gain < 0.2:
            break
    return best


def _worth_choosing_again(found: Closest) -> bool:
    return any(
        shortfall > 10 * TOLERANCE and (limit.sign < 0 or shortfall < HOPELESS)
        for limit, shortfall in zip(found.problem.all_limits, found.solution.shortfalls, strict=False)
    )


def _nearest(old_edges_mm: Floats, new_edges_mm: Floats) -> Integers:
    centres = (new_edges_mm[1:] + new_edges_mm[:-1]) / 2
    return np.clip(old_edges_mm.searchsorted(centres) - 1, 0, len(old_edges_mm) - 2)
