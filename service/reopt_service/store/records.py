"""What is in the stored files."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Integers, Point
from reopt.case import Case
from reopt.delivery.plan import Plan
from reopt.dose.correction import UNCORRECTED, DoseEngine
from reopt.dose.imported import Imported
from reopt.findings import Finding, reported, stored
from reopt.fluence.warm_start import WarmStart
from reopt.formats.dicom.origin import Origin
from reopt.kernels import together
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.library.scored import ScoredPlan
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol
from reopt_registration.deformation import Deformation


@dataclass(frozen=True)
class CaseRecord:
    protocol: Protocol
    machine: Machine
    image: Image
    origin: Origin
    roles: dict[str, str]
    structures: Structures
    reference: Plan
    reference_uid: str
    warm_start: WarmStart
    warnings: tuple[str, ...]  # about the input: the texts of `findings`
    imported: Imported | None = None
    findings: tuple[Finding, ...] = ()
    dose_engine: DoseEngine = "pencil beam"  # on which it was planned, and to which its course keeps

    @classmethod
    def of(cls, case: Case) -> "CaseRecord":
        anatomy = case.anatomy
        return cls(
            case.protocol,
            case.machine,
            anatomy.image,
            anatomy.origin,
            anatomy.roles,
            anatomy.structures,
            case.reference_plan,
            case.reference_uid,
            case.warm_start,
            imported=anatomy.imported,
            dose_engine="pencil beam" if case.setup.held else "collapsed cone",
            **reported(anatomy.findings),
        )

    @property
    def anatomy(self) -> PlanningAnatomy:
        findings = tuple(stored(self.findings, self.warnings))
        return PlanningAnatomy(self.image, self.origin, self.roles, self.structures, findings, self.imported)

    def rebuilt(self) -> Case:
        """Our own matrix is not stored: tracing it takes about as long as reading it would."""
        anatomy, protocol, machine = self.anatomy, self.protocol, self.machine
        setup, _ = anatomy.set_up(protocol, machine, self.warm_start.isocenter_mm)
        setup = setup.holding(UNCORRECTED if self.dose_engine == "pencil beam" else None)
        return Case(anatomy, protocol, machine, setup, self.reference, self.reference_uid, self.warm_start)


@dataclass(frozen=True)
class RegistrationRecord:
    origin: Origin
    image: Image  # today's own
    deformed: Image | None  # what dose is computed on, where that is not today's image alone
    structures: Structures
    deformation: Deformation
    imaged_at_mm: Point | None = None


@dataclass(frozen=True)
class Dose:
    """For the whole course, in 16 bits."""

    grid: Grid
    step_gy: float
    steps: Integers
    where: NDArray[np.uint8] | None = None  # a bit for each voxel that has one of the steps; None if all have

    @classmethod
    def of(cls, plan: ScoredPlan) -> "Dose":
        """Half of a grid is air, which is left out."""
        where = plan.delivered.dose_gy > 0
        gy = plan.delivered.dose_gy[where]
        step = max(float(gy.max(initial=0)), 1e-6) / 65000
        gy *= np.float32(1 / step)
        return cls(plan.grid, step, np.rint(gy, out=gy).astype(np.uint16), np.packbits(where))

    @property
    def gy(self) -> Floats:
        if self.where is None:
            return self.steps * np.float32(self.step_gy)
        gy = np.zeros(self.grid.size, np.float32)
        gy[np.unpackbits(self.where, count=len(gy)).view(bool)] = self.steps * np.float32(self.step_gy)
        return gy


@dataclass(frozen=True)
class ResultRecord:
    """The reference plan is result 0. Its protocol and machine are the case's, which never change."""

    origin: Origin
    registration_id: str
    solver: str  # that was asked for
    drawn: Structures
    structures: Structures  # with those grown from them
    rtplan: bytes  # exactly as it was checked; empty without a calibration
    structure_set_uid: str
    dose_uid: str
    dose: Dose
    scheduled_dose: Dose | None
    made: str = ""  # YYYYMMDDHHMMSS, as its DICOM objects state it

    @classmethod
    def of(
        cls,
        plan: ScoredPlan,
        drawn: Structures,
        solver: str,
        registration_id: str = "",
        scheduled: ScoredPlan | None = None,
    ) -> "ResultRecord":
        bundle = plan.checked[0]
        own, other = together(lambda: Dose.of(plan), lambda: Dose.of(scheduled) if scheduled else None)
        return cls(
            bundle.origin,
            registration_id,
            solver,
            drawn,
            bundle.structures,
            bundle.rtplan,
            bundle.structure_set_uid,
            bundle.dose_uid,
            own,
            other,
            bundle.made,
        )
