"""The pencil-beam dose matrix, kept in factors.

    D[voxel, beamlet] = output(voxel) sum over terms of weight(depth) X(u, beamlet column) Y(v, beamlet row)

Written out, it would have hundreds of millions of entries, and its scatter tail cannot be cut: the
small entries are so many that they carry much of the dose. In factors, a fluence is first blurred into one
plane for each term, and every voxel then reads its dose from those planes.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam, Field, as_maps, as_vector
from reopt.dose.lattice import Lattice
from reopt.dose.medium import Medium
from reopt.dose.raytrace import (
    DEPTH_STEP_MM,
    DEPTH_STEPS,
    NODE_BITS,
    OUTPUT_ONE,
    RAYS_EVERY,
    View,
    trace_view,
)
from reopt.dose.simd import LANES, add_to_planes, load4, read_planes, times, total
from reopt.kernels import kernel, on_all_cores
from reopt.machine.machine import PencilBeam, Term

Factors = NDArray[np.uint16]

_FRACTION = np.float32(1 / (1 << NODE_BITS))
_MASK = (1 << NODE_BITS) - 1
_BLOCK = 40_000  # rows for one thread at a time
_FAR_MM = 60  # an edge this far from every voxel, like those above and below a single slice, needs no table
_NEGLIGIBLE = 1e-6  # of a Gaussian. What is smaller is zero, in every use of the matrix alike
_STEPS = 64  # of the table, in a millimetre


@dataclass(frozen=True)
class FactoredMatrix:
    """Gy for each MU of each open beamlet. The voxels' factors serve any fields: see `opened`."""

    model: PencilBeam
    views: tuple[View, ...]
    depth_weights: Floats  # (depth step, lane)
    voxel_rows: Integers | None  # for each voxel its row of the views; None where the two are the same
    live: Integers  # the rows that get a dose. The others read zero, as does the last, which is air's
    fields: tuple[Field, ...] = ()
    scale: float = 1.0

    @classmethod
    def build(
        cls,
        beams: Sequence[Beam],
        model: PencilBeam,
        medium: Medium,
        target_mm: Floats,
        room_mm: float,
        lattice: Lattice | None = None,
        every: int = RAYS_EVERY,
    ) -> "FactoredMatrix":
        """Rows are the voxels of the medium's grid. Fields may open `room_mm` around the target's shadow.

        Without a lattice, every voxel of the body is traced.
        """
        lattice = lattice or Lattice(medium.body, np.ones(len(medium.body), int), medium.body)
        voxels, voxel_rows = lattice.rows()
        views = on_all_cores(
            lambda beam: trace_view(beam, model, medium, target_mm, room_mm, voxels, every), beams
        )
        depths = DEPTH_STEP_MM * np.arange(DEPTH_STEPS)
        weights = np.zeros((DEPTH_STEPS, LANES))
        for lane, term in enumerate(model.terms):
            weights[:, lane] = term.weight(depths) * model.gy_per_mu / OUTPUT_ONE
        return cls(model, tuple(views), weights.astype(np.float32), voxel_rows, np.arange(len(voxels)))

    @property
    def nbytes(self) -> int:
        return sum(view.factors.nbytes for view in self.views) + (
            0 if self.voxel_rows is None else self.voxel_rows.nbytes
        )

    def resolves(self, fields: Sequence[Field | None]) -> bool:
        """Whether the tables are fine enough around every edge of these fields."""
        for view, field in zip(self.views, fields, strict=True):
            if field is None:
                continue
            for nodes, edges in (view.u_nodes_mm, field.x_edges_mm), (view.v_nodes_mm, field.y_edges_mm):
                fine = nodes[:-1][np.diff(nodes) == 1]
                near = edges[np.abs(edges - nodes.mean()) < np.ptp(nodes) / 2 + _FAR_MM]
                if len(near) and (near[0] - 5 < fine[0] or near[-1] + 5 > fine[-1]):
                    return False
        return True

    def opened(self, fields: Sequence[Field]) -> "FactoredMatrix":
        return replace(self, fields=tuple(fields))

    def of_beams(self, chosen: Sequence[int]) -> "FactoredMatrix":
        fields = tuple(self.fields[beam] for beam in chosen) if self.fields else ()
        return replace(self, views=tuple(self.views[beam] for beam in chosen), fields=fields)

    def scaled(self, factor: float) -> "FactoredMatrix":
        return replace(self, scale=self.scale * factor)

    def restrict(self, voxels: Integers) -> "FactoredMatrix":
        rows = self.rows_of(voxels)
        views = tuple(on_all_cores(lambda view: view.take(rows), self.views))
        return replace(self, views=views, voxel_rows=None, live=np.arange(len(rows)))

    def within(self, voxels: range, wanted: Mask | None = None) -> "FactoredMatrix":
        """A run of voxels, numbered from zero, of which only some may be wanted. No factors are copied."""
        assert self.voxel_rows is not None
        voxel_rows, live = (
            self.voxel_rows[voxels.start : voxels.stop],
            np.zeros(len(self.views[0].factors), bool),
        )
        live[voxel_rows if wanted is None else voxel_rows[wanted.ravel()]] = True
        return replace(self, voxel_rows=voxel_rows, live=np.flatnonzero(live[:-1]))

    def dose(self, fluence: Floats) -> Floats:
        maps, profiles = as_maps(self.fields, fluence.astype(np.float32)), self._profiles
        beams = range(len(maps))

        def of_beam(beam: int) -> Floats:
            dose = np.zeros(len(self.views[beam].factors), np.float32)
            planes = blur(maps[beam], *profiles[beam])
            gather(self.views[beam].factors, self.live, self.depth_weights, planes, dose)
            return dose

        def add(start: int) -> None:
            for view, each in zip(self.views, planes, strict=True):
                gather(view.factors, self.live[start : start + _BLOCK], self.depth_weights, each, by_row)

        if len(self.views[0].factors) < 2 * _BLOCK:
            by_row = reduce(operator.iadd, on_all_cores(of_beam, beams))
        else:
            by_row = np.zeros(len(self.views[0].factors), np.float32)
            planes = on_all_cores(lambda beam: blur(maps[beam], *profiles[beam]), beams)
            on_all_cores(add, range(0, len(self.live), _BLOCK))
        if (voxel_rows := self.voxel_rows) is None:
            return by_row
        dose = np.empty(len(voxel_rows), np.float32)
        parts = [slice(start, start + 10 * _BLOCK) for start in range(0, len(voxel_rows), 10 * _BLOCK)]
        on_all_cores(lambda part: _by_voxel(by_row, voxel_rows[part], dose[part]), parts)
        return dose

    def mean_row(self, voxels: Integers, weights: Floats | None = None) -> Floats:
        shares = (np.full(len(voxels), 1 / len(voxels)) if weights is None else weights).astype(np.float32)
        rows = self.rows_of(voxels)

        def collect(beam: int) -> Floats:
            return scatter(self.views[beam].factors, rows, shares, self.depth_weights, *self._profiles[beam])

        return as_vector(self.fields, on_all_cores(collect, range(len(self.views)))).astype(float)

    def rows(self, voxels: Integers) -> Floats:
        rows, ends = self.rows_of(voxels), np.cumsum([np.count_nonzero(field.open) for field in self.fields])
        dense = np.empty((len(rows), ends[-1]), np.float32)
        for view, field, (x, y), end in zip(self.views, self.fields, self._profiles, ends, strict=True):
            _rows(view.factors, rows, self.depth_weights, x, y, field.open, dense, end)
        return dense

    def rows_of(self, voxels: Integers) -> Integers:
        return (voxels if self.voxel_rows is None else self.voxel_rows[voxels]).astype(np.int64, copy=False)

    @cached_property
    def _profiles(self) -> list[tuple[Floats, Floats]]:
        """For each beam, X as (term, node, column) and Y as (term, node, row)."""
        below = tabulated(self.model.terms)

        def tables(beam: int) -> tuple[Floats, Floats]:
            view, field = self.views[beam], self.fields[beam]
            return (
                shares_between(below, field.x_edges_mm, view.u_nodes_mm, 1.0),
                shares_between(below, field.y_edges_mm, view.v_nodes_mm, float(self.scale)),
            )

        return on_all_cores(tables, range(len(self.views)))


