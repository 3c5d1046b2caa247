"""What every job of the workflow works with: the store, the loaded cases, and the call that it serves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from reopt.case import Case
from reopt.daily.anatomy import DailyAnatomy
from reopt.errors import InputError
from reopt.fluence.closest import Solver, SolverName
from reopt.formats.dicom.origin import derived_uid
from reopt.stopwatch import Stopwatch
from reopt_service.contract.errors import AlreadyExists
from reopt_service.contract.peers import NodeSettings
from reopt_service.contract.requests import DailyImage, Day, NewCase, Replan, fingerprint
from reopt_service.contract.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.ledger import Row
from reopt_service.store.records import CaseRecord, RegistrationRecord, ResultRecord
from reopt_service.store.store import Entry, Store
from reopt_service.workflow.cache import Cache
from reopt_service.workflow.later_findings import completed

MAX_ID_LENGTH = 128
Verifying = Literal["off", "after", "require"]  # by Monte Carlo: after each day, and also before sending


@dataclass(frozen=True)
class Call:
    """Who is calling. `checkpoint` raises when they no longer wait."""

    caller: str = "local"
    checkpoint: Callable[[], None] = lambda: None
    on_stage: Callable[[str], None] = lambda stage: None
    may_approve: bool = True
    on_delivery: Callable[[str], None] = lambda case_id: None

    def stopwatch(self) -> Stopwatch:
        def begin(stage: str) -> None:
            self.checkpoint()
            self.on_stage(stage)

        return Stopwatch(begin)

    def solver(self, name: SolverName = "interior", cold: bool = False) -> Solver:
        return Solver(name, self.checkpoint, cold=cold)


@dataclass(frozen=True)
class Context:
    store: Store
    cache: Cache[Case]
    call: Call = field(default_factory=Call)
    node: NodeSettings | None = None  # where plans are sent
    verify: Verifying = "off"
    # By registration id, the latest one or two: a day asks for its image again and again.
    images: Cache[RegistrationRecord] = field(default_factory=lambda: Cache(2, lambda _: 1))
    # The one whose contours are being edited, with the beams traced through it.
    editing: Cache[DailyAnatomy] = field(default_factory=lambda: Cache(1, lambda _: 1))
    # The latest as the page gets it, for a reload or a second person.
    shown: Cache[dict[str, Any]] = field(default_factory=lambda: Cache(1, lambda _: 1))
    # Of a course's dose. It holds none, but two calls that want one at once compute it once.
    shares: Cache[bytes] = field(default_factory=lambda: Cache(0, len))

    def record(self, case: Row) -> CaseRecord:
        """Without tracing a matrix."""
        held = self.cache.peek(cache_key(case.key, case.reference))
        return CaseRecord.of(held) if held else unpack(CaseRecord, self.store.read(case, case))

    def loaded(self, case: Row) -> Case:
        # By key, not by id: another replica may have deleted the case and given its id to another patient.
        key = cache_key(case.key, case.reference)
        return self.cache.get(key, lambda: self.record(case).rebuilt(), self.call.checkpoint)

    def result(self, case: Row, number: int) -> tuple[Result, ResultRecord]:
        row = self.store.entry(case, "fraction", str(number))
        record = unpack(ResultRecord, self.store.read(case, row))
        with self.store.ledger(case) as ledger:
            return with_scheduled_uid(completed(row, ledger), record), record

    def result_entry(self, result: Result, record: ResultRecord, request_id: str, mark: str) -> Entry:
        def answer(name: str) -> str:
            return (
                with_scheduled_uid(result, record)
                .model_copy(update={"fraction": int(name)})
                .model_dump_json()
            )

        return Entry("fraction", answer, pack(record), self.call.caller, None, request_id, mark)

    def once(self, request: NewCase | Replan | DailyImage | Day, work: Callable[[str], str]) -> str:
        """The stored answer if the request is a retry, even of a call that is still running."""
        if not request.request_id:
            return work("")
        require_id("request id", request.request_id)
        mark = fingerprint(request)
        if row := self.store.answered(request.request_id, mark):
            return str(row.answer)
        try:
            return work(mark)
        except AlreadyExists:
            if row := self.store.answered(request.request_id, mark):
                return str(row.answer)
            raise


def with_scheduled_uid(result: Result, record: ResultRecord) -> Result:
    uid = derived_uid(record.structure_set_uid, "scheduled") if result.scheduled and record.rtplan else ""
    return result.model_copy(update={"scheduled_plan_uid": uid})


def cache_key(case_key: str, reference: int) -> str:
    return f"{case_key} {reference}"


def nbytes(case: Case) -> int:
    return case.setup.nbytes + case.anatomy.image.hu.nbytes


def require_id(kind: str, text: str) -> None:
    if not 0 < len(text) <= MAX_ID_LENGTH or not text.isprintable() or text != text.strip():
        raise InputError(
            f"A {kind} is 1 to {MAX_ID_LENGTH} printable characters, with no space at either end."
        )
