"""What is in the stored files."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.arrays import Floats, Integers, Point
from reopt.couch import set_up
from reopt.delivery.plan import Plan
from reopt.dose.imported import Imported
from reopt.dose.machine import Machine
from reopt.dose.setup import Setup
from reopt.evaluate.patient import Patient, Structures, derive
from reopt.formats.dicom.origin import Origin
from reopt.optimize.fluence import WarmStart
from reopt.planning import Case
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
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
    warnings: tuple[str, ...]  # about the input
    imported: Imported | None = None

    def set_up(
        self, isocenter_mm: Point | None = None, watch: Stopwatch | None = None
    ) -> tuple[Setup, Patient]:
        """Our own matrix is not stored: tracing it takes about as long as reading it would."""
        if self.imported:
            setup = self.imported.setup(self.structures["body"])
            return setup, derive(self.structures, self.protocol, setup.medium.grid, setup.medium.body)
        isocenter_mm = isocenter_mm or self.warm_start.isocenter_mm
        return set_up(self.image, self.structures, self.protocol, self.machine, isocenter_mm, watch)

    def rebuilt(self) -> Case:
        return Case(self.protocol, self.set_up()[0], self.structures, self.reference, self.warm_start)


@dataclass(frozen=True)
class RegistrationRecord:
    origin: Origin
    image: Image  # today's own
    deformed: Image | None  # the planning CT, where dose is computed on that
    structures: Structures
    deformation: Deformation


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
