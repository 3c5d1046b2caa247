"""Smooth models, by L-BFGS-B, with an augmented Lagrangian for their constraints (Powell 1969).

They see every voxel of the targets and organs, and of the normal tissue that open fields make hot. Of the
rest of the irradiated tissue they see one voxel in eight.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import optimize, special

from reopt.arrays import Floats, Integers, thinned
from reopt.fluence.models.task import Found, Task
from reopt.fluence.problem import VoxelLimit
from reopt.objective.constraints import Constraint
from reopt.objective.objective import ModelObjective

IRRADIATED, HOT, EVERY = 5.0, 60.0, 8  # % of the prescription under open fields, and the thinning
TARGET_WEIGHT = 100.0  # in least squares, where organs are asked for no dose at all
RAMPS = (40.0, 15.0, 5.0, 2.0, 1.0, 1.0)  # % of the prescription: a gentle ramp finds the way for a steep one
ROUNDS, STEPS = 6, 250

# Both take the dose of the sample. A constraint gives values that must not pass 0, and their chain rule.
Function = Callable[[Floats], tuple[float, Floats]]
Rule = Callable[[Floats], tuple[Floats, Callable[[Floats], tuple[Integers, Floats]]]]


def least_squares(task: Task) -> Found:
    """Shepard et al. (1999): the sum of each region's weight mean((dose - prescribed)^2).

    Outside the targets, the prescribed dose is 0.
    """
    sample = Sample(task)
    regions = [
        (voxels, dose, task.weight(name, TARGET_WEIGHT)) for name, (voxels, dose) in task.targets.items()
    ]
    regions += [
        (voxels, 0.0, task.weight(name)) for name, voxels in (task.organs | {"body": task.normal}).items()
    ]
    return sample.minimize(sample.squares(regions), [[]], steps=ROUNDS * STEPS)


def dose_volume_ramp(task: Task) -> Found:
    """Shepard et al. (1999): the targets' mean squared deviation, under the goals on other tissue.

    A volume above a dose is counted by the ramp (1 + erf) / 2. That is not convex, so the minimum is local.
    """
    sample = Sample(task)
    constraints = [d for d in task.formulation.constraints if task.kind_of(d.goal.structure) != "target"]
    regions = [(voxels, dose, task.weight(name)) for name, (voxels, dose) in task.targets.items()]
    rounds = [[sample.rule(constraint, width) for constraint in constraints] for width in RAMPS]
    return sample.minimize(sample.squares(regions), rounds)


def hard_bounds(task: Task) -> Found:
    """Acosta et al. (2008): mandatory goals are bounds, and the others' squared excess is minimized."""
    sample, hard, soft = Sample(task), list[Rule](), list[Rule]()
    for constraint, limit in task.formulation.limits(task.goals.open_dose):
        rule = sample.each(limit) if isinstance(limit, VoxelLimit) else sample.rule(constraint, 0)
        (hard if constraint.goal.mandatory else soft).append(rule)

    return sample.minimize(
        lambda dose: _penalized(soft, [0.0] * len(soft), 2.0, dose), [hard] * ROUNDS, rho=10.0
    )


