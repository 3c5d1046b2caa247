"""What calls ask, and the calls themselves, which a local store and a server both answer."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np

from reopt.arrays import Floats
from reopt.formats.sources import Source
from reopt_service.contract.results import (
    CaseDetails,
    CasePage,
    Choice,
    Course,
    Event,
    PositionCheck,
    Qa,
    Registration,
    Result,
    SolverName,
    StoreCheck,
    Verification,
)

Contours = Mapping[str, Sequence[Floats]]  # by role: closed axial outlines, each (points, 3) in mm


@dataclass(frozen=True, kw_only=True)
class NewCase:
    case_id: str
    files: Sequence[Source]
    protocol: str = ""
    protocol_toml: str = ""
    machine_toml: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)
    series: str = ""
    structure_set: str = ""
    beams_from: str = ""
    keep_segments: bool = False
    solver: SolverName = "interior"
    request_id: str = ""


@dataclass(frozen=True, kw_only=True)
class Replan:
    """What is not given stays as it is."""

    case_id: str
    protocol: str = ""
    protocol_toml: str = ""
    machine_toml: str = ""
    model: str = ""
    beams: str = ""
    files: Sequence[Source] = ()  # a new planning CT
    series: str = ""
    contour_files: Sequence[Source] = ()
    structure_set: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)
    from_result: int | None = None  # its anatomy, and if nothing else changes its adapted plan
    fractions: int | None = None  # to be given in the new phase
    request_id: str = ""


@dataclass(frozen=True, kw_only=True)
class DailyImage:
    case_id: str
    files: Sequence[Source]
    series: str = ""
    request_id: str = ""


@dataclass(frozen=True, kw_only=True)
class SecondImage:
    case_id: str
    fraction: int
    files: Sequence[Source]
    series: str = ""
    plan_uid: str = ""


@dataclass(frozen=True, kw_only=True)
class Day:
    """Give an image or the id of its registration, or contours, or both."""

    case_id: str
    image: DailyImage | None = None
    registration_id: str = ""
    contours: Contours = field(default_factory=dict)
    contour_files: Sequence[Source] = ()
    structure_set: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)
    patient_id: str = ""
    frame_of_reference_uid: str = ""
    solver: SolverName = "interior"
    request_id: str = ""
    cold: bool = False  # the LP does without its warm start, to measure what that gains


@dataclass(frozen=True, kw_only=True)
class QaRequest:
    """What is None takes its default."""

    case_id: str
    fraction: int
    plan: Choice = "adapted"
    diameter_mm: float | None = None
    measured: Sequence[Source] = ()
    dose_percent: float | None = None
    distance_mm: float | None = None
    threshold_percent: float | None = None
    pass_percent: float | None = None

    NUMBERS = "diameter_mm", "dose_percent", "distance_mm", "threshold_percent", "pass_percent"


@dataclass(frozen=True)
class QaFiles:
    qa: Qa
    files: list[Source]


@dataclass(frozen=True)
class Registered:
    registration: Registration
    contours: Contours
    rtstruct: bytes


@dataclass(frozen=True)
class Exported:
    """A plan that has passed the gate."""

    event: Event
    files: list[Source]
    event_number: int | None = None  # in the store, if that is at hand


@dataclass(frozen=True)
class Transfer:
    """How a DICOM transfer went. Objects go by their modality."""

    arrived: Sequence[str] = ()
    failure: str = ""
    unanswered: str = ""  # the object that was sent and got no answer, so that it may have arrived
    warnings: Sequence[str] = ()  # about objects that were taken
    commitment: str = ""  # "committed" or "unconfirmed", where the destination offers storage commitment


class Service(Protocol):
    def create_case(self, request: NewCase) -> Result: ...
    def replan(self, request: Replan) -> Result: ...
    def register_image(self, request: DailyImage) -> Registered: ...
    def reoptimize(self, request: Day) -> Result: ...
    def get_case(self, case_id: str) -> CaseDetails: ...
    def list_cases(self, page_size: int = 0, page_token: str = "", search: str = "") -> CasePage: ...
    def load_case(self, case_id: str) -> int: ...
    def delete_case(self, case_id: str) -> None: ...
    def get_fraction(self, case_id: str, fraction: int) -> Result: ...
    def export_fraction(
        self,
        case_id: str,
        fraction: int,
        names: Sequence[str] = (),
        plan: Choice = "adapted",
        approved: bool = False,
    ) -> list[Source]: ...
    def export_approved_plan(
        self,
        case_id: str,
        fraction: int,
        plan_uid: str = "",
        names: Sequence[str] = (),
        plan: Choice | None = None,
        sending_to: str = "",
    ) -> Exported: ...
    def rerun_fraction(self, case_id: str, fraction: int) -> Result: ...
    def verify_fraction(self, case_id: str, fraction: int, plan: Choice = "adapted") -> Verification: ...
    def verify_position(self, request: SecondImage) -> PositionCheck: ...
    def qa_fraction(self, request: QaRequest) -> QaFiles: ...
    def approve_fraction(
        self,
        case_id: str,
        fraction: int,
        plan: Choice,
        acknowledge: bool = False,
        findings_seen: int | None = None,
        refuse_unseen: bool = False,
    ) -> Event: ...
    def send_fraction(
        self,
        case_id: str,
        fraction: int,
        sent_to: str = "",
        sent_uid: str = "",
        plan_uid: str = "",
        transfer: Transfer | None = None,
    ) -> Event: ...
    def record_delivery(
        self, case_id: str, fraction: int, plan: Choice, date: str = "", reason: str = ""
    ) -> int: ...
    def withdraw_delivery(
        self, case_id: str, fraction: int, plan: Choice, reason: str, date: str = ""
    ) -> int: ...
    def get_course(self, case_id: str) -> Course: ...
    def check_store(self, accept: str = "") -> StoreCheck: ...


def fingerprint(request: object) -> str:
    """Equal for requests of equal content."""
    if isinstance(request, bytes | np.ndarray):
        return hashlib.sha256(
            request if isinstance(request, bytes) else request.astype(float).tobytes()
        ).hexdigest()
    if isinstance(request, NewCase | Replan | DailyImage | Day | Source):
        # Stored fingerprints have no part for `cold` unless it was set.
        names = [
            each.name for each in fields(request) if each.name != "cold" or getattr(request, "cold", False)
        ]
        parts = [fingerprint(getattr(request, name)) for name in names]
    elif isinstance(request, Mapping):
        parts = [fingerprint(pair) for pair in sorted(request.items(), key=lambda pair: pair[0])]
    elif isinstance(request, Sequence) and not isinstance(request, str):
        parts = [fingerprint(each) for each in request]
    else:
        parts = [ascii(request)]
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()
