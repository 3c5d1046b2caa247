"""The papers' linear programme as plain data, apart from any solver. `l1` has that of the whole objective.

    minimize    weights . rises(w) + cost . w + prices . t           over w >= 0, t >= 0
    subject to  sign (D w)[voxel] - t[limit] <= sign bound           for each voxel of each limit
                sign row . w      - t[limit] <= sign bound           for each limit on a mean
                the rises along a leaf row sum to at most w_max      (so no beamlet passes w_max)

Dose is in % of the prescription, and a fluence of 1 in every open beamlet gives the target about 100.
Each limit has one slack t, its worst shortfall, so the programme always has a solution.

The papers' other models use three things more: limits that pool one slack, bounds that move with the
fluence, and a term in the squared differences.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats, Integers
from reopt.dose.matrix import DoseMatrix
from reopt.fluence.variation import Variation

TOLERANCE = 0.01  # % of the prescription by which a solver may leave a row violated
GAP = 5e-4  # between a solution's objective and its lower bound, relative


@dataclass(frozen=True)
class VoxelLimit:
    name: str
    sign: int  # +1 for a ceiling, -1 for a floor
    bound: float
    price: float
    voxels: Integers
    pool: str = ""  # the limits of a pool share the slack, and the price, of its first
    relative: Floats | None = None  # the bound is on the dose less this row's


@dataclass(frozen=True)
class MeanLimit:
    name: str
    sign: int
    bound: float
    price: float
    row: Floats
    pool: str = ""


@dataclass(frozen=True)
class Problem:
    matrix: DoseMatrix
    grid: Grid  # where the matrix's rows lie
    limits: tuple[VoxelLimit, ...]
    means: tuple[MeanLimit, ...]
    cost: Floats
    variation: Variation
    w_max: float
    smoothing: float = 0.0  # the weight of half the squared differences

    @cached_property
    def open_dose(self) -> Floats:
        """Of a fluence of 1."""
        return self.matrix.dose(np.ones(self.variation.beamlets))

    @property
    def all_limits(self) -> list[VoxelLimit | MeanLimit]:
        """In the order of their slacks."""
        return [*self.limits, *self.means]

    @cached_property
    def prices(self) -> Floats:
        return np.array([limit.price for limit in self.all_limits])

    @cached_property
    def slack_of(self) -> Integers:
        """For each limit, the slack that it uses."""
        first: dict[str | int, int] = {}
        pools = [limit.pool for limit in self.all_limits]
        return np.array([first.setdefault(pool or index, index) for index, pool in enumerate(pools)], int)

    def bounds(self, fluence: Floats) -> Floats:
        """Of the voxel limits."""
        return np.array([k.bound + (0 if k.relative is None else k.relative @ fluence) for k in self.limits])

    def gradient(self, fluence: Floats) -> Floats:
        """The gradient of the cost and the smoothing."""
        return self.cost + self.smoothing * self.variation.curvature(fluence) if self.smoothing else self.cost

    def with_limits(self, limits: Sequence[VoxelLimit | MeanLimit]) -> "Problem":
        voxel_limits = tuple(k for k in limits if isinstance(k, VoxelLimit))
        return replace(self, limits=voxel_limits, means=tuple(k for k in limits if isinstance(k, MeanLimit)))

    def dearer(self, factor: float) -> "Problem":
        return replace(
            self,
            limits=tuple(replace(limit, price=factor * limit.price) for limit in self.limits),
            means=tuple(replace(mean, price=factor * mean.price) for mean in self.means),
        )

    def shortfalls(self, fluence: Floats, dose: Floats) -> Floats:
        """The least slacks that this fluence needs."""
        worst = [
            k.sign * ((np.max if k.sign > 0 else np.min)(dose[k.voxels], initial=bound) - bound)
            for k, bound in zip(self.limits, self.bounds(fluence), strict=True)
        ]
        slacks = np.zeros(len(self.prices))
        np.maximum.at(
            slacks, self.slack_of, worst + [k.sign * (k.row @ fluence - k.bound) for k in self.means]
        )
        return slacks

    def objective(self, fluence: Floats, slacks: Floats) -> float:
        variation = self.variation.weights @ self.variation.rises(fluence)
        return float(variation + (self.cost + self.gradient(fluence)) @ fluence / 2 + self.prices @ slacks)


@dataclass(frozen=True)
class Start:
    """Where a solver begins: a fluence, and by the limits' names, places where they are likely to bind."""

    fluence: Floats
    binding_mm: Mapping[str, Floats]


@dataclass(frozen=True)
class Solution:
    fluence: Floats
    dose: Floats  # on every voxel
    shortfalls: Floats  # of each limit, measured on that dose
    objective: float  # with slacks that leave no row violated by more than the tolerance
    lower_bound: float  # no fluence has a smaller objective
    impossible: bool  # the duals prove that the limits cannot all hold
    limit: Integers  # the voxel rows that the solver ended with: their limit,
    voxel: Integers  # their voxel
    dual: Floats  # and their multiplier
    solver: str
    steps: int

    @property
    def met(self) -> bool:
        return bool(self.shortfalls.max(initial=0) <= 2 * TOLERANCE)

    def as_start(self, problem: Problem) -> Start:
        strongest = np.argsort(-self.dual)[:250]
        limit, voxel = self.limit[strongest], self.voxel[strongest]
        binding = {k.name: problem.grid.centres_mm(voxel[limit == i]) for i, k in enumerate(problem.limits)}
        return Start(self.fluence, {name: places for name, places in binding.items() if len(places)})
