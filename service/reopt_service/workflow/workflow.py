"""The calls of `Service`, on a store."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from reopt import datafile
from reopt.errors import InputError
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source
from reopt.optimize.closest import Solver, SolverName
from reopt.stopwatch import Stopwatch
from reopt_registration.deformation import Deformation
from reopt_service.cache import Cache
from reopt_service.errors import AlreadyExists
from reopt_service.requests import DailyImage, Day, NewCase, Registered, fingerprint
from reopt_service.results import (
    CaseDetails,
    CasePage,
    CaseSummary,
    Choice,
    Course,
    FractionSummary,
    Registration,
    Result,
)
from reopt_service.store.archive import pack, unpack
from reopt_service.store.records import CaseRecord, FractionRecord, RegistrationRecord
from reopt_service.store.store import Entry, Row, Store, now
from reopt_service.web import report
from reopt_service.workflow.contours import daily_structures
from reopt_service.workflow.course import accumulate
from reopt_service.workflow.export import export
from reopt_service.workflow.new_case import Planned, plan_case, seconds
from reopt_service.workflow.new_day import Imaged, Loaded, adapt_day, register_day

MAX_ID_LENGTH = 128
MAX_PAGE = 1000


@dataclass(frozen=True)
class Call:
    """Who is calling. `checkpoint` raises when they no longer wait."""

    caller: str = "local"
    checkpoint: Callable[[], None] = lambda: None
    on_stage: Callable[[str], None] = lambda stage: None

    def stopwatch(self) -> Stopwatch:
        def begin(stage: str) -> None:
            self.checkpoint()
            self.on_stage(stage)

        return Stopwatch(begin)


@dataclass(frozen=True)
class Workflow:
    store: Store
    cache: Cache[Loaded]
    call: Call = field(default_factory=Call)

    @classmethod
    def open(cls, folder: Path, database_url: str | None = None, cache_bytes: int = 2 << 30) -> "Workflow":
        return cls(Store(folder, database_url), Cache(cache_bytes, lambda loaded: loaded.nbytes))

    def for_call(self, call: Call) -> "Workflow":
        return replace(self, call=call)

    def create_case(self, request: NewCase) -> Result:
        _require_id("case id", request.case_id)

        def create(mark: str) -> str:
            self.store.require_free(request.case_id)
            planned = plan_case(request, Solver(request.solver, self.call.checkpoint), self.call.stopwatch())
            return self.keep_case(planned, request.request_id, mark)

        return Result.model_validate_json(self._once(request, create))

    def keep_case(
        self,
        planned: Planned,
        request_id: str = "",
        mark: str = "",
        replaces: Row | None = None,
        others: Sequence[Entry] = (),
    ) -> str:
        """Returns the reference plan's result, as it was stored."""
        record, result = planned.record, planned.reference.result
        details = CaseDetails(
            summary=CaseSummary(
                case_id=result.case_id,
                patient_id=result.patient_id,
                protocol=result.protocol,
                status=result.status,
                created_at=now(),
            ),
            roles=record.roles,
            frame_of_reference_uid=result.frame_of_reference_uid,
            series_uid=record.origin.series_uid,
            protocol_toml=datafile.to_toml(record.protocol),
            machine_toml=datafile.to_toml(record.machine),
            fractions=[],
        )
        entry = self._fraction_entry(result, planned.reference.record, request_id, mark)
        key = self.store.add_case(
            result.case_id,
            result.patient_id,
            details.model_dump_json(),
            pack(record),
            [entry, *others],
            replaces,
        )
        if replaces:
            self.cache.drop(replaces.key)
        self.cache.put(key, Loaded(result.case_id, record, planned.case))
        return entry.answer("0")

    def register_image(self, request: DailyImage) -> Registered:
        case, made = self.store.case(request.case_id), []

        def register(mark: str) -> str:
            made.append(
                register_day(request, self.loaded(case).record, self.call.checkpoint, self.call.stopwatch())
            )
            return self.store.add_entries(case, [self._registration_entry(made[0], request.request_id, mark)])

        summary = Registration.model_validate_json(self._once(request, register))
        record = (
            made[0] if made and made[0].summary == summary else self._imaged(case, summary.registration_id)
        ).record
        contours = {role: structure.contours() for role, structure in record.structures.items()}
        return Registered(summary, contours, write_rtstruct(record.structures, record.origin))

    def reoptimize(self, request: Day) -> Result:
        case = self.store.case(request.case_id)
        if not (request.image or request.registration_id or request.contours or request.contour_files):
            raise InputError(
                "There is nothing to adapt to. Give today's image (--image), "
                "its contours (--contours), or both."
            )
        if request.image and (request.registration_id or request.image.case_id != request.case_id):
            raise InputError("An image must be for the same case, and comes in place of a registration's id.")

        def adapt(mark: str) -> str:
            self.call.on_stage("load")
            loaded, entries = self.loaded(case), []
            imaged = self._imaged(case, request.registration_id) if request.registration_id else None
            earlier, watch = imaged.summary.seconds if imaged else 0.0, self.call.stopwatch()
            if request.image:
                imaged = register_day(request.image, loaded.record, self.call.checkpoint, watch)
                entries.append(self._registration_entry(imaged, "", ""))
            with watch.stage("read"):
                seen = imaged.record if imaged else loaded.record
                drawn, names = daily_structures(
                    request, loaded.record, seen.image, seen.origin, imaged is not None
                )
            drawn = {**imaged.record.structures, **drawn} if imaged else drawn
            released = adapt_day(loaded, drawn, imaged, Solver(request.solver, self.call.checkpoint), watch)
            result = released.result.model_copy(update={"roles": names, "seconds": seconds(watch, earlier)})
            return self.store.add_entries(
                case, [*entries, self._fraction_entry(result, released.record, request.request_id, mark)]
            )

        return Result.model_validate_json(self._once(request, adapt))

    def rerun_fraction(self, case_id: str, fraction: int) -> Result:
        case = self.store.case(case_id)
        stored, record = self.fraction(case, fraction)
        if not fraction:
            raise InputError("Fraction 0 is the reference plan. To make it again, plan a new case.")
        imaged = self._imaged(case, record.registration_id) if record.registration_id else None
        loaded, solver = self.loaded(case), Solver(cast(SolverName, record.solver), self.call.checkpoint)
        result = adapt_day(loaded, record.drawn, imaged, solver, watch := self.call.stopwatch()).result
        return result.model_copy(
            update={"fraction": fraction, "roles": stored.roles, "seconds": seconds(watch)}
        )

    def get_case(self, case_id: str) -> CaseDetails:
        case = self.store.case(case_id)
        given = {row.fraction: row.plan for row in self.store.deliveries(case)}
        fractions = [
            _summary(row, given)
            for row in sorted(self.store.entries(case, "fraction"), key=lambda row: int(row.name))
        ]
        return CaseDetails.model_validate_json(case.details).model_copy(update={"fractions": fractions})

    def list_cases(self, page_size: int = 0, page_token: str = "") -> CasePage:
        if not 0 <= page_size <= MAX_PAGE or not page_token.isprintable():
            raise InputError(
                f"A page holds at most {MAX_PAGE} cases, and its token comes from the page before."
            )
        size = page_size or 100
        rows = self.store.cases_after(page_token, size + 1)
        summaries = [CaseDetails.model_validate_json(row.details).summary for row in rows[:size]]
        return CasePage(cases=summaries, next_page_token=rows[size - 1].case_id if len(rows) > size else "")

    def load_case(self, case_id: str) -> int:
        loaded = self.loaded(self.store.case(case_id))
        _ = loaded.case.reference_gy  # kept, so that no day waits for it
        return loaded.nbytes

    def delete_case(self, case_id: str) -> None:
        self.store.delete(case := self.store.case(case_id))
        self.cache.drop(case.key)

    def get_fraction(self, case_id: str, fraction: int) -> Result:
        return Result.model_validate_json(
            self.store.entry(self.store.case(case_id), "fraction", str(fraction)).answer
        )

    def export_fraction(self, case_id: str, fraction: int, names: Sequence[str] = ()) -> list[Source]:
        case = self.store.case(case_id)
        result, record = self.fraction(case, fraction)

        def page() -> bytes:
            imaged = self._imaged(case, record.registration_id).record if record.registration_id else None
            return report.render(
                result,
                record,
                self.record(case),
                imaged,
            )

        return export(
            result, record, {"report.html": page, "case.npz": lambda: self.store.read(case, case)}, names
        )

    def record_delivery(self, case_id: str, fraction: int, plan: Choice) -> int:
        result = self.get_fraction(case_id, fraction)
        if not fraction or plan not in ("adapted", "scheduled"):
            raise InputError(
                "A delivery names a day's fraction, from 1, and its adapted or its scheduled plan."
            )
        case, session = self.store.case(case_id), f"fraction {fraction}"
        if result.registration:
            session = (
                "image " + self._imaged(case, result.registration.registration_id).record.origin.series_uid
            )
        return self.store.add_delivery(
            case, fraction, session, plan, self.call.caller, result.fractions_planned
        )

    def get_course(self, case_id: str) -> Course:
        case = self.store.case(case_id)

        def given() -> Iterator[tuple[FractionRecord, str, Deformation | None]]:
            for row in self.store.deliveries(case):
                self.call.checkpoint()
                _, record = self.fraction(case, row.fraction)
                imaged = self._imaged(case, record.registration_id) if record.registration_id else None
                yield record, row.plan, imaged.record.deformation if imaged else None

        return accumulate(self.loaded(case).case, given())

    def fraction(self, case: Row, number: int) -> tuple[Result, FractionRecord]:
        row = self.store.entry(case, "fraction", str(number))
        return Result.model_validate_json(row.answer), unpack(FractionRecord, self.store.read(case, row))

    def record(self, case: Row) -> CaseRecord:
        """Without tracing a matrix."""
        held = self.cache.peek(case.key)
        return held.record if held else unpack(CaseRecord, self.store.read(case, case))

    def loaded(self, case: Row) -> Loaded:
        def load() -> Loaded:
            record = self.record(case)
            return Loaded(case.case_id, record, record.rebuilt())

        # By key, not by id: another replica may have deleted the case and given its id to another patient.
        return self.cache.get(case.key, load, self.call.checkpoint)

    def _imaged(self, case: Row, registration_id: str) -> Imaged:
        row = self.store.entry(case, "registration", registration_id)
        return Imaged(
            Registration.model_validate_json(row.answer),
            unpack(RegistrationRecord, self.store.read(case, row)),
        )

    def _once(self, request: NewCase | DailyImage | Day, work: Callable[[str], str]) -> str:
        """The stored answer if the request is a retry, even of a call that is still running."""
        if not request.request_id:
            return work("")
        _require_id("request id", request.request_id)
        mark = fingerprint(request)
        if row := self.store.answered(request.request_id, mark):
            return str(row.answer)
        try:
            return work(mark)
        except AlreadyExists:
            if row := self.store.answered(request.request_id, mark):
                return str(row.answer)
            raise

    def _fraction_entry(self, result: Result, record: FractionRecord, request_id: str, mark: str) -> Entry:
        def answer(name: str) -> str:
            return result.model_copy(update={"fraction": int(name)}).model_dump_json()

        return Entry("fraction", answer, pack(record), self.call.caller, None, request_id, mark)

    def _registration_entry(self, imaged: Imaged, request_id: str, mark: str) -> Entry:
        answer, name = imaged.summary.model_dump_json(), imaged.summary.registration_id
        return Entry(
            "registration", lambda _: answer, pack(imaged.record), self.call.caller, name, request_id, mark
        )


def _require_id(kind: str, text: str) -> None:
    if not 0 < len(text) <= MAX_ID_LENGTH or not text.isprintable() or text != text.strip():
        raise InputError(
            f"A {kind} is 1 to {MAX_ID_LENGTH} printable characters, with no space at either end."
        )


def _summary(row: Row, given: dict[int, Choice]) -> FractionSummary:
    result = Result.model_validate_json(row.answer)
    return FractionSummary(
        fraction=result.fraction,
        status=result.status,
        recommended=result.recommended,
        delivered=given.get(result.fraction),
        created_at=row.created_at,
        caller=row.caller,
        monitor_units=result.monitor_units,
        goals=result.goals,
        scheduled_goals=result.scheduled.goals if result.scheduled else [],
        warnings=len(result.warnings),
    )
