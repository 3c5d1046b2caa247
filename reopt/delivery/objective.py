"""The one number that leaves and MU descend: the plan's costs, and its goals as aims."""

from collections.abc import Iterator

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.aims import EachVoxel, Quantile, Scalar, squared_excess
from reopt.delivery.effort import Effort
from reopt.delivery.followed import Followed
from reopt.delivery.outlook import Outlook
from reopt.delivery.stage import Stage
from reopt.optimize.closest import STRAY_PRICE, Closest
from reopt.optimize.costs import metal_row
from reopt.optimize.demands import Demand
from reopt.optimize.formulate import Formulation
from reopt.protocol.schema import Protocol

VOXEL_STIFFNESS, SCALAR_STIFFNESS = 400.0, 3.0  # the first is shared among as many voxels as the targets have
VOXEL_MARGIN = 0.35  # more for a min or a max, which one voxel can break, and which is cheap to keep
BY_PRIORITY = {1: 1.0, 2: 1.0, 3: 0.3}
WITHIN_REACH = 0.5  # a goal that the LP misses by no more is still aimed at: its choice of voxels is a guess
CONCEDED = 0.6  # beyond the LP's shortfall, for what a few segments cannot do
IDLE = 7.0  # a goal that is met by this much is left out of a round
SURFACE_CC, SURFACE_SLACK, SURFACE_STIFFNESS = 0.003, 0.5, 0.3  # all but this volume keep this near a floor
OWN_SIZE = 30.0  # a model's own objective is scaled to this, which is the size of the usual costs' slopes


