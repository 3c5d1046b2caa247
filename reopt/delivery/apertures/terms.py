"""Constraints as terms of the augmented Lagrangian (Powell 1969). Dose is in % of the prescription.

    term = penalty x max(excess + margin + multiplier, 0)^2

The multiplier is the scaled one, in units of the excess. Its update sets it to the term's bracket.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Mask
from reopt.delivery.apertures.sample import Sample
from reopt.delivery.sequencing import Estimate
from reopt.kernels import kernel
from reopt.objective.constraints import Constraint

INACTIVE = 7.0  # a goal that is met by this much is left out, until the next calculation of the plan's dose
NEAR, FAR = 3.0, 30.0  # voxels this near to their bound are sampled; those sampled anyway are held from afar
MAX_VOXELS = 12_000  # that one term samples
MU_PENALTY, MU_MARGIN = 2000.0, 0.006  # for the MU as a share of their limit


@dataclass(frozen=True)
class Iterate:
    fluence: Floats
    weight: float  # of all apertures
    dose: Floats  # of the sample


@dataclass
class Gradient:
    """By each part of an iterate."""

    fluence: Floats
    weight: float
    dose: Floats


class Term(ABC):
    multiplier: float | Floats = 0.0

    def __init__(self, penalty: float, margin: float, priority: int, mandatory: bool = False) -> None:
        self.penalty, self.margin, self.priority, self.mandatory = penalty, margin, priority, mandatory

    @abstractmethod
    def evaluate(self, at: Iterate, gradient: Gradient) -> float:
        """Its value. `gradient` gains its own."""

    @abstractmethod
    def sampled_excess(self, at: Iterate) -> float:
        """Over the bound, without the margin."""

    @abstractmethod
    def excess(self, plan: Estimate) -> float:
        """The same, on the whole grid."""

    @property
    def has_given_way(self) -> bool:
        """It is missed at its full price, and so is a cost and no longer a constraint."""
        return False

    def select(self, near: Estimate, sampled: Mask) -> bool:
        """Whether it matters near this plan. If so, it marks the voxels that it needs."""
        return True

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:  # noqa: B027
        """Find those voxels in a new sample."""

    def correct(self, sample: Sample, at: Iterate) -> None:  # noqa: B027
        """Follow a correction of the sample's dose."""

    def update_multiplier(self, at: Iterate) -> None:
        self.multiplier = self._bracket(self.sampled_excess(at))

    def increase_penalty(self, factor: float) -> None:
        self.penalty, self.multiplier = factor * self.penalty, self.multiplier / factor

    def _bracket(self, excess: float) -> float:
        return max(excess + self.margin + float(self.multiplier), 0.0)


class VoxelTerm(Term):
    """A minimum or a maximum: a term and a multiplier for each voxel."""

    multiplier: Floats

    def __init__(
        self, constraint: Constraint, penalty: float, margin: float, voxels: Integers, bounds: Floats
    ) -> None:
        super().__init__(penalty, margin, constraint.priority, constraint.goal.mandatory)
        self.constraint, self.sign, self.voxels, self.bounds = constraint, constraint.sign, voxels, bounds
        self.multiplier = np.zeros(len(voxels), np.float32)

    def evaluate(self, at: Iterate, gradient: Gradient) -> float:
        return squared_excess(at.dose, self.places, self.sign, self.levels, self.penalties, gradient.dose)

    def sampled_excess(self, at: Iterate) -> float:
        return float(np.max(self.sign * (at.dose[self.places] - self.bounds[self.held]), initial=-np.inf))

    def excess(self, plan: Estimate) -> float:
        return float(np.max(self.sign * (plan.dose[self.voxels] - self.bounds), initial=0))

    def select(self, near: Estimate, sampled: Mask) -> bool:
        self.nearness = self.sign * (near.dose[self.voxels] - self.bounds) + self.multiplier
        close = np.flatnonzero(self.nearness > -NEAR)
        if len(close) > MAX_VOXELS:
            close = close[np.argpartition(-self.nearness[close], MAX_VOXELS)[:MAX_VOXELS]]
        sampled[self.voxels[close]] = True
        return bool(self.nearness.max(initial=-np.inf) > -INACTIVE)

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:
        self.held = np.flatnonzero((sample.places[self.voxels] >= 0) & (self.nearness > -FAR))
        self.places = sample.places[self.voxels[self.held]]
        self._tabulate()

    def update_multiplier(self, at: Iterate) -> None:
        self._tabulate()
        self.multiplier[self.held] = np.maximum(self.sign * at.dose[self.places] - self.levels, 0)
        self._tabulate()

    def _tabulate(self) -> None:
        self.penalties = np.full(len(self.held), self.penalty, np.float32)
        self.levels = (
            self.sign * self.bounds[self.held] - np.float32(self.margin) - self.multiplier[self.held]
        )


