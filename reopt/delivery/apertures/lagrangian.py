"""The objective plus a term for each constraint, as a function of the fluence and its total weight."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures.dose_volume import DoseVolumeTerm
from reopt.delivery.apertures.sample import Sample
from reopt.delivery.apertures.settings import Settings
from reopt.delivery.apertures.shortfall import ShortfallTerm
from reopt.delivery.apertures.terms import (
    Gradient,
    Iterate,
    MeanTerm,
    MonitorUnitTerm,
    Term,
    VoxelTerm,
    squared_excess,
)
from reopt.delivery.apertures.uniform_dose import UniformDoseTerm
from reopt.delivery.sequencing import Estimate
from reopt.delivery.technique import ApertureTechnique
from reopt.dose.coarse import coarsened
from reopt.evaluate.dvh import Dvh
from reopt.fluence.closest import Closest
from reopt.fluence.l1.goals import GoalRows, price_of
from reopt.objective.constraints import Constraint
from reopt.objective.objective import Objective

LOWEST_PRIORITY = 4  # the protocol's are 1 to 3
VOXEL_PENALTY, SCALAR_PENALTY = (
    400.0,
    3.0,
)  # at first. The voxels' is shared among as many as the targets have
PENALTY_BY_PRIORITY = {1: 1.0, 2: 1.0, 3: 0.3, 4: 0.15}
WITHIN_REACH = 1.0  # a goal that the LP misses by no more is kept: the others' margins take that much
RELAXATION = 0.6  # beyond the LP's shortfall, for what a few segments cannot do
FEWER_VARIABLES = 4.0  # times its price, the leaves pay for a goal that the LP could meet
COLD = 0.05  # of a maximum: where the LP gives less, no field reaches
SURFACE_CC, SURFACE_SLACK = 0.003, 0.5  # all but this volume keeps this near a minimum dose
MODEL_SIZE = 30.0  # a model's own objective is scaled to this, which is about the size of ours


@dataclass(frozen=True)
class Violations:
    """The terms that a plan violates, each with its excess. False if there are none."""

    terms: dict[Term, float]

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def highest_priority(self) -> int:
        return min(term.priority for term in self.terms)

    @property
    def by_priority(self) -> list[float]:
        """Closer plans sort first: by the mandatory goals, then by each priority, and last by their MU."""
        ranks = [0 if term.mandatory else term.priority for term in self.terms]
        return np.bincount(ranks, list(self.terms.values()), LOWEST_PRIORITY + 1).tolist()


class Lagrangian:
    """A goal that the LP found impossible becomes a cost, or is relaxed to what the LP reached."""

    def __init__(
        self, objective: Objective, optimum: Closest, technique: ApertureTechnique, settings: Settings
    ) -> None:
        self.objective, self.model, self.technique, self.settings = (
            objective,
            optimum.own,
            technique,
            settings,
        )
        self.goals = [self._term(constraint, optimum) for constraint in objective.constraints]
        self.surfaces = list(self._surfaces()) if settings.between_voxels and not self.model else []
        self.monitor_units = MonitorUnitTerm(objective.max_mu, technique.mu_per_unit, LOWEST_PRIORITY)

        matrix, views = technique.matrix, [view.beam for view in technique.views]
        self.coarse = coarsened(matrix, technique.view_groups(settings.views_merged))
        self.mu_weight = objective.mu_weight / len(technique.setup.beams) * (0.1 if self.model else 1)
        self.linear = np.zeros(np.prod(technique.shape), np.float32)
        self.linear += objective.metal_row(matrix, views) + (0 if self.model else objective.organ_row(matrix))
        if self.model:
            size = self.model.function(optimum.solution.dose[self.model.voxels])[0]
            self.model_scale = MODEL_SIZE / max(size, 1.0)

    def __call__(self, fluence: Floats, weight: float) -> tuple[float, Floats, float]:
        """Its value, and its gradients by the fluence and by the total weight."""
        at = Iterate(fluence, weight, self.sample.dose(fluence))
        gradient = Gradient(self.linear.copy(), self.mu_weight, np.zeros(len(at.dose), np.float32))
        value = (
            float(self.linear @ fluence) + self.mu_weight * weight + self._nonlinear(at.dose, gradient.dose)
        )
        value += sum(term.evaluate(at, gradient) for term in self.active)
        return value, gradient.fluence + self.sample.gradient(gradient.dose), gradient.weight

    def sample_near(self, near: Estimate, fluence: Floats, weight: float) -> None:
        """Choose the terms and the voxels that matter near a plan, which has this fluence."""
        chosen, overdose = self.objective.sampled.copy(), self.objective.overdose
        terms = *self.goals, *self.surfaces, self.monitor_units
        self.active = [term for term in terms if term.select(near, chosen)]
        if self.model:
            chosen[self.model.voxels] = True
        self.sample = Sample(self.technique.matrix, self.coarse, chosen, fluence, near)
        self.iterate = Iterate(fluence, weight, self.sample.corrected_dose)
        for term in self.active:
            term.bind(self.sample, near, self.iterate)
        self.places = self.sample.places[(self.model or overdose).voxels]
        self.allowed, self.weights = overdose.allowed.astype(np.float32), overdose.weights.astype(np.float32)

    def correct(self, fluence: Floats, weight: float) -> None:
        """Move to a new iterate, and correct the coarse dose there."""
        self.sample.correct(fluence)
        self.iterate = Iterate(fluence, weight, self.sample.corrected_dose)
        for term in self.active:
            term.correct(self.sample, self.iterate)

    def is_feasible(self, priority: int) -> bool:
        """At the iterate, as far as the sample shows."""
        held = (term for term in self.active if term.priority <= priority and term not in self.surfaces)
        return all(term.has_given_way or term.sampled_excess(self.iterate) <= 0 for term in held)

    def update_multipliers(self, priority: int) -> None:
        for term in self.active:
            if term.priority <= priority or term is self.monitor_units:
                term.update_multiplier(self.iterate)

    def violations(self, plan: Estimate) -> Violations:
        met = [*(score.met for score in plan.scorecard.optimized), *map(plan.meets, self.objective.unscored)]
        missed = (
            term
            for term, constraint, holds in zip(self.goals, self.objective.constraints, met, strict=True)
            if not (holds or (constraint.is_cropped and plan.meets(constraint)))
        )
        excess = {term: term.excess(plan) for term in missed if not term.has_given_way}
        excess[self.monitor_units] = self.monitor_units.excess(plan)
        return Violations({term: amount for term, amount in excess.items() if amount > 0})

    def increase_penalties(self, violations: Violations, priority: int) -> None:
        for term in violations.terms:
            if term.priority <= priority and term is not self.monitor_units:
                term.increase_penalty(self.settings.penalty_growth)
                term.margin += self.settings.margin_growth

    def _nonlinear(self, dose: Floats, gradient: Floats) -> float:
        if not self.model:
            return squared_excess(dose, self.places, 1, self.allowed, self.weights, gradient)
        value, own = self.model.function(dose[self.places].astype(float))
        gradient[self.places] += self.model_scale * own
        return self.model_scale * value

    def _term(self, constraint: Constraint, optimum: Closest) -> Term:
        factor, margin = PENALTY_BY_PRIORITY[constraint.priority], self.settings.margin
        voxels, targets = _held_voxels(constraint, optimum), len(self.objective.target_voxels)
        goals = optimum.scorecard.goals if optimum.scorecard else ()
        is_met = any(score.met and score.goal == constraint.goal for score in goals)
        shortfall = 0.0 if is_met else _shortfall(constraint, voxels, optimum.solution.dose)
        relaxed = shortfall + RELAXATION if shortfall > WITHIN_REACH else 0.0
        each_voxel = not (constraint.is_mean or constraint.share)
        if relaxed and not self.model and (constraint.counts_volume or each_voxel):
            return ShortfallTerm(GoalRows(constraint, self.objective, self.technique.matrix))
        if each_voxel:
            bounds = np.full(len(voxels), constraint.bound + constraint.sign * relaxed, np.float32)
            return VoxelTerm(
                constraint,
                factor * VOXEL_PENALTY / targets,
                margin + self.settings.voxel_margin,
                voxels,
                bounds,
            )
        price = price_of(constraint) * (1 if relaxed else FEWER_VARIABLES)
        if constraint.uniform:
            return UniformDoseTerm(constraint, factor * SCALAR_PENALTY, margin, relaxed, price)
        if constraint.is_mean:
            row = self.technique.matrix.mean_row(*constraint.tissue.shares).astype(np.float32)
            return MeanTerm(constraint, factor * SCALAR_PENALTY, margin, relaxed, price, row)
        return DoseVolumeTerm(constraint, factor * SCALAR_PENALTY, margin, relaxed, price)

    def _surfaces(self) -> Iterator[Term]:
        """A minimum binds the voxels' centres, and another day's grid has others."""
        for term in self.goals:
            if (
                isinstance(term, VoxelTerm)
                and term.sign < 0
                and len(term.voxels) == len(term.constraint.tissue.voxels)
            ):
                tissue, bound = term.constraint.tissue, term.constraint.bound - SURFACE_SLACK
                if tissue.samples_mm is not None:
                    surface = Constraint(
                        term.constraint.goal, tissue, bound, min(SURFACE_CC / tissue.cc, 0.01)
                    )
                    own = DoseVolumeTerm(surface, PENALTY_BY_PRIORITY[LOWEST_PRIORITY] * SCALAR_PENALTY, 0.0)
                    own.priority = LOWEST_PRIORITY
                    yield own


def _held_voxels(constraint: Constraint, optimum: Closest) -> Integers:
    """Without those that the LP gave up, and those of a large structure that can reach no maximum."""
    voxels = constraint.tissue.voxels
    if constraint.goal.criterion.metric == "max":
        voxels = voxels[optimum.solution.dose[voxels] > COLD * constraint.bound]
    strays = optimum.strays.get(str(constraint.goal))
    return voxels if strays is None else np.setdiff1d(voxels, strays)


def _shortfall(constraint: Constraint, voxels: Integers, dose: Floats) -> float:
    tissue = constraint.tissue
    if constraint.is_mean:
        return constraint.sign * (constraint.mean(dose)[0] - constraint.bound)
    if not constraint.share:
        return float(np.max(constraint.sign * (dose[voxels] - constraint.bound), initial=0))
    # An LP holds the goal either on the voxels or between them, and may miss it by the other count.
    hottest = 100 * (constraint.share if constraint.sign > 0 else 1 - constraint.share)
    values = Dvh.of(tissue, dose).dose_at_percent(hottest), float(np.percentile(dose[voxels], 100 - hottest))
    return min(constraint.sign * (value - constraint.bound) for value in values)
