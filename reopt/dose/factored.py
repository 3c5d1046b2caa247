"""The pencil-beam dose matrix, kept in factors.

    D[voxel, beamlet] = output(voxel) sum over terms of weight(depth) X(u, beamlet column) Y(v, beamlet row)

Written out, it would have hundreds of millions of entries, and its scatter tail cannot be cut: the
small entries are so many that they carry much of the dose. In factors, a fluence is first blurred into one
plane for each term, and every voxel then reads its dose from those planes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import PENUMBRA_MM, Beam, Field, as_maps, as_vector
from reopt.dose.machine import PencilBeam, Term
from reopt.dose.medium import Medium
from reopt.dose.raytrace import DEPTH_STEP_MM, DEPTH_STEPS, NODE_BITS, OUTPUT_ONE, View, trace_view
from reopt.kernels import kernel, on_all_cores

Factors = NDArray[np.uint16]

_FRACTION = np.float32(1 / (1 << NODE_BITS))
_MASK = (1 << NODE_BITS) - 1
_BLOCK = 60_000  # voxels for one thread at a time
_NEGLIGIBLE = 1e-6  # of a Gaussian. What is smaller is zero, in every use of the matrix alike
_TABLE_STEP_MM = 1 / 64


@dataclass(frozen=True)
class FactoredMatrix:
    """Gy for each MU of each open beamlet. The voxels' factors serve any fields: see `opened`."""

    model: PencilBeam
    views: tuple[View, ...]
    depth_weights: Floats  # (depth step, term)
    slots: Integers | None  # for each voxel its row of the views; None where the two are the same
    body: Integers | None  # and for each row its voxel
    fields: tuple[Field, ...] = ()
    scale: float = 1.0
    stretch: tuple[int, int | None] = (0, None)  # of the rows

    @classmethod
    def build(
        cls, beams: Sequence[Beam], model: PencilBeam, medium: Medium, target_mm: Floats, motion_mm: float
    ) -> "FactoredMatrix":
        """Rows are the voxels of the medium's grid. The target may later move by `motion_mm`."""
        room_mm = motion_mm + PENUMBRA_MM + 15
        views = on_all_cores(lambda beam: trace_view(beam, model, medium, target_mm, room_mm), beams)
        depths = DEPTH_STEP_MM * np.arange(DEPTH_STEPS)
        weights = (
            np.column_stack([term.weight(depths) for term in model.terms]) * model.gy_per_mu / OUTPUT_ONE
        )
        slots = np.full(medium.grid.size, len(medium.body_voxels), np.int32)
        slots[medium.body_voxels] = np.arange(len(medium.body_voxels))
        return cls(model, tuple(views), weights.astype(np.float32), slots, medium.body_voxels.astype(np.intp))

    @property
    def nbytes(self) -> int:
        return sum(view.factors.nbytes for view in self.views) + (
            0 if self.slots is None else self.slots.nbytes
        )

    def resolves(self, fields: Sequence[Field | None]) -> bool:
        """Whether the tables are fine enough around every edge of these fields."""
        for view, field in zip(self.views, fields, strict=True):
            if field is None:
                continue
            for nodes, edges in (view.u_nodes_mm, field.x_edges_mm), (view.v_nodes_mm, field.y_edges_mm):
                fine = nodes[:-1][np.diff(nodes) == 1]
                if edges[0] - 5 < fine[0] or edges[-1] + 5 > fine[-1]:
                    return False
        return True

    def opened(self, fields: Sequence[Field]) -> "FactoredMatrix":
        return replace(self, fields=tuple(fields))

    def scaled(self, factor: float) -> "FactoredMatrix":
        return replace(self, scale=self.scale * factor)

    def restrict(self, voxels: Integers) -> "FactoredMatrix":
        rows = self._rows_of(voxels)
        views = tuple(view.take(rows) for view in self.views)
        return replace(self, views=views, slots=None, body=None, stretch=(0, None))

    def within(self, voxels: range) -> "FactoredMatrix":
        """With every other voxel's row zero, which makes a dose cheaper. Nothing is copied."""
        assert self.body is not None
        first, end = self.body.searchsorted([voxels.start, voxels.stop])
        return replace(self, stretch=(int(first), int(end)))

    def dose(self, fluence: Floats) -> Floats:
        maps = as_maps(self.fields, fluence.astype(np.float32))
        planes = [y @ (rectangle @ x) for (x, y), rectangle in zip(self._profiles, maps, strict=True)]
        first, end, _ = slice(*self.stretch).indices(
            len(self.views[0].factors if self.body is None else self.body)
        )
        dose = np.zeros(end if self.slots is None else len(self.slots), np.float32)

        def add(start: int) -> None:
            part = slice(start, min(start + _BLOCK, end))
            block = np.zeros(part.stop - start, np.float32)
            for view, plane, reach in zip(self.views, planes, self._reaches, strict=True):
                _gather(view.factors[part], self.depth_weights, plane, reach, block)
            dose[part if self.body is None else self.body[part]] = block

        on_all_cores(add, range(first, end, _BLOCK))
        return dose

    def mean_row(self, voxels: Integers, weights: Floats | None = None) -> Floats:
        weights = np.full(len(voxels), 1 / len(voxels)) if weights is None else weights
        rows, maps = self._rows_of(voxels), []
        for view, (x, y) in zip(self.views, self._profiles, strict=True):
            planes = np.zeros((3, len(view.v_nodes_mm), len(view.u_nodes_mm)), np.float32)
            _scatter(view.factors, rows, weights.astype(np.float32), self.depth_weights, planes)
            maps.append((y.transpose(0, 2, 1) @ planes @ x.transpose(0, 2, 1)).sum(axis=0))
        return as_vector(self.fields, maps).astype(float)

    def rows(self, voxels: Integers) -> Floats:
        rows = self._rows_of(voxels)
        blocks = [
            _rows(view.factors[rows], self.depth_weights, x, y, *np.nonzero(field.open))
            for view, field, (x, y) in zip(self.views, self.fields, self._profiles, strict=True)
        ]
        return np.hstack(blocks)

    def _rows_of(self, voxels: Integers) -> Integers:
        return (voxels if self.slots is None else self.slots[voxels]).astype(np.int64, copy=False)

    @cached_property
    def _profiles(self) -> list[tuple[Floats, Floats]]:
        """For each beam, X as (term, column, node) and Y as (term, node, row)."""

        def table(edges_mm: Floats, nodes_mm: Floats) -> Floats:
            steps = np.rint((edges_mm - nodes_mm[:, None]) / _TABLE_STEP_MM).astype(np.intp)
            shares = np.diff(
                [_below(term).take(steps + len(_below(term)) // 2, mode="clip") for term in self.model.terms]
            )
            return np.where(shares > _NEGLIGIBLE, shares, 0)

        return [
            (
                np.ascontiguousarray(table(field.x_edges_mm, view.u_nodes_mm).transpose(0, 2, 1), np.float32),
                (self.scale * table(field.y_edges_mm, view.v_nodes_mm)).astype(np.float32),
            )
            for view, field in zip(self.views, self.fields, strict=True)
        ]

    @cached_property
    def _reaches(self) -> list[Integers]:
        """For each beam and term, the first and last cells in u and in v outside which its plane is zero."""

        def span(lit: Mask) -> list[int]:
            return [max(int(lit.argmax()) - 1, 0), len(lit) - 1 - int(lit[::-1].argmax())]

        return [
            np.array([span(x[c].any(axis=0)) + span(y[c].any(axis=1)) for c in range(3)], np.uint32)
            for x, y in self._profiles
        ]


@cache
def _below(term: Term) -> Floats:
    """`Term.below`, tabulated: a plan needs it millions of times."""
    half = int(6 * term.sigma_mm / _TABLE_STEP_MM)
    return term.below(_TABLE_STEP_MM * np.arange(-half, half + 1), np.zeros(1))


@kernel
def _gather(factors: Factors, depth_weights: Floats, planes: Floats, reach: Integers, dose: Floats) -> None:
    """Add one beam's dose. A kernel because it is up to twelve table reads for each of millions of voxels."""
    one = np.uint32(1)  # unsigned indices spare the checks for negative ones
    for c in range(3):
        plane, (left, right, bottom, top) = planes[c], reach[c]
        for n in range(len(factors)):
            i, j = np.uint32(factors[n, 0] >> NODE_BITS), np.uint32(factors[n, 1] >> NODE_BITS)
            if bottom <= j <= top and left <= i <= right:
                a, b = (
                    np.float32(factors[n, 0] & _MASK) * _FRACTION,
                    np.float32(factors[n, 1] & _MASK) * _FRACTION,
                )
                near = plane[j, i] + a * (plane[j, i + one] - plane[j, i])
                far = plane[j + one, i] + a * (plane[j + one, i + one] - plane[j + one, i])
                dose[n] += (
                    (near + b * (far - near)) * depth_weights[factors[n, 2], c] * np.float32(factors[n, 3])
                )


@kernel
def _scatter(
    factors: Factors, rows: Integers, weights: Floats, depth_weights: Floats, planes: Floats
) -> None:
    """The transpose of `_gather`."""
    one = np.uint32(1)
    for n, row in enumerate(rows):
        u, v, depth, output = factors[row]
        i, j = np.uint32(u >> NODE_BITS), np.uint32(v >> NODE_BITS)
        a, b = np.float32(u & _MASK) * _FRACTION, np.float32(v & _MASK) * _FRACTION
        for c in range(3):
            total = weights[n] * np.float32(output) * depth_weights[depth, c]
            far = b * total
            near = total - far
            planes[c, j, i] += near - a * near
            planes[c, j, i + one] += a * near
            planes[c, j + one, i] += far - a * far
            planes[c, j + one, i + one] += a * far


@kernel
def _rows(
    factors: Factors, depth_weights: Floats, x: Floats, y: Floats, row: Integers, column: Integers
) -> Floats:
    """One beam's part of some rows. A kernel because the solver asks for a few at every step."""
    out = np.zeros((len(factors), len(row)))
    along, across = np.empty(x.shape[1]), np.empty(y.shape[2])
    for n, (u, v, depth, output) in enumerate(factors):
        i, j, a, b = u >> NODE_BITS, v >> NODE_BITS, (u & _MASK) * _FRACTION, (v & _MASK) * _FRACTION
        for c in range(3):
            for k in range(len(along)):
                along[k] = (1 - a) * x[c, k, i] + a * x[c, k, i + 1]
            for k in range(len(across)):
                across[k] = ((1 - b) * y[c, j, k] + b * y[c, j + 1, k]) * depth_weights[depth, c] * output
            for k in range(len(row)):
                out[n, k] += across[np.uint32(row[k])] * along[np.uint32(column[k])]
    return out
