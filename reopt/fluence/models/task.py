"""What every model starts from, and the form in which it answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.dose.correction import UNCORRECTED, Correction
from reopt.errors import InputError
from reopt.evaluate.scorecard import Scorecard, score
from reopt.fluence.closest import Closest, Solver
from reopt.fluence.formulate import PRICES, Formulation
from reopt.fluence.l1.optimizer import FINE, Accuracy
from reopt.fluence.models.kept import pooled_slacks
from reopt.fluence.problem import MeanLimit, Problem, Solution, Start
from reopt.objective.constraints import Constraint
from reopt.objective.objective import ModelObjective
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

PREFERENCE = {1: 10.0, 2: 3.0, 3: 1.0}  # by priority, where a model weighs one goal against another
PEAK_ROUNDS = 4


@dataclass(frozen=True)
class Task:
    """The papers split the body into targets, organs at risk and normal tissue, which do not overlap."""

    formulation: Formulation
    patient: Patient
    protocol: Protocol
    start: Start | None
    solver: Solver
    least_fluence: Callable[[Floats], Floats] = np.zeros_like  # of each beamlet, near a fluence
    accuracy: Accuracy = FINE
    correction: Correction = UNCORRECTED  # what the final dose is expected to add to the matrix's

    def scorecard(self, optimum: Closest) -> Scorecard:
        """Of the LP's own fluence, for the structures that have a goal."""
        if optimum.scorecard:
            return optimum.scorecard
        tissues = {goal.structure: self.patient.tissues[goal.structure] for goal in self.protocol.goals}
        if any(goal.criterion.is_ratio for goal in self.protocol.goals):
            tissues["body"] = self.patient.tissues["body"]
        return score(optimum.solution.dose * np.float32(self.protocol.dose_gy / 100), tissues, self.protocol)

    @cached_property
    def goals(self) -> Problem:
        """The protocol's goals, with nothing to minimize but the variation."""
        base = self.formulation.base
        return replace(self.formulation.problem(base.open_dose), cost=0 * base.cost)

    @cached_property
    def targets(self) -> dict[str, tuple[Integers, float]]:
        """The voxels of each, and its dose in %. Where two overlap, the higher dose holds."""
        targets, taken = {}, np.empty(0, int)
        for name, gy in sorted(self.protocol.target_doses_gy.items(), key=lambda pair: -pair[1]):
            voxels = np.setdiff1d(self.patient.tissues[name].voxels, taken, assume_unique=True)
            if len(voxels):
                targets[name], taken = (voxels, 100 * gy / self.protocol.dose_gy), np.append(taken, voxels)
        return targets

    @cached_property
    def organs(self) -> dict[str, Integers]:
        """Of each structure that the protocol limits or spares, the voxels outside the targets."""
        named = [*self.protocol.sparing, *(goal.structure for goal in self.protocol.optimized_goals)]
        outside = {
            name: np.setdiff1d(self.patient.tissues[name].voxels, self.patient.target_voxels, True)
            for name in dict.fromkeys(named)
            if self.kind_of(name) == "organ"
        }
        return {name: voxels for name, voxels in outside.items() if len(voxels)}

    @cached_property
    def organ_voxels(self) -> Integers:
        if not self.organs:
            raise InputError(f"The model '{self.protocol.objective.model}' needs a goal on an organ at risk.")
        return np.unique(np.concatenate(list(self.organs.values())))

    @cached_property
    def normal(self) -> Integers:
        others = np.concatenate([self.patient.target_voxels, *self.organs.values()])
        body = self.patient.tissues["body"].voxels
        return body[~np.isin(body, others)]

    def kind_of(self, structure: str) -> str:
        """'target', 'organ' or 'normal'. What is cut out of the body is normal tissue."""
        protocol = self.protocol
        if structure in {*protocol.target_doses_gy, *protocol.drawn_targets(())}:
            return "target"
        return "normal" if protocol.drawn_source(structure, ()) == "body" else "organ"

    def weight(self, structure: str, default: float = 1.0) -> float:
        return self.protocol.objective.weights.get(structure, default)

    def preference(self, constraints: list[Constraint]) -> float:
        """The weight of a group of goals: the greatest that the protocol gives, or else their priorities."""
        return max(self.weight(d.goal.structure, PREFERENCE[d.priority]) for d in constraints)

    def solve(self, problem: Problem, start: Start | None = None, variation: float | None = None) -> Solution:
        """With the variation weighed down, so that it only breaks ties, and with any bound on the peak."""
        weight = variation or self.protocol.objective.variation
        problem = replace(problem.dearer(1 / weight), cost=problem.cost / weight)
        solution = self.solver.solve(problem, start or self.start)
        if ratio := self.protocol.objective.peak_to_mean:
            solution = self._under_peak(problem, solution, ratio, PRICES[1] / weight)
        return replace(
            solution, objective=weight * solution.objective, lower_bound=weight * solution.lower_bound
        )

    def _under_peak(self, problem: Problem, solution: Solution, ratio: float, price: float) -> Solution:
        """Shepard et al. (1999): no beamlet passes `ratio` times the mean. Rows are added as they matter."""
        count = problem.variation.beamlets
        bounded = np.zeros(count, bool)
        for round_ in range(1, PEAK_ROUNDS + 1):
            share = solution.fluence / (ratio * solution.fluence.mean())
            if share[~bounded].max(initial=0) <= 1 + 1e-4:
                break
            bounded |= (share > 0.7) | (round_ == PEAK_ROUNDS)
            rows = 100 * ((np.flatnonzero(bounded)[:, None] == np.arange(count)) - ratio / count)
            peaks = (MeanLimit("peak", 1, 0.0, price, row, pool="peak") for row in rows)
            solution = self.solver.solve(
                replace(problem, means=(*problem.means, *peaks)), solution.as_start(problem)
            )
        return solution

    def linear(self, problem: Problem) -> Closest:
        """For a model whose objective is its pooled slacks."""
        return self.answer(solution := self.solve(problem), pooled_slacks(problem, solution.dose))

    def answer(self, found: "Found | Solution", own: ModelObjective | None, *notes: str) -> Closest:
        """A model's fluence, measured against the goals, and the objective that its leaves keep."""
        dose = self.goals.matrix.dose(found.fluence)
        problem, none = self.formulation.problem(dose), np.empty(0, int)
        solution = Solution(
            fluence=found.fluence,
            dose=dose,
            shortfalls=problem.shortfalls(found.fluence, dose),
            objective=found.objective,
            lower_bound=found.lower_bound,
            impossible=False,
            limit=none,
            voxel=none,
            dual=np.empty(0),
            solver=found.solver,
            steps=found.steps,
        )
        return Closest(problem, solution, {}, notes, own)


@dataclass(frozen=True)
class Found:
    """What a solver for smooth or integer models gives."""

    fluence: Floats
    objective: float
    lower_bound: float
    solver: str
    steps: int
    own: ModelObjective | None = None
