"""The linear programme as data. Every term but the first is a hinge, which an LP states with a slack.

    minimize  cost . w  +  sum over rows of  price x max(row . (dose, w) - bound, 0)     for low <= w <= high

A row is a rise between two beamlets, a corner of the fall-off at one voxel, or a goal at one point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers, distinct
from reopt.dose.matrix import Products, Restrictable
from reopt.fluence.variation import Variation
from reopt.kernels import kernel

SHARES = tuple(1 - np.r_[0, np.geomspace(1e-3, 1, 20)])


@dataclass(frozen=True)
class Hinges:
    """Some rows, each a weighted sum of as many entries of the dose, or of the fluence."""

    entries: Integers  # (row, entry)
    weights: Floats
    bounds: Floats
    prices: Floats
    penalties: Floats  # of the method of multipliers, as are the next
    multipliers: Floats

    def matrix(self, places: Integers, columns: int) -> sparse.csr_array:
        """For a vector in which the entries have these places."""
        return _stacked([replace(self, entries=places[self.entries])], columns)


@dataclass(frozen=True)
class Programme:
    matrix: Products  # of the voxels that some row needs
    on_fluence: sparse.csr_array  # the first rows, which begin with the rises along the leaves
    on_dose: sparse.csr_array
    bounds: Floats
    prices: Floats
    cost: Floats
    low: Floats
    high: float
    variation: Variation

    @classmethod
    def of(
        cls,
        matrix: Restrictable,
        fluence: Floats,
        dose: Floats,
        on_fluence: Sequence[Hinges],
        on_dose: Sequence[Hinges],
        cost: Floats,
        low: Floats,
        high: float,
        variation: Variation,
    ) -> "Programme":
        """The dose is the matrix's, plus the offset that makes it `dose` at this `fluence`."""
        rows = _stacked(on_dose, len(dose))
        voxels, places = distinct(rows.indices, len(dose))
        rows = sparse.csr_array(
            (rows.data, places.astype(np.int32), rows.indptr), (rows.shape[0], len(voxels))
        )
        bounds = np.concatenate([each.bounds for each in (*on_fluence, *on_dose)], dtype=np.float32)
        own = matrix.restrict(voxels)
        bounds[len(bounds) - rows.shape[0] :] -= rows @ (dose[voxels] - own.dose(fluence))
        prices = np.concatenate([each.prices for each in (*on_fluence, *on_dose)], dtype=np.float32)
        first = _stacked(on_fluence, len(cost))
        return cls(own, first, rows, bounds, prices, cost, low, high, variation)

    def excess(self, fluence: Floats) -> Floats:
        """Of each row, over its bound."""
        fluence = fluence.astype(np.float32)
        dose = self.matrix.dose(fluence).astype(np.float32, copy=False)
        return np.concatenate([self.on_fluence @ fluence, self.on_dose @ dose]) - self.bounds

    def transposed(self, multipliers: Floats) -> Floats:
        """The gradient of multipliers . excess."""
        first, (by_fluence, by_dose) = self.on_fluence.shape[0], self._transposes
        by_voxel = by_dose @ multipliers[first:]
        live = np.flatnonzero(by_voxel != 0)
        return by_fluence @ multipliers[:first] + (
            self.matrix.mean_row(live, by_voxel[live]) if len(live) else 0.0
        )

    def objective(self, fluence: Floats) -> float:
        return float(self.cost @ fluence + self.prices.astype(float) @ np.maximum(self.excess(fluence), 0))

    def lower_bound(self, multipliers: Floats) -> float:
        """By weak duality. The rises along the leaves are kept, for each leaf row can be solved exactly."""
        count, multipliers = self.variation.beamlets, np.clip(multipliers, 0, self.prices)
        multipliers[:count] = 0
        parts = [multipliers * which for which in (self.bounds >= 0, self.bounds < 0)]
        (upper, lower), constants = map(self.transposed, parts), np.array(parts, float) @ self.bounds
        terms = self.prices[:count].astype(float), self.variation.left, self.low, float(self.high)

        def bound(scale: float, share: float) -> float:
            cost = self.cost + scale * (upper + share * lower)
            return _least(cost, *terms) - scale * float(constants @ [1, share])

        # Any multipliers give a bound. It is better if they are too small, above all those of lower limits.
        scale = share = 1.0
        for _ in range(2):
            share = max(SHARES, key=partial(bound, scale))
            scale = max(SHARES, key=partial(bound, share=share))
        return bound(scale, share)

    def proves_impossible(self, multipliers: Floats) -> bool:
        """That every fluence violates some row with a multiplier (Farkas 1902)."""
        cost = self.transposed(multipliers)
        least = np.minimum(cost * self.low, cost * self.high).sum() - multipliers.astype(float) @ self.bounds
        return bool(least > 1e-4 * multipliers.sum())

    @cached_property
    def _transposes(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        return self.on_fluence.T, self.on_dose.T


def _stacked(blocks: Sequence[Hinges], columns: int) -> sparse.csr_array:
    counts = np.repeat([each.entries.shape[1] for each in blocks], [len(each.entries) for each in blocks])
    weights = np.concatenate([each.weights.ravel() for each in blocks], dtype=np.float32)
    entries = np.concatenate([each.entries.ravel() for each in blocks], dtype=np.int32)
    return sparse.csr_array(
        (weights, entries, np.r_[0, counts.cumsum()].astype(np.int32)), (len(counts), columns)
    )


@kernel
def _least(cost: Floats, rises: Floats, left: Integers, low: Floats, high: float) -> float:
    """min cost . w + rises . max(w - w[left], 0), reached at the bounds. A kernel because it is a scan."""
    at_low = at_high = 0.0
    for k in range(len(cost)):
        if left[k] < 0:
            at_low = min(at_low, at_high) + rises[k] * low[k]
            at_high = np.inf
        at_low, at_high = (
            min(at_low, at_high) + cost[k] * low[k],
            min(at_low + rises[k] * (high - low[k]), at_high) + cost[k] * high,
        )
    return min(at_low, at_high)
