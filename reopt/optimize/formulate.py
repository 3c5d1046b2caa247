"""From a protocol and a day's anatomy to the linear programme."""

from dataclasses import dataclass, replace

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.dose.matrix import DoseMatrix
from reopt.errors import InputError
from reopt.optimize.demands import Demand, demands_of
from reopt.optimize.problem import TOLERANCE, MeanLimit, Problem, VoxelLimit
from reopt.optimize.variation import Variation
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

# The price of missing a goal by 1% of the prescription, by priority. Opening one leaf row costs about 1.
PRICES = {1: 3000.0, 2: 300.0, 3: 30.0}
INSIDE = 2.5 * TOLERANCE  # the LP aims this far inside each goal, so that its tolerance cannot break one


@dataclass(frozen=True)
class Formulation:
    """All of the LP but the choice of the voxels that dose-volume goals exempt."""

    base: Problem  # without its voxel limits
    demands: list[Demand]
    target_voxels: Integers
    mu_per_unit: float  # MU over the whole course, for a fluence of 1

    def limits(self, expected_dose: Floats) -> list[tuple[Demand, VoxelLimit | MeanLimit]]:
        """Exempt the voxels that are expected to be furthest past each goal, and bound the rest."""
        rank, means = expected_dose.copy(), iter(self.base.means)
        rank[self.target_voxels] += 1000  # whatever an organ shares with a target is its hottest part

        def on_voxels(demand: Demand) -> VoxelLimit:
            voxels, bound = demand.tissue.voxels, demand.bound - demand.sign * INSIDE
            if demand.exempt:
                voxels = voxels[_lowest(demand.sign * rank[voxels], len(voxels) - demand.exempt)]
            return VoxelLimit(str(demand.goal), demand.sign, bound, PRICES[demand.priority], voxels)

        return [(demand, next(means) if demand.is_mean else on_voxels(demand)) for demand in self.demands]

    def problem(self, expected_dose: Floats) -> Problem:
        limits = [limit for _, limit in self.limits(expected_dose) if isinstance(limit, VoxelLimit)]
        return replace(self.base, limits=_without_repeats(limits, self.base))


def formulate(protocol: Protocol, patient: Patient, matrix: DoseMatrix) -> Formulation:
    """`matrix` is in Gy for each MU."""
    variation = Variation.of(matrix.fields, protocol.objective.across_leaves)
    open_gy = matrix.dose(np.ones(variation.beamlets))
    target_gy = float(np.median(open_gy[patient.target_voxels]))
    if target_gy <= 0:
        raise InputError("Most of the target lies outside the body contour. Check both contours.")
    matrix = matrix.scaled(100 / target_gy)

    demands = demands_of(protocol, patient)
    averaged = {demand.goal.structure for demand in demands if demand.is_mean} | {*protocol.objective.sparing}
    rows = {name: matrix.mean_row(*patient.tissues[name].shares) for name in averaged}
    means = tuple(
        MeanLimit(str(d.goal), d.sign, d.bound - d.sign * INSIDE, PRICES[d.priority], rows[d.goal.structure])
        for d in demands
        if d.is_mean
    )
    cost = np.zeros(variation.beamlets)
    for name, weight in protocol.objective.sparing.items():
        cost += weight * rows[name]
    grid, open_dose = patient.tissues["body"].grid, open_gy * np.float32(100 / target_gy)
    base = Problem(matrix, grid, open_dose, (), means, cost, variation, protocol.objective.w_max)
    return Formulation(base, demands, patient.target_voxels, protocol.dose_gy / target_gy)


def _lowest(values: Floats, count: int) -> Integers:
    """The places of the lowest values, in their own order."""
    if count <= 0:
        return np.empty(0, int)
    cut = np.partition(values, count - 1)[count - 1]
    chosen = values < cut
    chosen[np.flatnonzero(values == cut)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def _without_repeats(limits: list[VoxelLimit], base: Problem) -> tuple[VoxelLimit, ...]:
    """Leave out of a limit the voxels that a smaller one holds at least as tightly and as dearly."""
    kept = []
    for limit in limits:
        held = [
            other.voxels
            for other in limits
            if other.sign == limit.sign
            and len(other.voxels) < len(limit.voxels)
            and other.sign * other.bound <= limit.sign * limit.bound
            and other.price >= limit.price
        ]
        if held:
            free = np.ones(base.grid.size, bool)
            free[np.concatenate(held)] = False
            limit = replace(limit, voxels=limit.voxels[free[limit.voxels]])
        kept.append(limit)
    return tuple(kept)
