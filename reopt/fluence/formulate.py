"""From a protocol and a day's anatomy to the linear programme."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.dose.matrix import DoseMatrix
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.fluence.problem import TOLERANCE, MeanLimit, Problem, VoxelLimit
from reopt.fluence.variation import Variation
from reopt.objective.constraints import Constraint
from reopt.objective.linear import Linear, with_terms
from reopt.objective.objective import Objective
from reopt.objective.overdose import Planned
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

# The price of missing a goal by 1% of the prescription, by priority. Opening one leaf row costs about 1.
PRICES = {1: 3000.0, 2: 300.0, 3: 30.0}
FEW_SEGMENTS = 8.0  # variation costs more than its MU: a few segments must also be able to give it
INSIDE = 2.5 * TOLERANCE  # the LP aims this far inside each goal, so that its tolerance cannot break one


@dataclass(frozen=True)
class Formulation:
    """All of the LP but the choice of the voxels that dose-volume goals exempt."""

    base: Problem  # without its voxel limits
    objective: Objective
    linear: Floats  # the objective's terms for the organs and for metal, by beamlet
    mu_per_unit: float  # MU over the whole course, for a fluence of 1
    scale: float  # the LP's objective, over `objective`
    prices: Mapping[int, float]

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.objective.constraints

    def limits(self, expected_dose: Floats) -> list[tuple[Constraint, VoxelLimit | MeanLimit]]:
        """Exempt the voxels that are expected to be furthest past each goal, and bound the rest."""
        rank, means = expected_dose.copy(), iter(self.base.means)
        rank[self.objective.target_voxels] += (
            1000  # whatever an organ shares with a target is its hottest part
        )

        def on_voxels(constraint: Constraint) -> VoxelLimit:
            voxels, bound = constraint.tissue.voxels, constraint.bound - constraint.sign * INSIDE
            if constraint.exempt:
                voxels = voxels[_lowest(constraint.sign * rank[voxels], len(voxels) - constraint.exempt)]
            return VoxelLimit(
                str(constraint.goal), constraint.sign, bound, self.prices[constraint.priority], voxels
            )

        return [
            (constraint, next(means) if constraint.is_mean else on_voxels(constraint))
            for constraint in self.constraints
        ]

    def problem(self, expected_dose: Floats) -> Problem:
        limits = [limit for _, limit in self.limits(expected_dose) if isinstance(limit, VoxelLimit)]
        return replace(self.base, limits=_without_repeats(limits, self.base))


def formulate(
    protocol: Protocol,
    patient: Patient,
    matrix: DoseMatrix,
    setup: Setup | None = None,
    terms: Sequence[Linear] = (),
    planned: Planned | None = None,
) -> Formulation:
    """`matrix` is in Gy for each MU. With the `setup` that it is of, beamlets keep out of metal."""
    variation = Variation.of(matrix.fields, protocol.objective.across_leaves)
    ones = np.ones(variation.beamlets)
    target_gy = float(np.median(matrix.restrict(patient.target_voxels).dose(ones)))
    if target_gy <= 0:
        raise InputError("Most of the target lies outside the body contour. Check both contours.")
    matrix = matrix.scaled(100 / target_gy)

    objective = Objective.of(protocol, patient, setup.medium.metal_mm if setup else None, planned)
    objective = with_terms(objective, terms, protocol, patient)
    # The LP counts in units of variation, of which open fields have this much for their MU.
    scale = float(variation.weights @ variation.rises(ones)) / objective.mu_weight / FEW_SEGMENTS
    metal = objective.metal_row(matrix, setup.beams if setup else ())
    linear = np.zeros(variation.beamlets) + objective.organ_row(matrix) + metal
    cost = scale * (linear + objective.fall_off_row(matrix))
    dearer = max(scale / 3, 1) if cost.any() and protocol.objective.model in ("l1", "l2", "l-half") else 1
    prices = {priority: dearer * price for priority, price in PRICES.items()}
    means = tuple(
        MeanLimit(
            str(d.goal),
            d.sign,
            d.bound - d.sign * INSIDE,
            prices[d.priority],
            matrix.mean_row(*(d.mean(matrix.dose(ones))[1] if d.uniform else d.tissue.shares)),
        )
        for d in objective.constraints
        if d.is_mean
    )
    base = Problem(matrix, patient.tissues["body"].grid, (), means, cost, variation, protocol.objective.w_max)
    return Formulation(base, objective, linear, protocol.dose_gy / target_gy, scale, prices)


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
