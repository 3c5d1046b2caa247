"""What each round of refinement aims for, so that the real histograms end up inside the goals."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.penalty import MeanAim, VoxelAim
from reopt.dose.matrix import DoseMatrix
from reopt.evaluate.patient import Patient
from reopt.evaluate.scorecard import Scorecard
from reopt.optimize.closest import STRAY_PRICE, Closest
from reopt.optimize.demands import Demand
from reopt.optimize.problem import TOLERANCE
from reopt.protocol.schema import Protocol

MARGIN = 0.2  # % of the prescription: a squared penalty never quite reaches its aim
WEIGHTS = {1: 2.0, 2: 1.0, 3: 0.5}
MEAN_WEIGHT = 25.0  # a mean is one row, where other goals have dozens at their bound
SPARING_LEEWAY = 1.0  # % of the prescription that segments may add to the LP's organ means at no cost


class Aims:
    """Where the LP had to relax a goal, the aim is what the LP reached."""

    def __init__(
        self, demands: list[Demand], optimum: Closest, matrix: DoseMatrix, patient: Patient, protocol: Protocol
    ) -> None:
        self.demands, self.optimum, self.percent = demands, optimum, 100 / protocol.dose_gy
        self.weights = np.array([WEIGHTS[demand.priority] for demand in demands])
        self.margins = np.full(len(demands), MARGIN)
        problem, solution, sparing = optimum.problem, optimum.solution, protocol.objective.sparing
        self.slacks = np.where(solution.shortfalls > 10 * TOLERANCE, solution.shortfalls + 2 * MARGIN, 0)
        names = np.array([limit.name for limit in problem.limits] + [mean.name for mean in problem.means])
        self.allowed = np.array([self.slacks[names == str(d.goal)].max(initial=0) for d in demands])

        averaged = {demand.goal.structure for demand in demands if demand.is_mean} | {*sparing}
        self.rows = {name: matrix.mean_row(*patient.tissues[name].shares) for name in averaged}
        self.sparing = []
        if total := sum(sparing.values()):
            row = np.sum([weight / total * self.rows[name] for name, weight in sparing.items()], axis=0)
            self.sparing = [MeanAim(1, float(problem.cost @ solution.fluence) / total + SPARING_LEEWAY, 0.5, row)]

    def excess(self, card: Scorecard) -> Floats:
        """By how much each goal is further from holding than in the LP; negative where it is not."""
        reached = np.array([d.sign * (self.percent * s.dose_gy - d.bound) for d, s in zip(self.demands, card.goals, strict=True)])
        return reached - self.allowed

    def press(self, card: Scorecard) -> None:
        """Press harder on the missed goals of the highest priority. Lesser ones have to give way."""
        excess, priorities = self.excess(card), np.array([demand.priority for demand in self.demands])
        missed = (excess > 0) & (priorities <= priorities[excess > 0].min(initial=3))
        self.weights[missed] *= 3
        self.margins[missed] += excess[missed].clip(0, MARGIN / 2)

    def now(self, dose: Floats, card: Scorecard) -> tuple[list[VoxelAim], list[MeanAim]]:
        aims, means = [], list(self.sparing)
        for index, (demand, score) in enumerate(zip(self.demands, card.goals, strict=True)):
            sign, weight = demand.sign, self.weights[index]
            level = demand.bound - sign * self.margins[index]
            if demand.is_mean:
                level += sign * (self.allowed[index] + MARGIN / 2)
                means.append(MeanAim(sign, level, MEAN_WEIGHT * weight, self.rows[demand.goal.structure]))
            elif demand.goal.criterion.volume:
                # The histogram of the voxels is not quite that of the contours: aim off by the difference.
                voxels, rank = demand.tissue.voxels, min(demand.exempt, len(demand.tissue.voxels) - 1) + 1
                by_voxels = sign * np.partition(sign * dose[voxels], -rank)[-rank]
                level += by_voxels - self.percent * score.dose_gy + sign * self.allowed[index]
                aims.append(VoxelAim(sign, level, weight, voxels, demand.exempt))
            else:
                aims += [
                    VoxelAim(sign, level + sign * slack, weight, limit.voxels, 0)
                    for limit, slack in zip(self.optimum.problem.limits, self.slacks, strict=False)
                    if limit.name == str(demand.goal) and limit.price > STRAY_PRICE
                ]
        return aims, means