class Objective:
    def __init__(
        self,
        stage: Stage,
        formulation: Formulation,
        optimum: Closest,
        protocol: Protocol,
        effort: Effort,
    ) -> None:
        self.stage, self.demands, self.percent = stage, formulation.demands, 100 / protocol.dose_gy
        self.spill, self.own, self.groups = formulation.costs.spill, optimum.own, stage.groups(effort.group)
        self.aims = [_aim(demand, formulation, optimum, effort.unmet_price) for demand in self.demands]
        self.conceded = np.array([_conceded(demand, optimum) for demand in self.demands])
        for aim in self.aims:
            aim.margin = effort.margin + VOXEL_MARGIN * isinstance(aim, EachVoxel)
        self.rows = {
            n: stage.matrix.mean_row(*d.tissue.shares).astype(np.float32)
            for n, d in enumerate(self.demands)
            if d.is_mean
        }
        self.always = [formulation.target_voxels, self.spill.voxels, *([self.own.voxels] if self.own else [])]
        self.active: list[EachVoxel | Quantile] = []
        self.surfaces: list[tuple[str, Quantile]] = []

        open_weight = len(stage.setup.beams)
        self.mu_price = formulation.costs.mu_price / open_weight * (0.1 if self.own else 1)
        self.row = np.zeros(np.prod(stage.shape), np.float32)
        if self.own:
            self.own_scale = OWN_SIZE / max(self.own.function(optimum.solution.dose[self.own.voxels])[0], 1.0)
        else:
            self.row += formulation.costs.organ_row(stage.matrix)
        if len(metal_mm := stage.setup.medium.metal_mm) and protocol.beams.avoid_metal:
            centre_mm = formulation.base.grid.centres_mm(formulation.target_voxels).mean(axis=0)
            self.row += metal_row(
                [view for *_, view in stage.views], stage.matrix.fields, metal_mm, centre_mm
            )
        most_mu = (protocol.delivery.max_mu_per_gy or np.inf) * protocol.dose_gy / protocol.fractions
        self.most_mu, most = most_mu, most_mu / stage.mu_per_unit
        self.mu_limit = Scalar(1, 2000 / min(most, 1e6) ** 2, most, margin=0.006 * min(most, 1e6))

    def hold_surfaces(self) -> None:
        """A floor binds voxels' centres, and another day's grid has others. So hold it between them too."""
        for demand, conceded in zip(self.demands, self.conceded, strict=True):
            tissue = demand.tissue
            is_floor = demand.sign < 0 and not (demand.is_mean or demand.share or conceded)
            if is_floor and tissue.samples_mm is not None and not self.own:
                share = min(SURFACE_CC / tissue.cc, 0.01)
                aim = Quantile(
                    -1, SURFACE_STIFFNESS, demand.bound - SURFACE_SLACK, tissue=tissue, share=share
                )
                self.surfaces.append((demand.goal.structure, aim))

    def around(self, outlook: Outlook, fluence: Floats) -> Floats:
        """Make it exact at this plan, and follow the voxels that matter near it. Returns their dose."""
        dose, card = outlook.dose, outlook.scorecard
        followed, self.active = np.zeros(len(dose), bool), []
        for aim, demand, score in zip(self.aims, self.demands, card.goals, strict=True):
            value = self.percent * score.dose_gy
            if isinstance(aim, EachVoxel | Quantile) and demand.sign * (
                value - demand.bound
            ) > -IDLE - 5 * getattr(aim, "shifted", 0):
                followed[aim.follow(dose, value)] = True
                self.active.append(aim)
        for name, aim in self.surfaces:
            dvh = card.dvhs[name]
            followed[aim.follow(dose, self.percent * dvh.dose_at((1 - aim.share) * dvh.cc))] = True
            self.active.append(aim)
        for voxels in self.always:
            followed[voxels] = True
        self.followed, true = (
            Followed(self.stage.matrix, followed, self.groups),
            dose if outlook.delivered else None,
        )
        own_dose, places = self.followed.anchor(fluence, true), self.followed.places
        self.offsets = {
            n: self.percent * card.goals[n].dose_gy - float(row @ fluence) if outlook.delivered else 0.0
            for n, row in self.rows.items()
        }
        for aim in self.active:
            aim.bind(places, dose[self.followed.voxels])
        self.own_places = places[self.own.voxels] if self.own else np.empty(0, int)
        self.curve = (
            places[self.spill.voxels],
            1,
            self.spill.allowed.astype(np.float32),
            self.spill.prices.astype(np.float32),
        )
        self.everywhere = np.zeros(len(dose), np.float32)
        return own_dose

    def __call__(self, fluence: Floats, weight: float) -> tuple[float, Floats, float]:
        """With its slopes by the fluence and by the total weight."""
        dose = self.followed.dose(fluence)
        pull = np.zeros(len(dose), np.float32)
        total = self._costs(dose, fluence, weight, pull) + sum(aim.add(dose, pull) for aim in self.active)
        slope = self.followed.slope(pull) + self.row
        for aim, row, value in self._means(fluence):
            cost, by_mean = aim.cost(value)
            total, slope = total + cost, slope + np.float32(by_mean) * row
        cost, by_weight = self.mu_limit.cost(weight)
        return total + cost, slope, self.mu_price + by_weight

    def anchor(self, fluence: Floats) -> Floats:
        """Make it exact again, for less than `around` costs. Returns the dose of the followed voxels."""
        self.everywhere[self.followed.voxels] = dose = self.followed.anchor(fluence)
        for aim in self.active:
            if isinstance(aim, Quantile):
                aim.anchor(self.everywhere, self.followed.places, dose)
        return dose

    def raise_prices(self, dose: Floats, fluence: Floats, weight: float, up_to_priority: int) -> None:
        rising = [id(a) for a, d in zip(self.aims, self.demands, strict=True) if d.priority <= up_to_priority]
        for aim in self.active:
            if id(aim) in rising:
                aim.shift(dose)
        for _, surface in self.surfaces:
            surface.shift(dose)
        for mean, _, value in self._means(fluence):
            if id(mean) in rising:
                mean.shift_to(value)
        self.mu_limit.shift_to(weight)

    def excess(self, outlook: Outlook) -> Floats:
        """By goal, how far it is missed beyond what the LP had to concede."""
        excess = np.zeros(len(self.aims))
        for n, (aim, score) in enumerate(zip(self.aims, outlook.scorecard.goals, strict=True)):
            if score.met:
                continue
            if isinstance(aim, EachVoxel):
                excess[n] = np.max(aim.sign * (outlook.dose[aim.voxels] - aim.bounds), initial=0)
            else:
                excess[n] = max(aim.sign * (self.percent * score.dose_gy - aim.bound), 0)
            excess[n] += 1e-6 * (not self.conceded[n] and not isinstance(aim, EachVoxel))
        return excess

    def stiffen_voxels(self, factor: float) -> None:
        """Within a round."""
        for aim in self.active:
            if isinstance(aim, EachVoxel):
                aim.stiffen(factor)
                aim.aim()

    def press(self, excess: Floats, factor: float) -> None:
        """Harder on what is missed."""
        for aim, missed in zip(self.aims, excess > 0, strict=True):
            if missed:
                aim.stiffen(factor)
                aim.margin += 0.05

    def _costs(self, dose: Floats, fluence: Floats, weight: float, pull: Floats) -> float:
        if self.own:
            value, slope = self.own.function(dose[self.own_places].astype(float))
            pull[self.own_places] += self.own_scale * slope
            value *= self.own_scale
        else:
            value = squared_excess(dose, *self.curve, pull)
        return value + float(self.row @ fluence) + self.mu_price * weight

    def _means(self, fluence: Floats) -> Iterator[tuple[Scalar, Floats, float]]:
        for n, row in self.rows.items():
            aim = self.aims[n]
            assert isinstance(aim, Scalar)
            yield aim, row, float(row @ fluence) + self.offsets[n]


