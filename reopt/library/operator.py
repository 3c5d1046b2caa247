"""A case's dose matrix for other people's optimizers."""

from functools import cached_property
from numbers import Real

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from reopt.arrays import Floats, Integers, thinned
from reopt.dose.factored import FactoredMatrix
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.fluence.warm_start import WarmStart
from reopt.library.memory import USABLE, machine_bytes

BLOCK = 8_000_000  # entries that are dense at a time
EACH_ENTRY = 32  # bytes, at the peak of building a sparse matrix
BEAMLET = np.dtype([("beam", int), ("gantry_deg", float), ("x_mm", float), ("y_mm", float)])


class DoseOperator(LinearOperator):
    """Gy in each voxel for 1 MU through each beamlet, in single precision. Rows are a raveled (z, y, x).

    It is the LP's pencil beam, without the final dose's correction and without leakage.
    """

    def __init__(self, setup: Setup, lp: WarmStart, target_voxels: Integers, dose_gy: float) -> None:
        matrix = setup.matrix
        self._matrix = matrix.opened(lp.fields) if isinstance(matrix, FactoredMatrix) else matrix
        self._setup, self._lp, self._target_voxels, self._dose_gy = setup, lp, target_voxels, dose_gy
        super().__init__(np.float64, (setup.medium.grid.size, len(lp.start.fluence)))

    @cached_property
    def fluence_mu(self) -> Floats:
        """The LP's own, for the whole course."""
        open_gy = self._matvec(np.ones(self.shape[1]))[self._target_voxels]
        return self._lp.start.fluence * self._dose_gy / float(np.median(open_gy))

    @cached_property
    def beamlets(self) -> np.ndarray:
        """For each column: its `beam`, `gantry_deg`, and centre `x_mm`, `y_mm` in the isocentre plane."""
        table = []
        for number, (beam, field) in enumerate(zip(self._setup.beams, self._lp.fields, strict=True)):
            x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (field.x_edges_mm, field.y_edges_mm))
            table += [(number, beam.gantry_deg, x[i], y[j]) for j, i in np.argwhere(field.open)]
        return np.array(table, BEAMLET)

    def to_sparse(self, threshold: float = 0.01) -> sparse.csr_array:
        """Without the entries under this share of their beamlet's largest.

        The small entries are scatter. They are so many that a cut matrix gives less dose than this one.
        """
        if not isinstance(threshold, Real) or not 0 <= float(threshold) < 1:
            raise InputError(f"`threshold` is a share, from 0 to under 1, not {threshold!r}.")
        step, most = max(BLOCK // self.shape[1], 1), USABLE * machine_bytes() / EACH_ENTRY
        body = np.flatnonzero(self._setup.medium.body)
        if not isinstance(self._matrix, FactoredMatrix):
            body = np.arange(self.shape[0])
        # The largest entries so far only grow, so a block keeps all that it must, and a few more.
        largest = self._matrix.rows(thinned(body, step / len(body))).max(axis=0)
        blocks, count = [], 0
        for start in range(0, len(body), step):
            dense = self._matrix.rows(body[start : start + step])
            largest = np.maximum(largest, dense.max(axis=0))
            kept = dense > threshold * largest
            places = np.flatnonzero(kept)
            blocks.append(
                (dense.ravel()[places], (places % self.shape[1]).astype(np.int32), kept.sum(axis=1))
            )
            if (count := count + len(places)) > most:
                raise InputError(
                    f"At a threshold of {threshold:g} the matrix has over {count:,} entries, which is too "
                    "much memory. Raise the threshold, or the protocol's voxel_mm."
                )
        entries, columns, counts = map(np.concatenate, zip(*blocks, strict=True))
        entries[entries <= threshold * largest[columns]] = 0
        ends = np.zeros(self.shape[0] + 1, np.int32 if count < 2**31 else np.int64)
        ends[body + 1] = counts
        matrix = sparse.csr_array((entries, columns, ends.cumsum(dtype=ends.dtype)), self.shape)
        matrix.eliminate_zeros()
        return matrix

    def _matvec(self, x: Floats) -> Floats:
        return self._matrix.dose(np.ravel(x).astype(float)).astype(float)

    def _rmatvec(self, x: Floats) -> Floats:
        voxels = np.flatnonzero(x := np.ravel(x))
        return self._matrix.mean_row(voxels, x[voxels]) if len(voxels) else np.zeros(self.shape[1])
