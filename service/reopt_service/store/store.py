"""Files are written first and their rows last, in one transaction: what is listed is whole."""

import shutil
import unicodedata
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from reopt.errors import InputError
from reopt_service.contract.errors import (
    AlreadyExists,
    Conflict,
    Damaged,
    NotFound,
    ServiceError,
    StoreFull,
    Unavailable,
)
from reopt_service.store.blobs import Blobs
from reopt_service.store.brief import brief_of
from reopt_service.store.ledger import Ledger, Row, now
from reopt_service.store.losses import DatabaseLost, Evidence, compare, unlisted_case
from reopt_service.store.phases import cases_in_phase
from reopt_service.store.receipts import CASE, Committed, Receipts, committed
from reopt_service.store.schema import cases, entries, events, open_database

DATABASE = "reopt.sqlite"


@dataclass(frozen=True)
class Entry:
    """Something to be stored with a case. Without a name it gets the next number of its kind."""

    kind: str
    answer: Callable[[str], str]  # from its name
    content: bytes
    caller: str
    name: str | None = None
    request_id: str = ""
    request_fingerprint: str = ""


class Store:
    def __init__(self, folder: Path, database_url: str | None = None, start_empty: bool = False) -> None:
        """An empty database beside stored cases is refused, unless `start_empty`: then they count as lost."""
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError as error:
            raise InputError(f"The store {str(folder)!r} cannot be made: {error.strerror}.") from None
        self.folder, self.blobs = folder, Blobs(folder / "cases")
        with _database_errors():
            self.engine = open_database(
                database_url or sa.URL.create("sqlite", database=str(folder / DATABASE)),
                lambda: self._account_for_folders(start_empty),
            )
        self.incomplete: frozenset[str] = frozenset()  # the ids of the cases in which a loss has been seen
        self.check()

    def check(self, checksums: bool = False, checkpoint: Callable[[], None] = lambda: None) -> list[Evidence]:
        """Of every case, listed or not."""
        found = []
        for key in sorted({*self.blobs.keys(), *(row.key for row in self._select(sa.select(cases.c.key)))}):
            checkpoint()
            found += self._compare(key, checksums)
        return found

    def check_case(self, case_id: str, checksums: bool = False) -> list[Evidence]:
        """Also of a lost case with this id, such as the one that replaced it when it was planned again."""
        folders = self.blobs.keys()
        ids = {row.key: row.case_id for row in self._select(sa.select(cases.c.key, cases.c.case_id))}
        keys = [key for key in sorted({*folders, *ids}) if ids.get(key, case_id) == case_id]
        return [
            each for key in keys for each in self._compare(key, checksums) if each.loss.case_id == case_id
        ]

    def case(self, case_id: str, of_result: int | None = None) -> Row:
        """As it is in that result's phase, or else in the last."""
        query = cases_in_phase(of_result).where(cases.c.case_id == case_id)
        rows = self._select(query) if case_id.isprintable() else []
        if not rows:
            raise NotFound(f"There is no case {case_id[:100]!r}. List the cases to see those that there are.")
        return rows[0]

    def has_case(self, case_id: str) -> bool:
        return bool(self._select(sa.select(cases.c.key).where(cases.c.case_id == case_id)))

    def require_free(self, case_id: str) -> None:
        if self.has_case(case_id):
            raise AlreadyExists(
                f"The case {case_id!r} exists already. Choose another id, or delete that case."
            )

    def cases_after(self, case_id: str, count: int, search: str = "") -> Sequence[Row]:
        """Those with each word of `search` in their id, or their patient's id or name.

        That is matched here, since databases differ in which letters they know the case of.
        """
        after, names = cases.c.case_id > case_id, cases.c["case_id", "patient_id", "patient_name"]
        if words := _folded(search).replace(",", " ").split():
            rows = self._select(sa.select(*names).where(after).order_by(cases.c.case_id))
            found = [row.case_id for row in rows if all(word in _folded(" ".join(row)) for word in words)]
            after = cases.c.case_id.in_(found[:count])
        return self._select(cases_in_phase().where(after).order_by(cases.c.case_id).limit(count))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def cases_of(self, patient_id: str) -> Sequence[Row]:
        return self._select(cases_in_phase().where(cases.c.patient_id == patient_id))

    def entry(self, case: Row, kind: str, name: str) -> Row:
        rows = (
            self._select(self._entries(case, kind).where(entries.c.name == name))
            if name.isprintable()
            else []
        )
        if not rows:
            what = f"result {name[:100]}" if kind == "fraction" else f"{kind} {name[:100]!r}"
            raise NotFound(f"The case {case.case_id!r} has no {what}.")
        return rows[0]

    def entries(self, case: Row, kind: str) -> Sequence[Row]:
        return self._select(self._entries(case, kind).order_by(entries.c.created_at))

    def answered(self, request_id: str, fingerprint: str) -> Row | None:
        """The entry that an earlier call with this id stored."""
        rows = (
            self._select(sa.select(entries).where(entries.c.request_id == request_id)) if request_id else []
        )
        if rows and rows[0].request_fingerprint != fingerprint:
            raise AlreadyExists(
                f"The request id {request_id!r} was used for other content. Give each request its own."
            )
        return rows[0] if rows else None

    @contextmanager
    def ledger(self, case: Row, writing: bool = False) -> Iterator[Ledger]:
        """While it is open for writing, nothing else about the case changes."""
        if writing:
            with self._writing(case.key, []) as (connection, _):
                self._lock(connection, case)
                yield Ledger(connection, case.key)
        else:
            with _database_errors(), self.engine.connect() as connection:
                yield Ledger(connection, case.key)

    def read(self, case: Row, row: Row) -> bytes:
        return self.blobs.read(case.key, row.blob)

    def add_case(
        self,
        case_id: str,
        patient_id: str,
        details: str,
        content: bytes,
        new: Sequence[Entry],
        replaces: Row | None = None,
        patient_name: str = "",
    ) -> str:
        """Returns its key. The first entry is the reference plan."""
        key = uuid.uuid4().hex
        with (
            self._deleting(replaces) if replaces else nullcontext(),
            self._writing(key, [content, *(entry.content for entry in new)]) as (connection, blobs),
        ):
            if replaces:
                self._lock(connection, replaces)
                _require_untreated(connection, replaces)
                connection.execute(cases.delete().where(cases.c.key == replaces.key))
            connection.execute(
                cases.insert().values(
                    key=key,
                    case_id=case_id,
                    patient_id=patient_id,
                    patient_name=patient_name,
                    details=details,
                    blob=blobs[0],
                )
            )
            for entry, blob in zip(new, blobs[1:], strict=True):
                self._insert(connection, key, entry, blob)
        return key

    def add_phase(self, case: Row, reference: Entry, parts: Sequence[Entry], deliveries: list[int]) -> str:
        """The parts get the reference plan's number, and its answer is returned.

        `deliveries` are the numbers of the events in force when it was planned.
        """
        with self._writing(case.key, [entry.content for entry in (reference, *parts)]) as (connection, blobs):
            self._lock(connection, case)
            _require_last_phase(connection, case)
            if deliveries != [row.number for row in Ledger(connection, case.key).deliveries]:
                raise Conflict("The record of deliveries has changed while the phase was planned. Try again.")
            name = str(self._next_number(connection, case.key, reference.kind))
            for entry, blob in zip(parts, blobs[1:], strict=True):
                self._insert(connection, case.key, replace(entry, name=name), blob)
            return self._insert(connection, case.key, replace(reference, name=name), blobs[0])

    def is_treated(self, case: Row) -> bool:
        """Whether anything rests on its first reference plan."""
        with _database_errors(), self.engine.connect() as connection:
            return _is_treated(connection, case)

    def require_untreated(self, case: Row) -> None:
        with _database_errors(), self.engine.connect() as connection:
            _require_untreated(connection, case)

    def add_entries(self, case: Row, new: Sequence[Entry]) -> str:
        """All or none. Returns the last one's answer."""
        with self._writing(case.key, [entry.content for entry in new]) as (connection, blobs):
            self._lock(connection, case)
            if any(entry.kind != "verification" for entry in new):
                _require_last_phase(connection, case)
            return [
                self._insert(connection, case.key, entry, blob)
                for entry, blob in zip(new, blobs, strict=True)
            ][-1]

    def delete(self, case: Row) -> None:
        """Deleting rows takes room for a journal. On a full disk, the case's own files make that room."""

        def delete_rows() -> None:
            with self._writing(case.key, []) as (connection, _):
                connection.execute(cases.delete().where(cases.c.key == case.key))

        with self._deleting(case):
            try:
                delete_rows()
            except StoreFull:
                self.blobs.remove_bulk(case.key)
                delete_rows()

    @contextmanager
    def _deleting(self, case: Row) -> Iterator[None]:
        with suppress(OSError):  # a full disk must not keep anyone from making room
            self._receipts(case.key).announce_deletion()
        try:
            yield
        except InputError:  # after any other error, the commit may have happened
            if self._committed(case.key):
                self._receipts(case.key).cancel_deletion()
            raise
        self.blobs.remove_case(case.key)

    def _receipts(self, key: str) -> Receipts:
        return Receipts(self.blobs.folder / key)

    def _committed(self, key: str) -> Committed | None:
        with _database_errors(), self.engine.connect() as connection:
            return committed(connection, key)

    def _compare(self, key: str, checksums: bool) -> list[Evidence]:
        found = compare(self.blobs, key, lambda: self._committed(key), checksums)
        self.incomplete |= {each.loss.case_id for each in found if not each.loss.accepted}
        return found

    def _account_for_folders(self, start_empty: bool) -> None:
        """The tables are made before any file. So even a folder without receipts has lost its database."""
        folders = [each for each in map(self._receipts, self.blobs.keys()) if each.holds_a_case]
        lost = [found.loss for each in folders for found in unlisted_case(each, each.names())]
        if not start_empty and (unaccepted := [loss for loss in lost if not loss.accepted]):
            raise DatabaseLost(unaccepted)
        for each in folders:
            each.write(Committed(each.folder.name, {CASE: "the case itself"}, {}, {}))

    @staticmethod
    def _entries(case: Row, kind: str) -> sa.Select[Any]:
        return sa.select(entries).where(entries.c.case_key == case.key, entries.c.kind == kind)

    @staticmethod
    def _lock(connection: sa.Connection, case: Row) -> None:
        if not connection.scalar(sa.select(cases.c.key).where(cases.c.key == case.key).with_for_update()):
            raise NotFound(f"The case {case.case_id!r} has been deleted meanwhile.")

    def _next_number(self, connection: sa.Connection, case_key: str, kind: str) -> int:
        """That of a lost entry is not used again: files that name it may have left."""
        names = sa.select(entries.c.name).where(entries.c.case_key == case_key, entries.c.kind == kind)
        used = [*map(int, connection.scalars(names)), *self._receipts(case_key).numbers(kind)]
        return max(used, default=-1) + 1

    def _insert(self, connection: sa.Connection, case_key: str, entry: Entry, blob: str) -> str:
        name = entry.name or str(self._next_number(connection, case_key, entry.kind))
        answer = entry.answer(name)
        connection.execute(
            entries.insert().values(
                case_key=case_key,
                kind=entry.kind,
                name=name,
                request_id=entry.request_id or None,
                request_fingerprint=entry.request_fingerprint,
                caller=entry.caller,
                created_at=now(),
                answer=answer,
                blob=blob,
                brief=brief_of(answer) if entry.kind == "fraction" else "",
            )
        )
        return answer

    def _select(self, query: sa.Select[Any]) -> Sequence[Row]:
        with _database_errors(), self.engine.connect() as connection:
            return connection.execute(query).all()

    @contextmanager
    def _writing(self, case_key: str, contents: Sequence[bytes]) -> Iterator[tuple[sa.Connection, list[str]]]:
        blobs: list[str] = []
        committing = False
        try:
            for content in contents:
                blobs.append(self.blobs.write(case_key, content))
            with _database_errors(), self.engine.execution_options(writing=True).begin() as connection:
                yield connection, blobs
                committing = True
        except BaseException:
            if not committing:  # a commit that fails may have happened all the same
                self.blobs.remove(case_key, blobs)
            raise
        with suppress(ServiceError):  # the work is stored, and the next write or opening makes up for this
            if listed := self._committed(case_key):
                self._receipts(case_key).write(listed)


