"""The record of one course, within one transaction: its events, and the edits of each day's contours."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from reopt_service.store.schema import edits, entries, events

Row = sa.Row[Any]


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
    def deliveries(self) -> list[Row]:
        """Those that stand, in the order of their dates."""
        latest = {row.session: row for row in self.events if row.kind in ("delivered", "withdrawn")}
        return sorted(
            (row for row in latest.values() if row.kind == "delivered"),
            key=lambda row: (row.date, row.number),
        )

    @cached_property
    def revisions(self) -> dict[str, int]:
        """Of the edits, by registration."""
        rows = self.connection.execute(
            sa.select(edits.c.registration_id, edits.c.revision).where(edits.c.case_key == self.case_key)
        )
        return {row.registration_id: row.revision for row in rows}

    def answers(self, kind: str) -> Sequence[Row]:
        query = sa.select(entries).where(entries.c.case_key == self.case_key, entries.c.kind == kind)
        return self.connection.execute(query.order_by(entries.c.created_at)).all()

    def add(self, kind: str, fraction: int, plan: str, session: str, caller: str, **texts: str) -> Row:
        values = dict.fromkeys(("plan_uid", "date", "text", "basis"), "") | texts
        number = self.events[-1].number + 1 if self.events else 0
        insert = events.insert().values(
            case_key=self.case_key,
            number=number,
            kind=kind,
            fraction=fraction,
            plan=plan,
            session=session,
            caller=caller,
            created_at=now(),
            **values,
        )
        self.events.append(self.connection.execute(insert.returning(events)).one())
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
        }
        self.connection.execute(edits.insert().values(case_key=self.case_key, **values))

    def _edit(self, registration_id: str) -> tuple[Any, Any]:
        return edits.c.case_key == self.case_key, edits.c.registration_id == registration_id


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
