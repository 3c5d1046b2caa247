"""The optimal fluence under the whole objective.

Each iteration states the LP near the present dose, and takes one step of the method of multipliers on it.
That step uses the coarse matrix, corrected at its start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, starmap

import numpy as np

from reopt.arrays import Floats
from reopt.dose.coarse import coarsened
from reopt.dose.matrix import Restrictable
from reopt.fluence.closest import Closest, Solver
from reopt.fluence.formulate import FEW_SEGMENTS, Formulation
from reopt.fluence.l1.goals import GoalRows, Sampled
from reopt.fluence.l1.highs import solve_highs
from reopt.fluence.l1.multipliers import Iteration, iterate
from reopt.fluence.l1.programme import Hinges, Programme
from reopt.fluence.l1.watched import WatchedDose
from reopt.fluence.problem import Solution, Start
from reopt.lbfgs import Lbfgs

STEPS, MAX_ITERATIONS, WHOLE_DOSE_EVERY = 12, 80, 8
STALLED = 4  # iterations
REPRICED = 3  # iterations, in which the multipliers follow a new price: the first hardly moves the fluence
PENALTY_GROWTH = 1.6  # of a goal that is missed, while its shortfall does not halve
MOST_PENALTY = 100.0  # times its price
VARIATION = 3.0  # its price, over that of as many MU
RISE_PENALTY = 12.0  # times its price: a rise's corner is rounded over a twelfth of the open fluence
# Four hinges follow the square of an overdose. One alone leaves streaks.
CORNERS, SLOPES = np.array([[0], [5], [12], [22]], np.float32), np.array([[5], [12], [17], [26]], np.float32)
STRAY_VOXELS, STRAY_SHORTFALL = 20, 5.0  # so few voxels, this far under a minimum, suggest a stray contour


@dataclass(frozen=True)
class Accuracy:
    tolerance: float  # stationary: an iteration lowers the Lagrangian by less than this share of it
    more_margin: float = 0.0  # on every goal
    penalty_factor: float = 1.0  # a higher one meets the goals sooner, and nears the optimum more slowly


FINE = Accuracy(0.01)
ROUGH = Accuracy(0.1, more_margin=0.5, penalty_factor=2.5)  # for a fluence that only guides the leaves


class FluenceOptimizer:
    """It keeps its multipliers, so that it can `resume`."""

    def __init__(
        self,
        formulation: Formulation,
        start: Start | None,
        solver: Solver,
        least_fluence: Callable[[Floats], Floats] = np.zeros_like,
        accuracy: Accuracy = FINE,
    ) -> None:
        """`least_fluence` says what leaks through each beamlet, when about this fluence is given."""
        self.formulation, self.base, self.solver = formulation, formulation.base, solver
        self.least_fluence, objective, grid = least_fluence, formulation.objective, formulation.base.grid
        self.offset: Floats = np.zeros(grid.size, np.float32)  # dose that the matrix does not give
        self.variation_weight = VARIATION / FEW_SEGMENTS / formulation.scale
        self.goals = [GoalRows(each, objective, self.base.matrix) for each in objective.constraints]
        self.goals.sort(key=lambda goal: not goal.constraint.is_mean)  # the order of the programme's rows
        self.tolerance, self.sampled = accuracy.tolerance, objective.sampled
        self.coarse = coarsened(self.base.matrix)
        self.whole_dose: Floats = self.offset
        for goal in self.goals:
            goal.margin += accuracy.more_margin
            goal.penalty *= accuracy.penalty_factor
        fluence = start.fluence if start else np.ones(self.base.variation.beamlets)
        self.lbfgs = Lbfgs(lambda w: (0.0, w), fluence, 0 * fluence, np.full(len(fluence), self.base.w_max))
        self.watched = WatchedDose(self.base.matrix, self.sampled, self.goals)
        self.rise_multipliers = np.clip(
            0.5 + RISE_PENALTY * (self.base.variation.differences @ fluence), 0, 1
        )
        self.overdose_multipliers: Floats | None = None

    def solve(self, least_iterations: int = 1) -> Closest:
        last: Iteration | None = None
        goals: list[Hinges] = []
        values: list[float] = []
        for count in range(MAX_ITERATIONS + 1):
            self.solver.checkpoint()
            missed_before = [goal.excess for goal in self.goals]
            is_flat = last is not None and count >= least_iterations and last.decrease < self.tolerance
            stationary = is_flat or self._has_stalled(values)
            dose = self.watched.at(self.lbfgs.x, self.offset)
            goals = self._goals(dose, goals)
            if (stationary and self._is_settled) or (count and count % WHOLE_DOSE_EVERY == 0):
                dose = self.base.matrix.dose(self.lbfgs.x) + self.offset
                goals = self._goals(dose)
                self.whole_dose = dose
                if (converged := stationary and self._is_settled) or count == MAX_ITERATIONS:
                    break
                self.watched = WatchedDose(self.base.matrix, self.sampled, self.goals, dose)
            for goal, before in zip(self.goals, missed_before, strict=True):
                if count > 1 and not goal.is_settled and goal.excess > before / 2:
                    goal.penalty = min(PENALTY_GROWTH * goal.penalty, MOST_PENALTY * goal.price)
            blocks = self._blocks(goals, dose)
            programme = self._programme(self.coarse, dose, blocks)
            penalties = np.concatenate([each.penalties for each in blocks], dtype=np.float32)
            multipliers = np.concatenate([each.multipliers for each in blocks], dtype=np.float32)
            last = iterate(self.lbfgs, programme, penalties, multipliers, STEPS)
            self._keep(np.split(last.multipliers, np.cumsum([len(each.bounds) for each in blocks])[:-1]))
            self.solver.steps += STEPS
            values.append(last.value)
        assert last
        notes = [] if converged else [f"The LP had not converged after {MAX_ITERATIONS} iterations."]
        return self._answer(self._programme(self.base.matrix, dose, blocks), last.averaged, dose, notes)

    def resume(self, more_dose: Floats, dearer: float) -> Closest:
        self.offset, self.variation_weight = self.offset + more_dose, dearer * self.variation_weight
        self.watched = WatchedDose(self.base.matrix, self.sampled, self.goals, self.whole_dose + more_dose)
        return self.solve(REPRICED if dearer > 1 else 1)

    @property
    def _is_settled(self) -> bool:
        return all(goal.is_settled for goal in self.goals)

    def _has_stalled(self, values: list[float]) -> bool:
        """In a small structure the exempt points take turns, and an iteration only regains that loss."""
        before, now = sum(values[-2 * STALLED : -STALLED]), sum(values[-STALLED:])
        return len(values) >= 3 * STALLED and abs(before - now) < self.tolerance * abs(now)

    def _goals(self, dose: Floats, earlier: Sequence[Hinges] = ()) -> list[Hinges]:
        """Idle goals keep their `earlier` rows, which are none."""
        known: dict[int, Sampled] = {}
        return [
            earlier[n] if earlier and goal.is_idle else goal.hinges(dose, self.lbfgs.x, known)
            for n, goal in enumerate(self.goals)
        ]

    def _blocks(self, goals: list[Hinges], dose: Floats) -> list[Hinges]:
        self.sizes = [len(each.bounds) for each in goals]
        self.low = np.minimum(self.least_fluence(self.lbfgs.x), self.base.w_max)
        curvatures = (goal.curvature(dose) for goal in self.goals if goal.constraint.uniform)
        return [self._rises(), *goals, *curvatures, self._overdose()]

    def _programme(self, matrix: Restrictable, dose: Floats, blocks: list[Hinges]) -> Programme:
        """The present fluence gives this `dose`, whatever the `matrix` says."""
        first = 1 + sum(goal.constraint.is_mean for goal in self.goals)
        terms = self.formulation.linear, self.low, self.base.w_max, self.base.variation
        return Programme.of(matrix, self.lbfgs.x, dose, blocks[:first], blocks[first:], *terms)

    def _keep(self, multipliers: list[Floats]) -> None:
        rises, *goals, self.overdose_multipliers = multipliers
        self.rise_multipliers = rises / (self.variation_weight * self.base.variation.weights)
        for goal, own in zip(self.goals, goals[: len(self.goals)], strict=True):
            goal.update(own)

    def _rises(self) -> Hinges:
        variation = self.base.variation
        own, others = np.arange(len(variation.weights)) % variation.beamlets, variation.neighbours
        prices = self.variation_weight * variation.weights
        return Hinges(
            np.column_stack([own, others.clip(0)]),
            np.column_stack([np.ones(len(own)), -1.0 * (others >= 0)]),
            np.zeros(len(own)),
            prices,
            RISE_PENALTY * prices,
            self.rise_multipliers * prices,
        )

    def _overdose(self) -> Hinges:
        overdose = self.formulation.objective.overdose
        weights = np.maximum(overdose.weights, 1e-12).astype(np.float32)
        bounds, prices = (overdose.allowed + CORNERS).ravel(), (SLOPES * weights).ravel()
        voxels, penalties = np.tile(overdose.voxels, len(CORNERS)), np.tile(2 * weights, len(CORNERS))
        multipliers = prices / 2 if self.overdose_multipliers is None else self.overdose_multipliers
        return Hinges(
            voxels[:, None], np.ones((len(voxels), 1), np.float32), bounds, prices, penalties, multipliers
        )

    def _answer(self, programme: Programme, multipliers: Floats, dose: Floats, notes: list[str]) -> Closest:
        """The objective and its bound are those of the last LP, without the margins of the goals."""
        fluence, solver = self.lbfgs.x, "interior"
        ends = len(self.rise_multipliers) + np.cumsum([0, *self.sizes])
        if self.solver.name == "highs":
            fluence, lower_bound = solve_highs(programme, fluence, self.solver.checkpoint)
            dose, solver = self.base.matrix.dose(fluence) + self.offset, "highs"
        else:
            excess, bounds = programme.excess(fluence), programme.bounds.copy()
            for goal, rows in zip(self.goals, starmap(slice, pairwise(ends)), strict=True):
                bounds[rows] += excess[rows].max(initial=0) if goal.excess <= 0 else goal.margin
            programme = replace(programme, bounds=bounds)
            lower_bound = programme.lower_bound(multipliers)
        self.programme = programme
        of_goals = np.zeros_like(multipliers)
        of_goals[ends[0] : ends[-1]] = multipliers[ends[0] : ends[-1]]
        impossible = any(goal.excess > 0 for goal in self.goals) and programme.proves_impossible(of_goals)
        none = np.empty(0, int)
        solution = Solution(
            fluence,
            dose,
            np.empty(0),
            programme.objective(fluence),
            lower_bound,
            impossible,
            none,
            none,
            np.empty(0),
            solver,
            self.solver.steps,
        )
        strays = {}
        for each in self.formulation.constraints:
            if each.goal.criterion.metric == "min":
                cold = each.tissue.voxels[dose[each.tissue.voxels] < each.bound - STRAY_SHORTFALL]
                if 0 < len(cold) <= STRAY_VOXELS:
                    strays[str(each.goal)] = cold
        return Closest(
            replace(self.base, means=()),
            solution,
            strays,
            tuple(notes),
            method="multipliers",
            resume=self.resume,
        )