def _slacks(demand: Demand, optimum: Closest) -> Iterator[tuple[Integers | None, float, float]]:
    """For each part of the goal in the LP: its voxels unless it is a mean, its price, and its shortfall."""
    for limit, shortfall in zip(
        optimum.problem.all_limits, optimum.solution.shortfalls.tolist(), strict=True
    ):
        if limit.name == str(demand.goal):
            yield (
                getattr(limit, "voxels", None),
                limit.price,
                (shortfall + CONCEDED) * (shortfall > WITHIN_REACH),
            )


def _conceded(demand: Demand, optimum: Closest) -> float:
    """Of a dose-volume goal, by what the LP's dose really reaches."""
    most = max((slack for _, _, slack in _slacks(demand, optimum)), default=0.0)
    if most and demand.exempt and len(demand.tissue.voxels) > demand.exempt:
        signed = demand.sign * optimum.solution.dose[demand.tissue.voxels]
        reached = (
            float(np.partition(signed, -demand.exempt - 1)[-demand.exempt - 1]) - demand.sign * demand.bound
        )
        return (reached + CONCEDED) * (reached > WITHIN_REACH)
    return most


def _aim(
    demand: Demand, formulation: Formulation, optimum: Closest, unmet_price: float
) -> EachVoxel | Scalar:
    """Of a goal that the LP relaxed, what it reached, without the voxels that it gave up."""
    sign, tissue, weight = demand.sign, demand.tissue, BY_PRIORITY[demand.priority]
    if demand.is_mean or demand.share > 0:
        conceded = _conceded(demand, optimum)
        price = unmet_price * bool(conceded and not optimum.own)
        terms = sign, weight * SCALAR_STIFFNESS, demand.bound + sign * conceded, 0.0, 0.0, demand.bound, price
        return (
            Scalar(*terms)
            if demand.is_mean
            else Quantile(*terms, tissue=tissue, share=min(demand.share, 0.9999))
        )
    voxels, base = tissue.voxels, formulation.base
    if sign > 0:  # the body is large, and most of it can reach no ceiling
        voxels = voxels[base.open_dose[voxels] > demand.bound / (2 * base.w_max)]
    bounds, kept = np.full(len(voxels), demand.bound, np.float32), np.ones(len(voxels), bool)
    for part, price, slack in _slacks(demand, optimum):
        if slack and part is not None:
            within = np.isin(voxels, part)
            bounds[within] += sign * slack
            kept[within] = price > STRAY_PRICE
    return EachVoxel(
        sign, weight * VOXEL_STIFFNESS / len(formulation.target_voxels), voxels[kept], bounds[kept]
    )
