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
from reopt.dose.matrix import DoseMatrix, Restrictable
from reopt.dose.raytrace import NODE_BITS
from reopt.dose.simd import LANES, filled, last_lanes, load8, minus, plus, store8, times, total
from reopt.kernels import kernel, on_all_cores

NODE_MM, TAIL_MM = 2.5, np.array([5.0, 16, 40, 90, 220])
PARTS = 2  # fixed, so that the order of the sums does not depend on the machine
_FULL = 65535
_TOGETHER = 5  # views, whose planes fit in the cache


def coarsened(matrix: DoseMatrix, groups: Integers | None = None) -> Restrictable:
    """A matrix that is given entry by entry is quick as it is."""
    return CoarseTables.of(matrix, groups) if isinstance(matrix, FactoredMatrix) else matrix


@dataclass(frozen=True)
class CoarseTables:
    """What does not depend on the voxels. All fields are padded to one shape."""

    matrix: FactoredMatrix  # of one view for each group
    x: Floats  # (view, column, node and lane)
    y: Floats  # (view, node, row, 8), with the lanes twice
    places: list[tuple[Floats, Floats]]  # by view: of the matrix's nodes among ours, along u and v
    depth_weights: Floats  # such that one times an output has 16 bits
    groups: Integers  # for each field, the view that gives its fluence
    beamlets: Integers | slice  # their places in the padded fields

    @classmethod
    def of(cls, matrix: FactoredMatrix, groups: Integers | None = None) -> "CoarseTables":
        """The fields of a group must be alike, and lie side by side."""
        leaves, columns = np.max([field.open.shape for field in matrix.fields], axis=0)
        is_open = np.zeros((len(matrix.fields), leaves, columns), bool)
        for padded, field in zip(is_open, matrix.fields, strict=True):
            padded[: field.open.shape[0], : field.open.shape[1]] = field.open
        groups = np.arange(len(matrix.fields)) if groups is None else groups
        sizes = np.bincount(groups)
        matrix = matrix.of_beams((sizes.cumsum() - sizes + (sizes - np.arange(len(sizes)) % 2) // 2).tolist())
        u = _nodes(max(field.x_edges_mm[-1] - field.x_edges_mm[0] for field in matrix.fields))
        v = _nodes(max(field.y_edges_mm[-1] - field.y_edges_mm[0] for field in matrix.fields))
        x = np.zeros((len(sizes), columns, len(u), LANES), np.float32)
        y = np.zeros((len(sizes), len(v), leaves, 2, LANES), np.float32)
        below, units, places = tabulated(matrix.model.terms), matrix.depth_weights.max(axis=0).clip(1e-30), []
        for n, (view, field) in enumerate(zip(matrix.views, matrix.fields, strict=True)):
            own_u, own_v = field.x_edges_mm[0] + u, field.y_edges_mm[0] + v
            places.append((_among(view.u_nodes_mm, own_u), _among(view.v_nodes_mm, own_v)))
            shares = shares_between(below, field.x_edges_mm, own_u, 1.0)
            x[n, : shares.shape[2], :, :3] = shares.T * units[:3]
            shares = shares_between(below, field.y_edges_mm, own_v, float(matrix.scale))
            y[n, :, : shares.shape[2], :, :3] = shares.transpose(1, 2, 0)[:, :, None]
        tables = x.reshape(len(x), columns, -1), y.reshape(len(y), len(v), leaves, 8)
        beamlets = slice(None) if is_open.all() else np.flatnonzero(is_open)
        return cls(matrix, *tables, places, matrix.depth_weights / units, groups, beamlets)

    def restrict(self, voxels: Integers) -> "CoarseMatrix":
        rows, views, width = self.matrix.rows_of(voxels), self.matrix.views, self.x.shape[2] // LANES
        nodes = np.empty((len(views), len(rows)), np.int32)
        cells = np.empty((len(views), len(rows), 8), np.uint16)
        on_all_cores(
            lambda n: _cells(
                views[n].factors, rows, *self.places[n], width, self.depth_weights, nodes[n], cells[n]
            ),
            range(len(views)),
        )
        return CoarseMatrix(nodes, cells, self.x, self.y, self.groups, self.beamlets)


@dataclass(frozen=True)
class CoarseMatrix:
    nodes: Integers  # (view, voxel)
    cells: Factors  # (view, voxel, 8)
    x: Floats
    y: Floats
    groups: Integers
    beamlets: Integers | slice

    def dose(self, fluence: Floats) -> Floats:
        maps = np.zeros((len(self.groups), *self._shape[1:]), np.float32)
        maps.ravel()[self.beamlets] = fluence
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
        return rows[self.groups].ravel()[self.beamlets]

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


def _among(old_mm: Floats, new_mm: Floats) -> Floats:
    return np.interp(old_mm, new_mm, np.arange(len(new_mm))).clip(0, len(new_mm) - 1.02).astype(np.float32)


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
    mask, step, half = (1 << NODE_BITS) - 1, np.float32(0.5**NODE_BITS), np.float32(0.5)
    for n in range(len(rows)):
        row = rows[n]  # -1 is the last, which is air's
        along, across, depth, output = factors[row, 0], factors[row, 1], factors[row, 2], factors[row, 3]
        i, j, one = np.uint64(along >> NODE_BITS), np.uint64(across >> NODE_BITS), np.uint64(1)
        u = u_places[i] + np.float32(along & mask) * step * (u_places[i + one] - u_places[i])
        v = v_places[j] + np.float32(across & mask) * step * (v_places[j + one] - v_places[j])
        column, line = np.int32(u), np.int32(v)
        nodes[n] = LANES * (line * width + column)
        right = np.float32(output) * (u - np.float32(column))
        left = np.float32(output) - right
        for c in range(3):
            cells[n, c] = np.int32(weights[depth, c] * left + half)
            cells[n, LANES + c] = np.int32(weights[depth, c] * right + half)
        cells[n, 3] = cells[n, 7] = np.int32(np.float32(_FULL) * (v - np.float32(line)))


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
