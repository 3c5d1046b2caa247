"""Where a replay's days come from. Each holds all that it needs, so that it can be sent to any machine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from reopt.anatomy.structure import Structures
from reopt.case import Case
from reopt.daily.anatomy import DailyAnatomy
from reopt.errors import InputError
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.intake import catalog_of
from reopt.formats.masks import images_among, masks_among
from reopt.formats.sources import Source, read_sources
from reopt.library.anatomy import read_image
from reopt_registration import simulate_fraction
from reopt_registration.deformation import Deformation
from reopt_registration.organ_shifts import organ_shifts
from reopt_service.contract.requests import Service
from reopt_service.contract.results import CaseDetails, Registration
from reopt_service.store.archive import unpack
from reopt_service.store.records import RegistrationRecord, ResultRecord
from reopt_service.workflow.images import Imaged

OTHER_IMAGE = "Its structure set was drawn on another image, and is not used."


@dataclass(frozen=True)
class Input:
    """What a day brings: an image to register, one that is registered, or neither; and any contours."""

    scan: Scan | None = None
    registered: tuple[DailyAnatomy, Deformation] | None = None
    contours: Structures | Sequence[Source] | None = None
    roles: Mapping[str, str] = field(default_factory=dict)
    truth: tuple[Structures, Deformation] | None = None  # of a simulated image
    note: str = ""


class Day(Protocol):
    @property
    def name(self) -> str: ...

    def input(self, case: Case) -> Input: ...


@dataclass(frozen=True)
class OrganShift:
    name: str

    def input(self, case: Case) -> Input:
        return Input(contours=organ_shifts(case.anatomy.structures)[self.name])


@dataclass(frozen=True)
class Simulated:
    seed: int
    number: int
    days: int
    cone_beam: bool

    @property
    def name(self) -> str:
        return str(self.number)

    def input(self, case: Case) -> Input:
        day = simulate_fraction(case, self.seed, self.number, days=self.days, cone_beam=self.cone_beam)
        return Input(day.scan(case.anatomy.origin), truth=(day.structures, day.deformation))


@dataclass(frozen=True)
class Folder:
    """An image, contours that were drawn on it, or both."""

    name: str
    files: Sequence[Source]
    roles: Mapping[str, str]

    def input(self, case: Case) -> Input:
        catalog = catalog_of(self.files)
        sets = [(file.source, read_rtstruct(file)) for file in catalog.of_kind("RTSTRUCT")]
        others = catalog.of_kind("SEG") or masks_among(catalog.others)
        if (sets or others) and not (catalog.series() or images_among(catalog.others)):
            return Input(contours=self.files, roles=self.roles)
        scan = read_image(self.files)
        # A machine exports the planning contours beside its image, and they are not today's.
        drawn = [(source, each.series_uid) for source, each in sets if each.contours]
        own = [source for source, series in drawn if series in ("", scan.origin.series_uid)]
        if own or (others and not drawn):
            files = [*own, *(file.source for file in catalog.of_kind("REG"))] if own else self.files
            return Input(scan, contours=files, roles=self.roles)
        return Input(scan, note=OTHER_IMAGE * bool(drawn))


@dataclass(frozen=True)
class Stored:
    """With the registration and the contours that its plan was made on."""

    name: str
    result: bytes
    image: bytes
    registration: Registration | None

    def input(self, case: Case) -> Input:
        drawn = unpack(ResultRecord, self.result).drawn
        if not self.registration:
            return Input(contours=drawn)
        record = unpack(RegistrationRecord, self.image)
        today = Imaged(self.registration, record).anatomy(case)
        return Input(registered=(today, record.deformation), contours=drawn)


def folders(paths: Sequence[Path], roles: Mapping[str, str]) -> Iterator[Day]:
    """Read one by one, as they are needed."""
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no {str(path)!r}. Give each day's folder with its own --day.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A folder is given twice, and would count as two days.")
    return (Folder(str(path), read_sources(path), roles) for path in paths)


def stored_days(service: Service, details: CaseDetails, on_note: Callable[[str], None]) -> Iterator[Day]:
    """Of each day in the present phase: the result that was delivered, or else its latest."""
    case_id, days = details.summary.case_id, [each for each in details.fractions if each.scheduled_status]
    present = [each for each in days if each.fraction > details.reference]
    if not present:
        phase = " in its present phase" * bool(days)
        raise InputError(f"The case {case_id!r} has stored no day{phase}. Give your own with --day DIR.")
    if earlier := {each.day for each in days} - {each.day for each in present}:
        on_note(f"{len(earlier)} day(s) of {case_id!r} belong to an earlier phase, and are left out.")
    chosen = {
        each.day: each.fraction for each in sorted(present, key=lambda e: (bool(e.delivered), e.fraction))
    }

    def fetched(number: int) -> Stored:
        registration = service.get_fraction(case_id, number).registration
        names = ["fraction.npz", *(["image.npz"] if registration else [])]
        files = {file.name: file.content for file in service.export_fraction(case_id, number, names)}
        return Stored(f"result {number}", files["fraction.npz"], files.get("image.npz", b""), registration)

    return (fetched(number) for _, number in sorted(chosen.items()))
