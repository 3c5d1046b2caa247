"""The dose matrix at some thousand voxels, for a descent that asks for it hundreds of times.

Its tables are coarser, which keeps them in the cache and costs up to 3% of a field edge's dose.
Whoever uses it adds the difference to the true dose, which hardly changes while the leaves move a little.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.dose.factored import FactoredMatrix, Factors, blur, gather, scatter, shares_between, tabulated
from reopt.dose.raytrace import NODE_BITS
from reopt.kernels import kernel, on_all_cores

NODE_MM, TAIL_MM = 2.5, np.array([5.0, 16, 40, 90, 220])
PARTS = 2  # fixed, so that the order of the sums does not depend on the machine


@dataclass(frozen=True)
class QuickMatrix:
    factors: Factors  # (view, voxel, 4)
    depth_weights: Floats
    x: Floats  # (view, term, node, column)
    y: Floats  # (view, term, node, row)

    @classmethod
    def of(cls, matrix: FactoredMatrix, voxels: Integers) -> "QuickMatrix":
        """Its fields must all have one shape, and every beamlet open."""
        below, rows = tabulated(matrix.model.terms), matrix.rows_of(voxels)
        factors = np.empty((len(matrix.views), len(voxels), 4), np.uint16)

        def coarsen(number: int) -> tuple[Floats, Floats]:
            view, field = matrix.views[number], matrix.fields[number]
            u, v = (
                _nodes(float(field.x_edges_mm[0]), columns),
                _nodes(float(field.y_edges_mm[0]), float(height_mm)),
            )
            along, across = (
                np.interp(old, new, np.arange(len(new))).clip(0, len(new) - 1.02)
                for old, new in ((view.u_nodes_mm, u), (view.v_nodes_mm, v))
            )
            _renumber(view.factors, rows, along, across, factors[number])
            return shares_between(below, field.x_edges_mm, u, 1.0), shares_between(
                below, field.y_edges_mm, v, float(matrix.scale)
            )

        columns, height_mm = (
            matrix.fields[0].open.shape[1],
            max(np.ptp(field.y_edges_mm) for field in matrix.fields),
        )
        x, y = map(np.stack, zip(*on_all_cores(coarsen, range(len(factors))), strict=True))
        return cls(factors, matrix.depth_weights, x, y)

    def dose(self, fluence: Floats) -> Floats:
        maps = fluence.astype(np.float32, copy=False).reshape(len(self.x), self.y.shape[3], self.x.shape[3])
        first, *others = on_all_cores(
            lambda s: _forward(self.factors[s], self.depth_weights, self.x[s], self.y[s], maps[s]),
            self._parts,
        )
        return sum(others, first)

    def mean_row(self, voxels: Integers, weights: Floats) -> Floats:
        rows = np.empty((len(self.x), self.y.shape[3], self.x.shape[3]), np.float32)
        on_all_cores(
            lambda s: _backward(
                self.factors[s], voxels, weights, self.depth_weights, self.x[s], self.y[s], rows[s]
            ),
            self._parts,
        )
        return rows.ravel()

    @property
    def _parts(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(len(self.x) * k // PARTS for k in range(PARTS + 1))]


def _nodes(first_mm: float, size_mm: float) -> Floats:
    even = first_mm + NODE_MM * np.arange(-2, np.ceil(size_mm / NODE_MM) + 3)
    return np.concatenate([even[0] - TAIL_MM[::-1], even, even[-1] + TAIL_MM])


@kernel
def _renumber(factors: Factors, rows: Integers, u_places: Floats, v_places: Floats, out: Factors) -> None:
    """Some rows, for other nodes, among which the old ones have these places. A kernel: the rows are
    short.
    """
    one = 1 << NODE_BITS
    for n, row in enumerate(rows):
        for axis, places in enumerate((u_places, v_places)):
            node, part = factors[row, axis] >> NODE_BITS, factors[row, axis] & (one - 1)
            out[n, axis] = one * places[node] + part * (places[node + 1] - places[node]) + 0.5
        out[n, 2], out[n, 3] = factors[row, 2], factors[row, 3]


@kernel
def _forward(factors: Factors, depth_weights: Floats, x: Floats, y: Floats, maps: Floats) -> Floats:
    """A kernel because threads that come back to Python after every view wait for each other."""
    dose = np.zeros(factors.shape[1], np.float32)
    for view in range(len(factors)):
        gather(factors[view], depth_weights, blur(maps[view], x[view], y[view]), dose)
    return dose


@kernel
def _backward(
    factors: Factors,
    voxels: Integers,
    weights: Floats,
    depth_weights: Floats,
    x: Floats,
    y: Floats,
    rows: Floats,
) -> None:
    for view in range(len(factors)):
        rows[view] = scatter(factors[view], voxels, weights, depth_weights, x[view], y[view])
