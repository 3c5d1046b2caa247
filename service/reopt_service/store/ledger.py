"""The record of one course, within one transaction: its events, and the edits of each day's contours."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel

from reopt_service.contract.results import PositionCheck
from reopt_service.store.phases import PhaseStart
from reopt_service.store.schema import edits, entries, events

Row = sa.Row[Any]


class Details(BaseModel):
    """What only some kinds of event have. The names are part of the format."""

    destination: str = ""
    arrived: list[str] = []
    plan_left: bool = False
    warnings: list[str] = []
    commitment: str = ""
    monte_carlo: str = ""
    verification_required: bool = False  # by the server that took an approval
    crashed: bool = False  # a Monte Carlo run that nobody stopped
    position: PositionCheck | None = None
    ends: int | None = None  # the number of the event that began this one

    @classmethod
    def of(cls, event: Row) -> "Details":
        return cls.model_validate_json(event.details)


@dataclass(frozen=True)
class Ledger:
    connection: sa.Connection
    case_key: str

    @cached_property
    def events(self) -> list[Row]:
        return list(
            self.connection.execute(
                sa.select(events).where(events.c.case_key == self.case_key).order_by(events.c.number)
            )
        )

    @property
    def history(self) -> list[Row]:
        """The events, without the beginning of any whose end is recorded."""
        ended = {Details.of(row).ends for row in self.events}
        return [row for row in self.events if row.number not in ended]

    def of_kind(self, *kinds: str) -> list[Row]:
        return [row for row in self.events if row.kind in kinds]

    @cached_property
    def deliveries(self) -> list[Row]:
        """Those in force, in the order of their dates."""
        latest = {row.session: row for row in self.of_kind("delivered", "withdrawn")}
        return sorted(
            (row for row in latest.values() if row.kind == "delivered"),
            key=lambda row: (row.date, row.number),
        )

    @cached_property
    def edits(self) -> Sequence[Row]:
        """Without their contours."""
        query: sa.Select[Any] = sa.select(edits.c.registration_id, edits.c.revision, edits.c.saved_at)
        return self.connection.execute(query.where(edits.c.case_key == self.case_key)).all()

    @property
    def revisions(self) -> dict[str, int]:
        """Of the edits, by registration."""
        return {row.registration_id: row.revision for row in self.edits}

    @cached_property
    def verifications(self) -> Sequence[Row]:
        return self.answers("verification")

    @cached_property
    def phases(self) -> dict[int, PhaseStart]:
        """Those after the first, by the rising numbers of their reference plans."""
        rows = sorted(self.answers("phase"), key=lambda row: int(row.name))
        return {int(row.name): PhaseStart.model_validate_json(row.answer) for row in rows}

    @cached_property
    def position_checks(self) -> dict[str, list[PositionCheck]]:
        """By day, the oldest first."""
        checks: dict[str, list[PositionCheck]] = {}
        for row in self.of_kind("position"):
            checks.setdefault(row.session, []).extend(filter(None, [Details.of(row).position]))
        return checks

    def reference_of(self, result: int) -> int:
        """The number of its phase's reference plan."""
        return max((number for number in self.phases if number <= result), default=0)

    def briefs(self) -> Sequence[Row]:
        """The results, each with its brief for an answer."""
        columns = *entries.c["name", "caller", "created_at", "blob"], entries.c.brief.label("answer")
        query = sa.select(*columns).where(entries.c.case_key == self.case_key, entries.c.kind == "fraction")
        return self.connection.execute(query).all()

    def answers(self, kind: str) -> Sequence[Row]:
        query = sa.select(entries).where(entries.c.case_key == self.case_key, entries.c.kind == kind)
        return self.connection.execute(query.order_by(entries.c.created_at)).all()

    def add(
        self,
        kind: str,
        result: int,
        plan: str,
        day: str,
        caller: str,
        details: Details | None = None,
        /,
        **texts: str,
    ) -> Row:
        values = dict.fromkeys(("plan_uid", "date", "text", "basis"), "") | texts
        number = self.events[-1].number + 1 if self.events else 0
        insert = events.insert().values(
            case_key=self.case_key,
            number=number,
            kind=kind,
            fraction=result,
            plan=plan,
            session=day,
            caller=caller,
            created_at=now(),
            details=(details or Details()).model_dump_json(exclude_defaults=True),
            **values,
        )
        self.connection.execute(insert)  # SQLite has RETURNING only from 3.35 on
        added = sa.select(events).where(events.c.case_key == self.case_key, events.c.number == number)
        self.events.append(self.connection.execute(added).one())
        for cached in "deliveries", "position_checks":
            vars(self).pop(cached, None)
        return self.events[-1]

    def edit(self, registration_id: str) -> Row | None:
        return self.connection.execute(sa.select(edits).where(*self._edit(registration_id))).first()

    def replace_edit(self, registration_id: str, revision: int, caller: str, contours: str) -> None:
        self.connection.execute(edits.delete().where(*self._edit(registration_id)))
        values = {
            "registration_id": registration_id,
            "revision": revision,
            "caller": caller,
            "contours": contours,
            "saved_at": now(),
        }
        self.connection.execute(edits.insert().values(case_key=self.case_key, **values))

    def _edit(self, registration_id: str) -> tuple[Any, Any]:
        return edits.c.case_key == self.case_key, edits.c.registration_id == registration_id


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def local_date(time: str) -> str:
    return str(datetime.fromisoformat(time).astimezone().date())