@lru_cache(8)
def tabulated(terms: tuple[Term, ...]) -> Floats:
    """`Term.below`, as (step within a millimetre, millimetre, lane): a plan needs it millions of times."""
    half = int(6 * max(term.sigma_mm for term in terms)) + 1
    places_mm = np.arange(_STEPS)[:, None] / _STEPS + np.arange(-half, half)
    return np.stack([term.below(places_mm, np.zeros(1)) for term in terms], axis=-1)


@kernel
def shares_between(below: Floats, edges_mm: Floats, nodes_mm: Floats, scale: float) -> Floats:
    """Of each term's Gaussian around each node, between each two edges. A kernel to spare temporaries."""
    size, flat = below.shape[1], below.reshape(-1)
    shares, edges = np.empty((3, len(nodes_mm), len(edges_mm) - 1), np.float32), _STEPS * edges_mm
    places = np.empty(len(edges), np.uint64)
    for n, node in enumerate(nodes_mm):
        origin = _STEPS * (size // 2 - node) + 0.5
        for k in range(len(edges)):
            step = int(min(max(edges[k] + origin, 0.0), _STEPS * size - 1.0))
            places[k] = 3 * (step % _STEPS * size + step // _STEPS)
        for c in range(3):
            out, own, last = shares[c, n], flat[c:], flat[places[0] + np.uint64(c)]
            for k in range(len(out)):
                share, last = own[places[k + 1]] - last, own[places[k + 1]]
                out[k] = scale * share if share > _NEGLIGIBLE else 0.0
    return shares


@kernel
def blur(fluence: Floats, x: Floats, y: Floats) -> Floats:
    """The planes, as (v, u, lane). A kernel because numpy is slow to interleave them."""
    planes = np.empty((y.shape[1], x.shape[1], LANES), np.float32)
    first, second, third = [(y[c] @ (fluence @ x[c].T)).reshape(-1) for c in range(3)]
    flat = planes.reshape(-1)
    for n in range(len(first)):
        flat[LANES * n], flat[LANES * n + 1], flat[LANES * n + 2], flat[LANES * n + 3] = (
            first[n],
            second[n],
            third[n],
            0,
        )
    return planes


@kernel
def gather(factors: Factors, rows: Integers, depth_weights: Floats, planes: Floats, dose: Floats) -> None:
    """Add one beam's dose. A kernel because it is five table reads for each of millions of voxels."""
    width = planes.shape[1]
    for row in rows:
        dose[np.uint64(row)] += read_planes(factors, row, depth_weights, planes, width, 0)


@kernel
def _by_voxel(by_row: Floats, voxel_rows: Integers, dose: Floats) -> None:
    """`by_row[voxel_rows]`. A kernel because numpy would first widen millions of indices."""
    last = np.uint64(len(by_row) - 1)
    for n in range(len(voxel_rows)):
        dose[n] = by_row[min(np.uint64(voxel_rows[n]), last)]


@kernel
def scatter(
    factors: Factors, rows: Integers, weights: Floats, depth_weights: Floats, x: Floats, y: Floats
) -> Floats:
    """The transpose of `blur` and `gather`, over the nodes that these rows reach."""
    left, right, bottom, top = x.shape[1], 0, y.shape[1], 0
    for row in rows:
        if factors[row, 3]:
            i, j = int(np.int64(factors[row, 0])) >> NODE_BITS, int(np.int64(factors[row, 1])) >> NODE_BITS
            left, right, bottom, top = min(left, i), max(right, i + 2), min(bottom, j), max(top, j + 2)
    fluence, width = np.zeros((y.shape[2], x.shape[2]), np.float32), right - left
    if width <= 0:
        return fluence
    planes = np.zeros((top - bottom, width, LANES), np.float32)
    for n, row in enumerate(rows):
        if factors[row, 3]:  # or it is air
            add_to_planes(factors, row, depth_weights, planes, width, bottom * width + left, weights[n])
    plane = np.empty((top - bottom, width), np.float32)
    source, flat = planes.reshape(-1), plane.reshape(-1)
    for c in range(len(x)):
        for n in range(len(flat)):
            flat[n] = source[LANES * n + c]
        fluence += y[c, bottom:top].T @ plane @ x[c, left:right]
    return fluence


@kernel
def _rows(
    factors: Factors,
    rows: Integers,
    depth_weights: Floats,
    x: Floats,
    y: Floats,
    open_: Mask,
    dense: Floats,
    end: int,
) -> None:
    """Fill in one beam's columns, up to `end`. A kernel because the solver asks for rows at every step."""
    down, right = np.nonzero(open_)
    along, across = np.zeros((x.shape[2], LANES), np.float32), np.zeros((y.shape[2], LANES), np.float32)
    for n, row in enumerate(rows):
        u, v, depth, output = factors[row].astype(np.int64)
        i, j = u >> NODE_BITS, v >> NODE_BITS
        a, b = np.float32(u & _MASK) * _FRACTION, np.float32(v & _MASK) * _FRACTION
        for c in range(len(x)):
            weight = depth_weights[depth, c] * np.float32(output)
            for k in range(len(along)):
                along[k, c] = x[c, i, k] + a * (x[c, i + 1, k] - x[c, i, k])
            for k in range(len(across)):
                across[k, c] = weight * (y[c, j, k] + b * (y[c, j + 1, k] - y[c, j, k]))
        out = dense[n, end - len(down) : end]
        for k in range(len(out)):
            out[k] = total(times(load4(across, LANES * down[k]), load4(along, LANES * right[k])))