class Sample:
    def __init__(self, task: Task) -> None:
        self.task, open_dose = task, task.goals.open_dose
        normal = task.normal[open_dose[task.normal] > IRRADIATED]
        cool = open_dose[normal] < HOT if task.goals.grid.shape[0] > 1 else np.zeros(len(normal), bool)
        self.counts = np.zeros(len(open_dose), np.uint8)  # how many voxels each stands for
        self.counts[np.concatenate([task.patient.target_voxels, *task.organs.values(), normal[~cool]])] = 1
        self.counts[thinned(normal[cool], 1 / EVERY)] = EVERY

    @cached_property
    def voxels(self) -> Integers:
        return np.flatnonzero(self.counts)

    def of(self, voxels: Integers) -> tuple[Integers, Floats]:
        """The places of those that are in the sample, and their counts."""
        seen = voxels[self.counts[voxels] > 0]
        return self.voxels.searchsorted(seen), self.counts[seen].astype(float)

    def squares(self, regions: Sequence[tuple[Integers, float, float]]) -> Function:
        """Each region is its voxels, their prescribed dose and its weight."""
        weights, prescribed = np.zeros((2, len(self.voxels)))
        for voxels, dose, weight in regions:
            places, counts = self.of(voxels)
            weights[places] += weight * counts / counts.sum()
            prescribed[places] = dose
        return lambda dose: (float(weights @ (dose - prescribed) ** 2), 2 * weights * (dose - prescribed))

    def each(self, limit: VoxelLimit) -> Rule:
        places, _ = self.of(limit.voxels)
        return lambda dose: (limit.sign * (dose[places] - limit.bound), lambda by: (places, limit.sign * by))

    def rule(self, constraint: Constraint, width: float) -> Rule:
        """A mean is in % of the prescription, and a volume in % of the structure's voxels in the sample."""
        sign, bound, (places, counts) = constraint.sign, constraint.bound, self.of(constraint.tissue.voxels)
        if constraint.is_mean:
            shares = counts / len(constraint.tissue.voxels)
            return lambda dose: (
                sign * (dose[places] @ shares[:, None] - bound),
                lambda by: (places, sign * by * shares),
            )
        if not constraint.exempt:
            return self.each(VoxelLimit("", sign, bound, 0, constraint.tissue.voxels))
        unit = 100 / min(max(counts.sum(), 1), 5 * constraint.exempt)

        def ramp(dose: Floats) -> tuple[Floats, Callable[[Floats], tuple[Integers, Floats]]]:
            past = sign * (dose[places] - bound) / width
            volume = counts @ (1 + special.erf(past)) / 2
            gradient = unit * sign * counts * np.exp(-(past**2)) / (width * np.sqrt(np.pi))
            return np.array([unit * (volume - constraint.exempt)]), lambda by: (places, by * gradient)

        return ramp

    def minimize(
        self,
        objective: Function,
        rounds: Sequence[Sequence[Rule]],
        rho: float = 0.1,
        steps: int = STEPS,
    ) -> Found:
        task, matrix = self.task, self.task.goals.matrix.restrict(self.voxels)
        fluence, taken = np.ones(task.goals.variation.beamlets), 0
        multipliers: list[Floats | float] = [0.0] * len(rounds[0])

        def lagrangian(fluence: Floats, rules: Sequence[Rule], rho: float) -> tuple[float, Floats]:
            task.solver.checkpoint()
            dose = matrix.dose(fluence).astype(float)
            (value, gradient), (penalty, by_rules) = (
                objective(dose),
                _penalized(rules, multipliers, rho, dose),
            )
            live = np.flatnonzero(gradient + by_rules)
            return value + penalty, matrix.mean_row(live, (gradient + by_rules)[live])

        for rules in rounds:
            found = optimize.minimize(
                lagrangian,
                fluence,
                (rules, rho),
                method="L-BFGS-B",
                jac=True,
                bounds=optimize.Bounds(0, task.goals.w_max),
                options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-8},
            )
            fluence, taken, dose = found.x, taken + found.nit, matrix.dose(found.x).astype(float)
            multipliers = [
                np.maximum(m + rho * rule(dose)[0], 0) for rule, m in zip(rules, multipliers, strict=True)
            ]
            rho *= 2
        task.solver.steps += taken
        return Found(
            fluence, objective(dose)[0], 0.0, "smooth", taken, ModelObjective(self.voxels, objective)
        )


def _penalized(
    rules: Sequence[Rule], multipliers: Sequence[Floats | float], rho: float, dose: Floats
) -> tuple[float, Floats]:
    total, gradient = 0.0, np.zeros(len(dose))
    for rule, multiplier in zip(rules, multipliers, strict=True):
        values, chain = rule(dose)
        updated = np.maximum(multiplier + rho * values, 0)
        places, by_rules = chain(updated)
        total += float(updated @ updated) / (2 * rho)
        gradient[places] += by_rules
    return total, gradient