def _folded(text: str) -> str:
    """Without case or accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text).casefold() if not unicodedata.combining(c))


def _require_last_phase(connection: sa.Connection, case: Row) -> None:
    if connection.execute(cases_in_phase().where(cases.c.key == case.key)).one().reference != case.reference:
        raise Conflict(f"A new phase of {case.case_id!r} has begun meanwhile. Nothing was stored: ask again.")


def _is_treated(connection: sa.Connection, case: Row) -> bool:
    days = (
        entries.c.case_key == case.key,
        entries.c.kind.in_(["fraction", "registration"]),
        entries.c.name != "0",
    )
    used = events.c.case_key == case.key, events.c.kind.in_(["approved", "delivered"])
    return any(connection.scalar(sa.select(sa.func.count()).where(*each)) for each in (days, used))


def _require_untreated(connection: sa.Connection, case: Row) -> None:
    if _is_treated(connection, case):
        raise InputError(
            f"The case {case.case_id!r} has results, images or approvals that rest on its reference plan. "
            "Start a phase with `reopt replan`."
        )


@contextmanager
def _database_errors() -> Iterator[None]:
    try:
        yield
    except sa.exc.IntegrityError:
        raise AlreadyExists("Another call has just stored the same case id or request id.") from None
    except sa.exc.DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        if "full" in cause or "No space" in cause:
            raise StoreFull("The store's disk is full, so nothing was stored. Free some space.") from None
        if "malformed" in cause or "not a database" in cause:
            raise Damaged(f"The store's database is corrupted ({cause}). Restore it from a backup.") from None
        raise Unavailable(f"The store's database cannot be used: {cause}.") from None
