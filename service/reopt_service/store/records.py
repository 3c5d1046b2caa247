"""What is in the stored files."""

from dataclasses import dataclass

import numpy as np

from reopt import planning
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Integers, Point
from reopt.delivery.plan import Plan
from reopt.dose.imported import Imported
from reopt.dose.machine import Machine
from reopt.findings import Finding, reported, stored
from reopt.formats.dicom.origin import Origin
from reopt.library.case import Case
from reopt.library.cast import Cast
from reopt.library.scored import ScoredPlan
from reopt.optimize.fluence import WarmStart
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

    @classmethod
    def of(cls, case: Case) -> "CaseRecord":
        cast, prepared = case.cast, case.prepared
        return cls(
            case.protocol,
            case.machine,
            cast.image,
            cast.origin,
            cast.roles,
            cast.structures,
            prepared.reference,
            case.reference_uid,
            prepared.warm_start,
            imported=cast.imported,
            **reported(cast.findings),
        )

    @property
    def cast(self) -> Cast:
        findings = tuple(stored(self.findings, self.warnings))
        return Cast(self.image, self.origin, self.roles, self.structures, findings, self.imported)

    def rebuilt(self) -> Case:
        """Our own matrix is not stored: tracing it takes about as long as reading it would."""
        setup, _ = self.cast.set_up(self.protocol, self.machine, self.warm_start.isocenter_mm)
        prepared = planning.Case(self.protocol, setup, self.structures, self.reference, self.warm_start)
        return Case(self.cast, self.machine, prepared, self.reference_uid)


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

    @classmethod
    def of(cls, grid: Grid, dose_gy: Floats) -> "Dose":
        step = max(float(dose_gy.max()), 1e-6) / 65000
        return cls(grid, step, (dose_gy * np.float32(1 / step) + np.float32(0.5)).astype(np.uint16))

    @property
    def gy(self) -> Floats:
        return self.steps * np.float32(self.step_gy)


@dataclass(frozen=True)
class FractionRecord:
    """The reference plan is fraction 0. Its protocol and machine are the case's, which never change."""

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
    ) -> "FractionRecord":
        bundle = plan.checked[0]
        return cls(
            bundle.origin,
            registration_id,
            solver,
            drawn,
            bundle.structures,
            bundle.rtplan,
            bundle.structure_set_uid,
            bundle.dose_uid,
            Dose.of(plan.grid, plan.delivered.dose_gy),
            Dose.of(scheduled.grid, scheduled.delivered.dose_gy) if scheduled else None,
            bundle.made,
        )
