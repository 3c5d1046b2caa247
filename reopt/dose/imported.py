"""A dose matrix that somebody else computed. It has no calibration, so its plans have weights and no MU."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Integers
from reopt.dose.beams import Beam, Field
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import Medium
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.machine.machine import UNCALIBRATED, Collimator, Machine, load_machine

REACH_MM = 250


@dataclass(frozen=True)
class Imported:
    """Gy in one fraction for a weight of 1, as compressed rows in the order of the grid."""

    grid: Grid
    beams: tuple[Beam, ...]
    fields: tuple[Field, ...]
    data: Floats
    indices: Integers
    indptr: Integers

    @classmethod
    def of(
        cls, entries: sparse.csr_array, grid: Grid, beams: list[Beam], beamlets: Floats, width_mm: float
    ) -> "Imported":
        """`beamlets` has a row for each column: its beam from 0, and the X and Y of its centre."""
        if (
            not 1 <= width_mm <= 20
            or not np.isfinite(beamlets).all()
            or np.abs(beamlets[:, 1:]).max(initial=0) > REACH_MM - width_mm
        ):
            raise InputError(f"Beamlets must be 1 to 20 mm wide, and within {REACH_MM} mm of the axis.")
        beam, (column, row) = beamlets[:, 0], np.rint(beamlets[:, 1:] / width_mm).astype(int).T
        problems = {
            "is not of its grid's voxels by its beamlets": entries.shape != (grid.size, len(beamlets)),
            "has entries that are negative or not numbers": not (
                np.isfinite(entries.data) & (entries.data >= 0)
            ).all(),
            "is all zeros": not entries.data.any(),
            "has a beam without beamlets, or beamlets without a beam": not 0 < len(beams) <= 180
            or set(beam) != set(range(len(beams))),
            "has beamlets off the multiples of their width": not np.allclose(
                beamlets[:, 1:], width_mm * np.c_[column, row], atol=0.01
            ),
            "has two beamlets in one place, as particle beams do": len(
                np.unique(np.c_[beam, column, row], axis=0)
            )
            < len(beam),
            "has a beam whose angles or isocentre are not numbers": not np.isfinite(
                [[b.gantry_deg, b.couch_deg, *b.isocenter_mm] for b in beams]
            ).all(),
        }
        if found := [problem for problem, holds in problems.items() if holds]:
            raise InputError(f"The dose matrix {found[0]}.")
        fields = []
        for number in range(len(beams)):
            x, y = column[beam == number], row[beam == number]
            open_ = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), bool)
            open_[y - y.min(), x - x.min()] = True
            x_edges, y_edges = (width_mm * (np.arange(a.min(), a.max() + 2) - 0.5) for a in (x, y))
            fields.append(Field(x_edges, y_edges, open_))
        ordered = sparse.csr_array(entries[:, np.lexsort((column, row, beam))], dtype=np.float32)
        return cls(grid, tuple(beams), tuple(fields), ordered.data, ordered.indices, ordered.indptr)

    @property
    def matrix(self) -> ExplicitMatrix:
        shape = self.grid.size, sum(int(field.open.sum()) for field in self.fields)
        return ExplicitMatrix(
            sparse.csr_array((self.data, self.indices, self.indptr), shape=shape), self.fields
        )

    @property
    def weight_per_unit(self) -> float:
        """Segments are worked out in units of about an MU's size, so that their rounding is as fine."""
        return 0.01 * len(self.beams) / float(self.matrix.entries.sum(axis=1).max())

    @property
    def machine(self) -> Machine:
        """An ideal collimator, with a leaf pair for each row of beamlets."""
        width_mm = float(np.diff(self.fields[0].y_edges_mm)[0])
        mlc = Collimator(
            leaves=((2 * int(REACH_MM / width_mm) + 1, width_mm),),
            transmission=0,
            min_gap_mm=0,
            max_span_mm=2 * REACH_MM,
            min_mu=0.1,
            min_area_cm2=0,
        )
        return load_machine().model_copy(
            update={"name": UNCALIBRATED, "source": "", "mlc": mlc, "collisions": ()}
        )

    def setup(self, body: Structure) -> Setup:
        nothing = np.zeros(self.grid.shape, bool)
        medium = Medium(self.grid, nothing.astype(np.float32), body.mask(self.grid), nothing)
        return Setup(self.machine, medium, self.beams, self.matrix.scaled(self.weight_per_unit))