class ScalarTerm(Term):
    """A bound on one dose. Its gradient rises no higher than its `price`, at which the goal gives way."""

    def __init__(
        self,
        constraint: Constraint,
        penalty: float,
        margin: float,
        relaxation: float = 0.0,
        price: float = np.inf,
    ) -> None:
        super().__init__(penalty, margin, constraint.priority, constraint.goal.mandatory)
        self.constraint, self.sign = constraint, constraint.sign
        self.relaxation, self.price = relaxation, price

    @abstractmethod
    def value(self, at: Iterate) -> float: ...

    @abstractmethod
    def add_gradient(self, factor: float, gradient: Gradient) -> None:
        """Of the latest `value`."""

    def evaluate(self, at: Iterate, gradient: Gradient) -> float:
        bracket = self._bracket(self.sampled_excess(at))
        if held := min(bracket, self._most):
            self.add_gradient(self.sign * 2 * self.penalty * held, gradient)
        return self.penalty * held * (2 * bracket - held)

    def update_multiplier(self, at: Iterate) -> None:
        self.multiplier = min(self._bracket(self.sampled_excess(at)), self._most)

    @property
    def has_given_way(self) -> bool:
        return bool(self.multiplier >= self._most)

    @property
    def _most(self) -> float:
        return self.price / (2 * self.penalty)

    def sampled_excess(self, at: Iterate) -> float:
        return self.sign * (self.value(at) - self.constraint.bound) - self.relaxation

    def excess(self, plan: Estimate) -> float:
        """A goal that the scorecard calls missed counts, however narrowly."""
        excess = self.sign * (plan.value(self.constraint) - self.constraint.bound) - self.relaxation
        return excess if self.relaxation else max(excess, 1e-6)


class MeanTerm(ScalarTerm):
    def __init__(
        self,
        constraint: Constraint,
        penalty: float,
        margin: float,
        relaxation: float,
        price: float,
        row: Floats,
    ) -> None:
        super().__init__(constraint, penalty, margin, relaxation, price)
        self.row, self.offset = row, 0.0

    def value(self, at: Iterate) -> float:
        return float(self.row @ at.fluence) + self.offset

    def add_gradient(self, factor: float, gradient: Gradient) -> None:
        gradient.fluence += np.float32(factor) * self.row

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:
        if near.is_exact:
            self.offset = near.value(self.constraint) - float(self.row @ at.fluence)
        else:
            voxels, shares = self.constraint.tissue.shares
            self.offset = float(near.correction(voxels) @ shares)


class MonitorUnitTerm(Term):
    """The protocol's limit. Its excess is a share of that."""

    def __init__(self, max_mu: float, mu_per_unit: float, priority: int) -> None:
        super().__init__(MU_PENALTY, MU_MARGIN, priority)
        self.max_mu, self.share_per_unit = max_mu, mu_per_unit / max_mu

    def evaluate(self, at: Iterate, gradient: Gradient) -> float:
        bracket = self._bracket(self.sampled_excess(at))
        gradient.weight += 2 * self.penalty * bracket * self.share_per_unit
        return self.penalty * bracket**2

    def sampled_excess(self, at: Iterate) -> float:
        return at.weight * self.share_per_unit - 1

    def excess(self, plan: Estimate) -> float:
        return plan.plan.monitor_units / self.max_mu - 1


@kernel
def squared_excess(
    dose: Floats, places: Integers, sign: int, levels: Floats, weights: Floats, gradient: Floats
) -> float:
    """sum(weights max(sign dose - levels, 0)^2). `gradient` gains its own. A kernel to spare temporaries."""
    total = 0.0
    for n in range(len(places)):
        place = np.uint64(places[n])
        over = max(np.float32(sign) * dose[place] - levels[n], np.float32(0))
        total += weights[n] * over * over
        gradient[place] += np.float32(2 * sign) * weights[n] * over
    return total
