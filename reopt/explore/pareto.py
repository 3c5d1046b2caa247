"""A stored set of plans that trade one organ against another, and navigation among their blends.

The idea is Hamacher and Küfer's (2002). Ours weighs organs' mean doses. All plans solve one LP with different
costs, so a blend of them keeps its limits.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.kernels import one_blas_thread
from reopt.optimize.closest import Solver
from reopt.optimize.formulate import formulate
from reopt.planning import Case

EMPHASES = (3.0, 10.0)  # each organ's weight in its own plans; the others keep the protocol's
NEGLIGIBLE_GY = 0.01


@dataclass(frozen=True)
class ParetoSet:
    organs: tuple[str, ...]
    weights: Floats  # (plan, organ): the sparing that gave each plan
    means_gy: Floats  # (plan, organ), of the LP's fluence
    fluences: Floats  # (plan, beamlet)

    def navigate(
        self, now_gy: Mapping[str, float], organ: str, wanted_gy: float, locked: Collection[str]
    ) -> Floats:
        """The shares of the blend nearest the wish, with the least rise in the unlocked organs."""
        if (
            organ not in self.organs
            or set(now_gy) != set(self.organs)
            or not np.isfinite([wanted_gy, *now_gy.values()]).all()
        ):
            raise InputError(
                f"A wish names one of {', '.join(self.organs)}, with the present mean dose of each."
            )
        count, now = len(self.means_gy), np.array([now_gy[name] for name in self.organs])
        chosen = self.means_gy[:, self.organs.index(organ)]
        # After the shares come the miss of the wish, and the worst rise.
        rows, bounds = [np.r_[chosen, -1, 0], np.r_[-chosen, -1, 0]], [wanted_gy, -wanted_gy]
        for name, means, gy in zip(self.organs, self.means_gy.T, now, strict=True):
            if name != organ:
                rows.append(np.r_[means, 0, 0 if name in locked else -1])
                bounds.append(gy + 1e-6)
        cost = np.r_[1e-3 * self.means_gy.sum(axis=1), 1e4, 1]
        found = optimize.linprog(cost, rows, bounds, [np.r_[np.ones(count), 0, 0]], [1])
        if not found.success:
            raise InputError("No blend of the stored plans keeps those organs locked. Unlock one.")
        return found.x[:count]


def pareto_set(case: Case, solver: Solver) -> ParetoSet:
    protocol, patient = case.protocol, case.patient
    judged = [
        *protocol.objective.sparing,
        *(
            goal.structure
            for goal in protocol.goals
            if goal.criterion.metric == "mean" and goal.criterion.sign > 0
        ),
    ]
    organs = tuple(name for name in dict.fromkeys(judged) if name not in protocol.target_doses_gy)
    if len(organs) < 2:
        raise InputError(
            "A trade-off needs two organs or more. List them in the protocol's objective.sparing."
        )
    own = np.array([protocol.objective.sparing.get(name, 0.0) for name in organs])
    weights = np.array(
        [own, *(np.where(unit, emphasis, own) for emphasis in EMPHASES for unit in np.eye(len(organs)))]
    )
    with one_blas_thread():
        formulation = formulate(
            protocol, patient, case.setup.aimed_at(patient.target_mm, protocol.beams.beamlet_mm)
        )
        problem = formulation.problem(formulation.base.open_dose)
        rows = np.array([problem.matrix.mean_row(*patient.tissues[name].shares) for name in organs])
        fluences = np.array(
            [
                solver.solve(replace(problem, cost=each @ rows), case.warm_start.start).fluence
                for each in weights
            ]
        )
    means = fluences @ rows.T * protocol.dose_gy / 100
    kept: list[int] = []
    for index in np.argsort(means.sum(axis=1), kind="stable"):  # whatever dominates a plan comes before it
        if not any((means[other] <= means[index] + NEGLIGIBLE_GY).all() for other in kept):
            kept.append(index)
    return ParetoSet(organs, weights[sorted(kept)], means[sorted(kept)], fluences[sorted(kept)])
