"""The dose matrix D, dose = D @ fluence, as the operations that planning needs from it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers
from reopt.dose.beams import Field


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

    def dose(self, fluence: Floats) -> Floats:
        return self.entries @ (self.scale * fluence).astype(self.entries.dtype)

    def rows(self, voxels: Integers) -> Floats:
        return self.scale * self.entries[voxels].toarray().astype(float)

    def mean_row(self, voxels: Integers, weights: Floats | None = None) -> Floats:
        weights = np.full(len(voxels), 1 / len(voxels)) if weights is None else weights
        return self.scale * (weights @ self.entries[voxels])

    def restrict(self, voxels: Integers) -> "ExplicitMatrix":
        return ExplicitMatrix(self.entries[voxels], self.fields, self.scale)

    def scaled(self, factor: float) -> "ExplicitMatrix":
        return ExplicitMatrix(self.entries, self.fields, self.scale * factor)
