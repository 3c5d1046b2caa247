"""The dose matrix D, dose = D @ fluence, as the operations that planning needs from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers
from reopt.dose.beams import Field, averaging


class Products(Protocol):
    """All that a gradient method needs of a matrix."""

    def dose(self, fluence: Floats) -> Floats: ...

    def mean_row(self, voxels: Integers, weights: Floats) -> Floats: ...


class Restrictable(Protocol):
    def restrict(self, voxels: Integers) -> Products: ...


class DoseMatrix(Protocol):
    """No entry is negative. Columns are the open beamlets of `fields`; rows are numbered from zero."""

    @property
    def fields(self) -> tuple[Field, ...]: ...

    def dose(self, fluence: Floats) -> Floats:
        """D @ fluence."""

    def rows(self, voxels: Integers) -> Floats:
        """D[voxels], dense."""

    def mean_row(self, voxels: Integers, weights: Floats | None = None) -> Floats:
        """weights @ D[voxels]; equal weights that sum to one by default."""

    def restrict(self, voxels: Integers) -> "DoseMatrix":
        """D[voxels], as a matrix that is quick to apply."""

    def scaled(self, factor: float) -> "DoseMatrix": ...


@dataclass(frozen=True)
class ExplicitMatrix:
    """A matrix that is given entry by entry."""

    entries: sparse.csr_array
    fields: tuple[Field, ...]
    scale: float = 1.0
    mixing: sparse.csr_array | None = None  # from the fluence of `fields` to the columns of `entries`

    @property
    def nbytes(self) -> int:
        return int(self.entries.data.nbytes + self.entries.indices.nbytes)

    def dose(self, fluence: Floats) -> Floats:
        fluence = fluence if self.mixing is None else self.mixing @ fluence
        return self.entries @ (self.scale * fluence).astype(self.entries.dtype)

    def rows(self, voxels: Integers) -> Floats:
        return self._unmixed(self.entries[voxels].toarray().astype(float))

    def mean_row(self, voxels: Integers, weights: Floats | None = None) -> Floats:
        weights = np.full(len(voxels), 1 / len(voxels)) if weights is None else weights
        return self._unmixed(weights @ self.entries[voxels])

    def restrict(self, voxels: Integers) -> "ExplicitMatrix":
        return replace(self, entries=self.entries[voxels])

    def scaled(self, factor: float) -> "ExplicitMatrix":
        return replace(self, scale=self.scale * factor)

    def opened(self, fields: Sequence[Field]) -> "ExplicitMatrix":
        """For fluence on other lattices, of which each beamlet takes its mean."""
        assert self.mixing is None
        blocks = []
        for own, other in zip(self.fields, fields, strict=True):
            across, along = (
                averaging(other.y_edges_mm, own.y_edges_mm),
                averaging(other.x_edges_mm, own.x_edges_mm),
            )
            both = sparse.kron(sparse.csr_array(across), sparse.csr_array(along), format="csr")
            blocks.append(both[own.open.ravel()][:, other.open.ravel()])
        return replace(self, fields=tuple(fields), mixing=sparse.block_diag(blocks, format="csr"))

    def _unmixed(self, rows: Floats) -> Floats:
        return self.scale * (rows if self.mixing is None else rows @ self.mixing)
