"""What is in the stored files."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Integers, Point
from reopt.formats.dicom.origin import Origin
from reopt.kernels import together
from reopt.library.scored import ScoredPlan
from reopt.saved import CaseRecord
from reopt_registration.deformation import Deformation

__all__ = ["CaseRecord", "Dose", "RegistrationRecord", "ResultRecord"]


@dataclass(frozen=True)
class RegistrationRecord:
    origin: Origin
    image: Image  # today's own
    deformed: Image | None  # what dose is computed on, where that is not today's image alone
    structures: Structures
    deformation: Deformation
    imaged_at_mm: Point | None = None


@dataclass(frozen=True)
class Step:
    deformation: Deformation
    to_today: bool = False  # or to planning


@dataclass(frozen=True)
class MatchRecord:
    """Where each point of a phase's planning anatomy was in that of the phase before."""

    steps: tuple[Step, ...] = ()

    def __call__(self, points_mm: Floats) -> Floats:
        for step in self.steps:
            points_mm = (step.deformation.to_today if step.to_today else step.deformation.to_planning)(
                points_mm
            )
        return points_mm

    def then(self, other: "MatchRecord") -> "MatchRecord":
        return MatchRecord((*self.steps, *other.steps))

    @property
    def inverse(self) -> "MatchRecord":
        return MatchRecord(tuple(Step(each.deformation, not each.to_today) for each in reversed(self.steps)))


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
    """A day's, or a reference plan's. Its protocol and machine are those of its phase."""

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
    fractions: int | None = None  # that a later phase's reference RTPLAN states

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
            plan.context.fractions,
        )
