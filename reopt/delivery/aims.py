"""What each round of refinement aims for, so that the real histograms end up inside the goals."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Mask
from reopt.delivery.penalty import MeanAim, VoxelAim, on_samples
from reopt.dose.matrix import DoseMatrix
from reopt.evaluate.scorecard import Scorecard
from reopt.optimize.closest import STRAY_PRICE, Closest
from reopt.optimize.demands import Demand
from reopt.optimize.problem import TOLERANCE
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

MARGIN = 0.3  # % of the prescription: a squared penalty never quite reaches its aim
TAIL = 0.08  # of a structure
WEIGHTS = {1: 2.0, 2: 1.0, 3: 0.5}
MEAN_WEIGHT = 25.0  # a mean is one row, where other goals have dozens at their bound
RANGE_WEIGHT = 0.1
SPARING_LEEWAY = 1.0  # % of the prescription that segments may add to the LP's organ means at no cost


@dataclass(frozen=True)
class Standing:
    """How each goal fares beside the LP's optimum."""

    excess: Floats  # by how much it is further from holding; zero if it is not
    hopeless: Mask  # the LP could not meet it either
    ranks: Integers  # 0 for a mandatory goal, else its priority
    astray: float  # how far the dose leaves the ranges of a model's fluence

    @property
    def attainable(self) -> Mask:
        """The goals that are missed, and need not be."""
        return (self.excess > 0) & ~self.hopeless

    @property
    def key(self) -> tuple[float, ...]:
        """Closer plans sort first."""
        return (
            *np.bincount(self.ranks, self.excess * ~self.hopeless, 4),
            float(self.excess @ self.hopeless) + self.astray,
        )


class Aims:
    """Where the LP had to relax a goal, the aim is what the LP reached."""

    def __init__(
        self,
        demands: list[Demand],
        optimum: Closest,
        matrix: DoseMatrix,
        patient: Patient,
        protocol: Protocol,
    ) -> None:
        self.demands, self.percent = demands, 100 / protocol.dose_gy
        self.weights = np.array([WEIGHTS[demand.priority] for demand in demands])
        self.ranks = np.array([0 if demand.goal.mandatory else demand.priority for demand in demands])
        self.margins = np.full(len(demands), MARGIN)
        self.ranges = [
            VoxelAim(k.sign, k.bound + k.sign * MARGIN, RANGE_WEIGHT, k.voxels, 0) for k in optimum.ranges
        ]
        problem, solution, sparing = optimum.problem, optimum.solution, protocol.objective.sparing
        self.slacks = np.where(solution.shortfalls > 10 * TOLERANCE, solution.shortfalls + 2 * MARGIN, 0)
        names = np.array([limit.name for limit in problem.limits] + [mean.name for mean in problem.means])
        self.allowed = np.array([self.slacks[names == str(d.goal)].max(initial=0) for d in demands])

        # Voxels that the LP relaxed or gave up are set apart from the rest of their goal.
        self.voxels, self.relaxed = [], []
        for demand in demands:
            voxels = demand.tissue.voxels
            if demand.sign > 0:  # the body is large, and most of it can reach no ceiling
                voxels = voxels[problem.open_dose[voxels] > demand.bound / (2 * problem.w_max)]
            parts = zip(problem.limits, self.slacks, strict=False)
            apart = [(k, slack) for k, slack in parts if k.name == str(demand.goal) and slack]
            if not demand.exempt:
                for limit, _ in apart:
                    voxels = voxels[~np.isin(voxels, limit.voxels)]
            self.voxels.append(voxels)
            self.relaxed.append([(k.voxels, slack) for k, slack in apart if k.price > STRAY_PRICE])

        averaged = {demand.goal.structure for demand in demands if demand.is_mean} | {*sparing}
        self.rows = {name: matrix.mean_row(*patient.tissues[name].shares) for name in averaged}
        self.sparing = []
        if total := sum(sparing.values()):
            row = np.sum([weight / total * self.rows[name] for name, weight in sparing.items()], axis=0)
            self.sparing = [
                MeanAim(1, float(problem.cost @ solution.fluence) / total + SPARING_LEEWAY, 0.5, row)
            ]

    def standing(self, dose_gy: Floats, card: Scorecard) -> Standing:
        excess = np.empty(len(self.demands))
        for index, (demand, score) in enumerate(zip(self.demands, card.goals, strict=True)):
            if self.allowed[index] and not (demand.is_mean or demand.exempt):
                parts = [(self.voxels[index], 0), *self.relaxed[index]]
                past = [
                    demand.sign * (self.percent * dose_gy[v] - demand.bound) - slack for v, slack in parts
                ]
                excess[index] = np.concatenate(past).max(initial=0)
            else:
                past = demand.sign * (self.percent * score.dose_gy - demand.bound) - self.allowed[index]
                excess[index] = 0 if score.met else max(past, 0 if self.allowed[index] else 1e-6)
        settled = np.array(
            [
                bool(parts) or (d.is_mean or d.exempt > 0)
                for d, parts in zip(self.demands, self.relaxed, strict=True)
            ]
        )
        astray = sum(
            np.max(k.sign * (self.percent * dose_gy[k.voxels] - k.level), initial=0) for k in self.ranges
        )
        return Standing(excess, settled & (self.allowed > 0), self.ranks, float(astray))

    def press(self, standing: Standing) -> None:
        """Press harder on the missed goals of the highest priority. Lesser ones have to give way.

        Most of the pressure moves the aim: heavy weights make the descent slow, and it then spares no organ.
        """
        priorities = self.ranks.clip(1)
        missed = standing.attainable & (priorities <= priorities[standing.attainable].min(initial=3))
        self.weights[missed] *= 1.5
        self.margins[missed] += (2 * standing.excess[missed]).clip(0, MARGIN)

    def now(self, dose: Floats, card: Scorecard) -> tuple[list[VoxelAim], list[MeanAim]]:
        aims, means = list(self.ranges), list(self.sparing)
        for index, (demand, score) in enumerate(zip(self.demands, card.goals, strict=True)):
            sign, weight = demand.sign, self.weights[index]
            level = demand.bound - sign * self.margins[index]
            if demand.is_mean:
                level += sign * (self.allowed[index] + 0.7 * MARGIN)
                means.append(MeanAim(sign, level, MEAN_WEIGHT * weight, self.rows[demand.goal.structure]))
            elif not demand.exempt:
                for voxels, slack in [(self.voxels[index], 0), *self.relaxed[index]]:
                    aims.append(VoxelAim(sign, level + sign * slack, weight, voxels, 0))
            elif len(voxels := self.voxels[index]) > demand.exempt:
                level += sign * self.allowed[index]
                if demand.tissue.samples_mm is not None and demand.exempt < TAIL * len(demand.tissue.voxels):
                    aim = VoxelAim(sign, level, weight, voxels, demand.exempt)
                    aims += [aim, on_samples(aim, demand.tissue, dose)]
                    continue
                # The histogram of the voxels is not quite that of the contours: aim off by the difference.
                rank = demand.exempt + 1
                by_voxels = sign * np.partition(sign * dose[voxels], -rank)[-rank]
                level += by_voxels - self.percent * score.dose_gy
                aims.append(VoxelAim(sign, level, weight, voxels, demand.exempt))
        return aims, means
