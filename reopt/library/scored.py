"""A plan on one anatomy. None leaves without being exported, read back and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Assigned, Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Point
from reopt.checks.second import check_plan, point_doses
from reopt.delivery.complexity import Complexity, complexity
from reopt.delivery.plan import Delivered, Plan
from reopt.dose.correction import DoseEngine
from reopt.dose.medium import Medium
from reopt.dose.setup import Setup
from reopt.errors import InputError, SolverError
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import GoalScore
from reopt.formats.dicom.bundle import Bundle, save
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import Origin, derived_uid, new_uid
from reopt.formats.dicom.registration import SpatialRegistration
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal["reference", "adapted", "scheduled"]


@dataclass(frozen=True)
class DicomContext:
    """What the DICOM objects of one day's plans share. Their UIDs follow from the structure set's."""

    protocol: Protocol
    origin: Origin
    image: Image
    structures: Structures
    names: Mapping[str, str]
    predecessor_uid: str | None = None
    structure_set_uid: str = field(default_factory=new_uid)
    made: str = field(default_factory=lambda: f"{datetime.now():%Y%m%d%H%M%S}")
    registration: SpatialRegistration | None = None
    boli: tuple[Assigned, ...] = ()  # those that the dose was computed with
    fractions: int | None = None  # that a reference plan is to be given, if not the protocol's

    def checked(
        self, kind: Kind, plan: Plan, machine: Machine, medium: Medium, dose_gy: Floats, limits: bool
    ) -> tuple[Bundle, float]:
        """With the mean difference, in %, of a second calculation from the exported leaves.

        That is a pencil beam, so `dose_gy` comes without its correction.
        """
        protocol, uid = self.protocol, derived_uid(self.structure_set_uid, kind)
        made = datetime.strptime(self.made, "%Y%m%d%H%M%S")
        header = PlanHeader(
            # Some systems keep 13 characters of a label: the day, the time, and two to tell tries apart.
            label="Reference"
            if kind == "reference"
            else f"{kind[0].upper()}{made:%m%d-%H%M}-{np.base_repr(int(uid[-9:]), 36)[-2:]}",
            name=f"{kind.capitalize()} {made:%Y-%m-%d %H:%M:%S}",
            targets_gy={name: gy / protocol.fractions for name, gy in protocol.target_doses_gy.items()},
            beam_shares=_shares(plan, machine, medium),
            fractions=(self.fractions or protocol.fractions) if kind == "reference" else 1,
            fraction_gy=protocol.dose_gy / protocol.fractions,
            uid=uid,
            structure_set_uid=self.structure_set_uid,
            predecessor_uid=self.predecessor_uid,
            made=self.made,
            boli={number: each.name for number, each in enumerate(self.boli, len(self.structures) + 1)},
            dose_reference_uids=protocol.dose_reference_uids,
        )
        rtplan = write_rtplan(plan, machine, header, self.origin, medium)
        exported = read_rtplan(Catalog.of([Source("rtplan.dcm", rtplan)]).files[0])
        if (exported.fractions, exported.patient_id) != (header.fractions, self.origin.patient_id):
            raise SolverError("the exported plan does not read back with its patient and fractions")
        difference = check_plan(exported.on(machine), machine, medium, dose_gy, limits, protocol.fractions)
        return self.bundle(rtplan, uid, kind != "reference"), difference

    def bundle(self, rtplan: bytes = b"", plan_uid: str = "", one_fraction: bool = False) -> Bundle:
        dose_uid = derived_uid(plan_uid or self.structure_set_uid, "dose")
        return Bundle(
            self.origin,
            self.structures,
            self.structure_set_uid,
            rtplan,
            plan_uid,
            dose_uid,
            self.made,
            self.names,
            one_fraction,
            self.registration,
            self.boli,
        )


@dataclass(frozen=True, repr=False)
class ScoredPlan:
    """It prints as its scorecard. Doses are for the whole course, and MU for one fraction."""

    kind: Kind
    context: DicomContext
    setup: Setup
    delivered: Delivered
    own_segments: bool = True  # or a clinic's, which need not keep our limits

    sitting = property(lambda self: self.context)  # its released name

    @property
    def status(self) -> Literal["met", "relaxed"]:
        return "relaxed" if self.delivered.scorecard.missed else "met"

    @property
    def goals(self) -> tuple[GoalScore, ...]:
        return self.delivered.scorecard.goals

    @property
    def dvhs(self) -> Mapping[str, Dvh]:
        return self.delivered.scorecard.dvhs

    @property
    def grid(self) -> Grid:
        return self.setup.medium.grid

    @property
    def dose_gy(self) -> Floats:
        """(z, y, x), on `grid`."""
        return self.delivered.dose_gy.reshape(self.grid.shape)

    @property
    def dose_engine(self) -> DoseEngine:
        return self.delivered.correction.engine

    @property
    def isocenter_mm(self) -> Point:
        return self.setup.isocenter_mm

    @property
    def segments(self) -> int:
        return self.delivered.plan.segment_count

    @property
    def monitor_units(self) -> float | None:
        return round(self.delivered.plan.monitor_units, 3) if self.setup.is_calibrated else None

    @property
    def delivery_seconds(self) -> float | None:
        return (
            round(self.delivered.plan.seconds(self.setup.machine.motion), 1)
            if self.setup.is_calibrated
            else None
        )

    @property
    def complexity(self) -> Complexity | None:
        protocol, mlc = self.context.protocol, self.setup.machine.mlc
        if not self.setup.is_calibrated:
            return None
        return complexity(self.delivered.plan, mlc, protocol.dose_gy / protocol.fractions)

    @cached_property
    def checked(self) -> tuple[Bundle, float | None]:
        if not self.setup.is_calibrated:
            return self.context.bundle(), None
        setup, delivered = self.setup, self.delivered
        matrix_gy = delivered.correction.taken_from(delivered.dose_gy)
        return self.context.checked(
            self.kind, delivered.plan, setup.machine, setup.medium, matrix_gy, self.own_segments
        )

    def export(self, folder: str | PathLike[str]) -> list[Path]:
        """Write rtplan.dcm, rtdose.dcm and rtstruct.dcm. A day's plan and dose are for one fraction."""
        if not self.setup.is_calibrated:
            raise InputError(
                "This plan has no MU, for its dose model is not calibrated. So it has no RTPLAN."
            )
        whole = self.context.protocol.fractions
        stated = (self.context.fractions or whole) if self.kind == "reference" else 1
        writers = self.checked[0].writers(self.grid, self.dose_gy / np.float32(whole / stated))
        return save([Source(name, write()) for name, write in writers.items()], Path(folder))

    def plot_histograms(self, other: "ScoredPlan | None" = None) -> "Figure":
        """With another plan's dashed."""
        from reopt.library import plots

        return plots.histograms(
            self.dvhs, other.dvhs if other else {}, self.kind, other.kind if other else ""
        )

    def plot_slice(self, z_mm: float | None = None) -> "Figure":
        """The dose on an axial slice, by default the isocentre's."""
        from reopt.library import plots

        x, y, z = self.isocenter_mm
        context, percent = self.context, 100 * self.dose_gy / self.context.protocol.dose_gy
        return plots.axial(
            context.image,
            context.structures,
            self.grid,
            percent,
            (x, y, z if z_mm is None else z_mm),
            self.kind,
        )

    def __repr__(self) -> str:
        amount = "no MU" if self.monitor_units is None else f"{self.monitor_units:.0f} MU"
        head = (
            f"The {self.kind} plan for {self.context.protocol.name}: "
            f"{self.status}, {self.segments} segments, {amount}"
        )
        return "\n".join([head, *(f"  {score}" for score in self.goals)])


def _shares(plan: Plan, machine: Machine, medium: Medium) -> list[float]:
    """Each beam's dose at the isocentre. One beam needs none, and where there is none the MU decide."""
    if len(plan.beams) == 1:
        return []
    place = np.array([plan.beams[0].beam.isocenter_mm])
    gy = [float(point_doses(Plan((beam,)), machine, medium, place)[0]) for beam in plan.beams]
    return gy if sum(gy) > 0 else []
