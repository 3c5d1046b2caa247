"""The linear programme as plain data, apart from any solver.

    minimize    weights . rises(w) + cost . w + prices . t           over w >= 0, t >= 0
    subject to  sign (D w)[voxel] - t[limit] <= sign bound           for each voxel of each limit
                sign row . w      - t[limit] <= sign bound           for each limit on a mean
                the rises along a leaf row sum to at most w_max      (so no beamlet passes w_max)

Dose is in % of the prescription, and a fluence of 1 in every open beamlet gives the target about 100.
Each limit has one slack t, its worst shortfall, so the programme always has a solution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats, Integers
from reopt.dose.matrix import DoseMatrix
from reopt.optimize.variation import Variation

TOLERANCE = 0.01  # % of the prescription by which a solver may leave a row violated
GAP = 5e-4  # between a solution's objective and its lower bound, relative


@dataclass(frozen=True)
class VoxelLimit:
    name: str
    sign: int  # +1 for a ceiling, -1 for a floor
    bound: float
    price: float
    voxels: Integers


@dataclass(frozen=True)
class MeanLimit:
    name: str
    sign: int
    bound: float
    price: float
    row: Floats


@dataclass(frozen=True)
class Problem:
    matrix: DoseMatrix
    grid: Grid  # where the matrix's rows lie
    open_dose: Floats  # of a fluence of 1
    limits: tuple[VoxelLimit, ...]
    means: tuple[MeanLimit, ...]
    cost: Floats
    variation: Variation
    w_max: float

    @cached_property
    def prices(self) -> Floats:
        """The slacks are those of the voxel limits, then those of the means."""
        return np.array([limit.price for limit in self.limits] + [mean.price for mean in self.means])

    def dearer(self, factor: float) -> "Problem":
        return replace(
            self,
            limits=tuple(replace(limit, price=factor * limit.price) for limit in self.limits),
            means=tuple(replace(mean, price=factor * mean.price) for mean in self.means),
        )

    def shortfalls(self, fluence: Floats, dose: Floats) -> Floats:
        """The least slacks that this fluence needs."""
        worst = [np.max(k.sign * (dose[k.voxels] - k.bound), initial=0) for k in self.limits]
        return np.array(worst + [max(0, k.sign * (k.row @ fluence - k.bound)) for k in self.means], float)

    def objective(self, fluence: Floats, slacks: Floats) -> float:
        variation = self.variation.weights @ self.variation.rises(fluence)
        return float(variation + self.cost @ fluence + self.prices @ slacks)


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
