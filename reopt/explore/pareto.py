"""A stored set of plans that trade one organ against another, and navigation among their blends.

The idea is Hamacher and Küfer's (2002), and under their model the criteria are theirs: each structure's worst
deviation from its goals. Under any other, they are the organs' mean doses in the l1 programme. Each plan
weighs one criterion more, or less, than the protocol does.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from reopt.arrays import Floats
from reopt.case import Case
from reopt.errors import InputError
from reopt.fluence.closest import Solver
from reopt.fluence.focus import focused
from reopt.fluence.formulate import PRICES
from reopt.fluence.models.deviations import weights_of, worst_deviation
from reopt.fluence.models.task import Task
from reopt.kernels import one_blas_thread
from reopt.optimization import fluence_task
from reopt.protocol.schema import Protocol

EMPHASES = (3.0, 10.0, 0.1)  # on a criterion in its own plans; the others keep the protocol's weight
NEGLIGIBLE_GY = 0.01
MEANS, DEVIATIONS = "mean dose", "worst deviation"


@dataclass(frozen=True)
class ParetoSet:
    measure: str  # "mean dose" or "worst deviation"
    organs: tuple[str, ...]
    weights: Floats  # (plan, organ): those that gave each plan
    values_gy: Floats  # (plan, organ), of the LP's fluence
    fluences: Floats  # (plan, beamlet)

    @property
    def first(self) -> Floats:
        """The shares of the protocol's own plan, unless another dominates it."""
        return np.eye(len(self.values_gy))[0]

    def at(self, shares: Floats) -> dict[str, float]:
        """Exact for means. A blend's deviation is at most this, but for dose-volume goals."""
        return dict(zip(self.organs, (shares @ self.values_gy).tolist(), strict=True))

    def described(self, shares: Floats) -> dict[str, Any]:
        plain = {"measure": self.measure, "organs": self.organs, "values_gy": self.values_gy.tolist()}
        return plain | {"shares": shares.tolist(), "now_gy": self.at(shares)}

    def weighed(self, protocol: Protocol, shares: Floats) -> Protocol:
        """The protocol whose optimum is near a blend, so that later days keep its trade-off."""
        return _weighed(
            protocol,
            self.measure,
            dict(zip(self.organs, (shares @ self.weights).round(4).tolist(), strict=True)),
        )

    def navigate(
        self, now_gy: Mapping[str, float], organ: str, wanted_gy: float, locked: Collection[str]
    ) -> Floats:
        """The shares of the blend nearest the wish, with the least rise in the unlocked organs."""
        if (
            organ not in self.organs
            or set(now_gy) != set(self.organs)
            or not set(locked) <= set(self.organs)
            or not np.isfinite([wanted_gy, *now_gy.values()]).all()
        ):
            raise InputError(
                f"A wish and its locks name organs among {', '.join(self.organs)}, and its doses are numbers."
            )
        count, now = len(self.values_gy), np.array([now_gy[name] for name in self.organs])
        chosen = self.values_gy[:, self.organs.index(organ)]
        # After the shares come the miss of the wish, and the worst rise.
        rows, bounds = [np.r_[chosen, -1, 0], np.r_[-chosen, -1, 0]], [wanted_gy, -wanted_gy]
        for name, means, gy in zip(self.organs, self.values_gy.T, now, strict=True):
            if name != organ:
                rows.append(np.r_[means, 0, 0 if name in locked else -1])
                bounds.append(gy + 1e-6)
        cost = np.r_[1e-3 * self.values_gy.sum(axis=1), 1e4, 1]
        found = optimize.linprog(cost, rows, bounds, [np.r_[np.ones(count), 0, 0]], [1])
        if not found.success:
            raise InputError("No blend of the stored plans keeps those organs locked. Unlock one.")
        return found.x[:count]


def pareto_set(case: Case, solver: Solver) -> ParetoSet:
    protocol, patient = case.protocol, case.patient
    with one_blas_thread():
        task, _ = fluence_task(protocol, focused(case.setup, patient, protocol), None, solver)
        measure = DEVIATIONS if protocol.objective.model == "worst-deviation" else MEANS
        own = weights_of(task) if measure == DEVIATIONS else _sparing(protocol)
        if len(own) < 2:
            raise InputError(
                "A trade-off needs two organs or more. List them in the protocol's objective.sparing."
            )
        trials = [
            own,
            *(own | {name: by * max(weight, 1)} for by in EMPHASES for name, weight in own.items()),
        ]
        solve = _deviations if measure == DEVIATIONS else _means
        fluences, percent = map(np.array, zip(*(solve(task, each) for each in trials), strict=True))
    values, kept = percent * protocol.dose_gy / 100, list[int]()
    for index in np.argsort(values.sum(axis=1), kind="stable"):  # whatever dominates a plan comes before it
        if not any((values[other] <= values[index] + NEGLIGIBLE_GY).all() for other in kept):
            kept.append(index)
    weights = np.array([list(each.values()) for each in trials])
    return ParetoSet(measure, tuple(own), weights[sorted(kept)], values[sorted(kept)], fluences[sorted(kept)])


def _sparing(protocol: Protocol) -> dict[str, float]:
    limited = [
        goal.structure
        for goal in protocol.optimized_goals
        if goal.criterion.metric == "mean" and goal.criterion.sign > 0
    ]
    organs = [name for name in (*protocol.sparing, *limited) if name not in protocol.target_doses_gy]
    return {name: protocol.sparing.get(name, 0.0) for name in organs}


def _weighed(protocol: Protocol, measure: str, weights: Mapping[str, float]) -> Protocol:
    if measure == DEVIATIONS:
        objective: dict[str, Any] = {
            "weights": {name: min(weight, 10_000) for name, weight in weights.items()}
        }
    else:
        objective = {"model": "l1", "sparing": {name: min(weight, 200) for name, weight in weights.items()}}
    return protocol.changed({"objective": objective}, "The trade-off")


def _means(task: Task, weights: Mapping[str, float]) -> tuple[Floats, Floats]:
    rows = np.array([task.goals.matrix.mean_row(*task.patient.tissues[name].shares) for name in weights])
    formulation = task.formulation
    cost = formulation.scale * (
        list(weights.values()) @ rows + formulation.objective.fall_off_row(task.goals.matrix)
    )
    dearer = task.goals.dearer(
        max(formulation.scale * max(weights.values()) / 6, 1) * PRICES[1] / formulation.prices[1]
    )
    fluence = task.solve(replace(dearer, cost=cost), variation=1).fluence
    return fluence, rows @ fluence


def _deviations(task: Task, weights: Mapping[str, float]) -> tuple[Floats, Floats]:
    solution = worst_deviation(replace(task, protocol=_weighed(task.protocol, DEVIATIONS, weights)))
    pairs = task.formulation.limits(solution.dose)
    pooled = task.goals.with_limits(
        [replace(limit, pool=constraint.goal.structure) for constraint, limit in pairs]
    )
    pools, slacks = (
        [k.pool for k in pooled.limits] + [k.pool for k in pooled.means],
        pooled.shortfalls(solution.fluence, solution.dose),
    )
    return solution.fluence, np.array([slacks[pools.index(name)] for name in weights])
