"""The total variation of a fluence, and the polytope of fluences that the LP may choose from.

With zeros around the field, whatever rises must fall: the variation is twice the sum of the rises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers
from reopt.dose.beams import Field
from reopt.kernels import kernel


@dataclass(frozen=True)
class Variation:
    """Rise k is w[k] - w[left[k]]; rise n + k, across the leaves, is w[k] - w[below[k]]. -1 stands for 0."""

    left: Integers
    below: Integers
    leaf_row: Integers  # of each beamlet, counted through all fields
    firsts: Integers  # the first beamlet of each field
    weights: Floats  # of the rises along the leaves, and then of any across them

    @classmethod
    def of(cls, fields: Sequence[Field], across_leaves: float) -> "Variation":
        left, below, leaf_row, firsts = [], [], [], []
        beamlets = rows = 0
        for field in fields:
            row, column = np.nonzero(field.open)
            index = np.full(np.add(field.open.shape, 1), -1)  # the last row and column are the zeros
            index[row, column] = beamlets + np.arange(len(row))
            left.append(index[row, column - 1])
            below.append(index[row - 1, column])
            leaf_row.append(rows + row)
            firsts.append(beamlets)
            beamlets, rows = beamlets + len(row), rows + len(field.open)
        numbered = np.unique(np.concatenate(leaf_row), return_inverse=True)[1]
        weights = np.repeat([1.0, across_leaves] if across_leaves else [1.0], beamlets)
        return cls(np.concatenate(left), np.concatenate(below), numbered, np.array(firsts), weights)

    @property
    def beamlets(self) -> int:
        return len(self.left)

    @property
    def leaf_rows(self) -> int:
        return int(self.leaf_row[-1]) + 1

    @cached_property
    def neighbours(self) -> Integers:
        return np.r_[self.left, self.below][: len(self.weights)]

    @cached_property
    def edge_weights(self) -> Floats:
        """For each beamlet, the weight of its falls to the zeros after it, which no rise stands for."""
        own = np.arange(len(self.weights)) % self.beamlets
        followed = np.zeros(len(own), bool)
        followed[(np.arange(len(own)) - own + self.neighbours)[self.neighbours >= 0]] = True
        return np.bincount(own, self.weights * ~followed).astype(float)

    @cached_property
    def differences(self) -> sparse.csr_array:
        """G, such that G @ w lists the rises."""
        rise = np.arange(len(self.neighbours))
        inner = rise[self.neighbours >= 0]
        signs = np.r_[np.ones(len(rise)), -np.ones(len(inner))]
        places = np.r_[rise, inner], np.r_[rise % self.beamlets, self.neighbours[inner]]
        return sparse.csr_array((signs, places), shape=(len(rise), self.beamlets))

    @cached_property
    def row_sums(self) -> sparse.csr_array:
        """C, such that C @ rises sums those along each leaf row."""
        places = self.leaf_row, np.arange(self.beamlets)
        return sparse.csr_array(
            (np.ones(self.beamlets), places), shape=(self.leaf_rows, len(self.neighbours))
        )

    def rises(self, fluence: Floats) -> Floats:
        return np.maximum(self.differences @ fluence, 0)

    def curvature(self, fluence: Floats) -> Floats:
        """The gradient of half the weighted sum of squared differences."""
        return (self.weights * (self.differences @ fluence)) @ self.differences + self.edge_weights * fluence

    def cheapest(self, cost: Floats, rise_cost: Floats, w_max: float) -> float:
        """min of cost . w + rise_cost . (rises along the leaves), where no row's rises pass w_max.

        A vertex of that polytope opens one run of beamlets in a row to w_max, or none.
        """
        return w_max * float(_cheapest_runs(cost, rise_cost, self.left, self.leaf_row).sum())


@kernel
def _cheapest_runs(cost: Floats, rise_cost: Floats, left: Integers, leaf_row: Integers) -> Floats:
    """Kadane's scan in every leaf row. A kernel because each sum depends on the one before."""
    best = np.zeros(leaf_row[-1] + 1)
    run = 0.0
    for k in range(len(cost)):
        run = cost[k] + (min(run, rise_cost[k]) if left[k] >= 0 else rise_cost[k])
        best[leaf_row[k]] = min(best[leaf_row[k]], run)
    return best
