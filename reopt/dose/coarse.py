"""The dose matrix at some thousand voxels, for an optimizer that asks for it hundreds of times.

Its tables are coarser, which keeps them in the cache and costs up to 3% of a field edge's dose.
Whoever uses it adds the difference to the matrix's dose, which hardly changes while the leaves move a little.

For each view a voxel has a node, the first of the four around it, and a cell of eight 16-bit numbers. Lanes
0 to 2 weigh the terms at that node, and lanes 4 to 6 at the next along u. Lanes 3 and 7 say how far on the
voxel lies along v; there the planes hold zeros.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers
from reopt.dose.factored import FactoredMatrix, Factors, shares_between, tabulated
from reopt.dose.raytrace import NODE_BITS
from reopt.dose.simd import LANES, filled, last_lanes, load8, minus, plus, store8, times, total
from reopt.kernels import kernel, on_all_cores

NODE_MM, TAIL_MM = 2.5, np.array([5.0, 16, 40, 90, 220])
PARTS = 2  # fixed, so that the order of the sums does not depend on the machine
_FULL = 65535
_TOGETHER = 5  # views, whose planes fit in the cache


@dataclass(frozen=True)
class CoarseMatrix:
    nodes: Integers  # (view, voxel)
    cells: Factors  # (view, voxel, 8)
    x: Floats  # (view, column, node and lane)
    y: Floats  # (view, node, row, 8), with the lanes twice
    groups: Integers  # for each field, the view that gives its fluence

    @classmethod
    def of(cls, matrix: FactoredMatrix, voxels: Integers, groups: Integers) -> "CoarseMatrix":
        """Its fields must all have one shape, and every beamlet open. Those of a group lie side by side."""
        sizes = np.bincount(groups)
        matrix = matrix.of_beams((sizes.cumsum() - sizes + (sizes - np.arange(len(sizes)) % 2) // 2).tolist())
        below, rows = tabulated(matrix.model.terms), matrix.rows_of(voxels)
        (leaves, columns), views = matrix.fields[0].open.shape, len(matrix.views)
        u, v = _nodes(columns), _nodes(max(float(np.ptp(field.y_edges_mm)) for field in matrix.fields))
        nodes, cells = np.empty((views, len(rows)), np.int32), np.empty((views, len(rows), 8), np.uint16)
        x = np.zeros((views, columns, len(u), LANES), np.float32)
        y = np.zeros((views, len(v), leaves, 2, LANES), np.float32)
        units = matrix.depth_weights.max(axis=0).clip(1e-30)  # so that a weight times an output has 16 bits
        weights = matrix.depth_weights / units

        def coarsen(n: int) -> None:
            view, field = matrix.views[n], matrix.fields[n]
            own_u, own_v = field.x_edges_mm[0] + u, field.y_edges_mm[0] + v
            along, across = (
                np.interp(old, new, np.arange(len(new))).clip(0, len(new) - 1.02)
                for old, new in ((view.u_nodes_mm, own_u), (view.v_nodes_mm, own_v))
            )
            _cells(view.factors, rows, along, across, len(u), weights, nodes[n], cells[n])
            x[n, ..., :3] = shares_between(below, field.x_edges_mm, own_u, 1.0).T * units[:3]
            shares = shares_between(below, field.y_edges_mm, own_v, float(matrix.scale))
            y[n, ..., :3] = shares.transpose(1, 2, 0)[:, :, None]

        on_all_cores(coarsen, range(views))
        return cls(nodes, cells, x.reshape(views, columns, -1), y.reshape(views, len(v), leaves, 8), groups)

    def dose(self, fluence: Floats) -> Floats:
        maps = fluence.astype(np.float32, copy=False).reshape(-1, *self._shape[1:])
        if len(maps) > len(self.x):
            maps = (self._members @ maps.reshape(len(maps), -1)).reshape(self._shape)
        first, *others = on_all_cores(
            lambda s: _forward(self.nodes[s], self.cells[s], self.x[s], self.y[s], maps[s]), self._parts
        )
        return sum(others, first)

    def mean_row(self, voxels: Integers, weights: Floats) -> Floats:
        rows = np.empty(self._shape, np.float32)
        on_all_cores(
            lambda s: _backward(self.nodes[s], self.cells[s], self.x[s], self.y[s], voxels, weights, rows[s]),
            self._parts,
        )
        return rows[self.groups].ravel()

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array(np.arange(len(self.x))[:, None] == self.groups, dtype=np.float32)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.x), self.y.shape[2], self.x.shape[1]

    @property
    def _parts(self) -> list[slice]:
        """The larger first: it is the caller's, who need not be woken."""
        return [slice(*ends) for ends in pairwise(-(-len(self.x) * k // PARTS) for k in range(PARTS + 1))]


def _nodes(size_mm: float) -> Floats:
    """From a field's first edge. They come in fours."""
    even = NODE_MM * np.arange(-2, np.ceil(size_mm / NODE_MM) + 3)
    even = np.r_[even, even[-1] + NODE_MM * np.arange(1, 1 + -(len(even) + 2 * len(TAIL_MM)) % 4)]
    return np.concatenate([even[0] - TAIL_MM[::-1], even, even[-1] + TAIL_MM])


@kernel
def _cells(
    factors: Factors,
    rows: Integers,
    u_places: Floats,
    v_places: Floats,
    width: int,
    weights: Floats,
    nodes: Integers,
    cells: Factors,
) -> None:
    """The matrix's nodes have these places among ours. A kernel because the rows are short."""
    one = 1 << NODE_BITS
    for n, row in enumerate(rows):
        i, j = factors[row, 0] >> NODE_BITS, factors[row, 1] >> NODE_BITS
        u = u_places[i] + (factors[row, 0] & (one - 1)) / one * (u_places[i + 1] - u_places[i])
        v = v_places[j] + (factors[row, 1] & (one - 1)) / one * (v_places[j + 1] - v_places[j])
        nodes[n] = LANES * (int(v) * width + int(u))
        for c in range(3):
            weight = weights[factors[row, 2], c] * factors[row, 3]
            cells[n, c], cells[n, LANES + c] = weight * (1 - u + int(u)) + 0.5, weight * (u - int(u)) + 0.5
        cells[n, 3] = cells[n, 7] = _FULL * (v - int(v))


@kernel
def _across(y: Floats, strides: tuple[int, int], source: Floats, out: Floats) -> None:
    """out[a] = the sum over b of y[a, b] source[b], lane by lane. Other `strides` of y transpose it."""
    width = source.shape[1]
    for a in range(len(out)):
        for n in range(0, width, 16):
            first = second = filled(np.float32(0))
            for b in range(len(source)):
                share = load8(y, a * strides[0] + b * strides[1])
                first = plus(first, times(share, load8(source, b * width + n)))
                second = plus(second, times(share, load8(source, b * width + n + 8)))
            store8(out, a * width + n, first)
            store8(out, a * width + n + 8, second)


@kernel
def _forward(nodes: Integers, cells: Factors, x: Floats, y: Floats, maps: Floats) -> Floats:
    """A kernel because threads that come back to Python after every view wait for each other."""
    (views, voxels), height, width = nodes.shape, y.shape[1], x.shape[2]
    dose, planes = np.zeros(voxels, np.float32), np.empty((_TOGETHER, height, width), np.float32)
    fraction = filled(np.float32(1 / _FULL))
    for start in range(0, views, _TOGETHER):
        count = min(_TOGETHER, views - start)
        for k in range(count):
            _across(y[start + k], (8 * y.shape[2], 8), maps[start + k] @ x[start + k], planes[k])
        for n in range(voxels):
            found = filled(np.float32(0))
            for k in range(count):
                node = k * height * width + nodes[np.uint64(start + k), n]
                cell, near = load8(cells, 8 * ((start + k) * voxels + n)), load8(planes, node)
                rise = times(minus(load8(planes, node + width), near), times(last_lanes(cell), fraction))
                found = plus(found, times(cell, plus(near, rise)))
            dose[n] += total(found)
    return dose


@kernel
def _backward(
    nodes: Integers, cells: Factors, x: Floats, y: Floats, voxels: Integers, weights: Floats, rows: Floats
) -> None:
    """The transpose of `_forward`."""
    height, width, fraction = y.shape[1], x.shape[2], filled(np.float32(1 / _FULL))
    planes, by_row = np.empty((height, width), np.float32), np.empty((y.shape[2], width), np.float32)
    for view in range(len(nodes)):
        planes.fill(0)
        for n, voxel in enumerate(voxels):
            node, cell = nodes[view, np.uint64(voxel)], load8(cells, 8 * (view * nodes.shape[1] + voxel))
            whole = times(cell, filled(weights[n]))
            further = times(whole, times(last_lanes(cell), fraction))
            store8(planes, node, plus(load8(planes, node), minus(whole, further)))
            store8(planes, node + width, plus(load8(planes, node + width), further))
        _across(y[view], (8, 8 * y.shape[2]), planes, by_row)
        np.dot(by_row, x[view].T, rows[view])
