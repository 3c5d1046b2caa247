"""A small file in a case's folder for each of its rows, so that the folder can tell when the database is old.

A receipt is written after its row is committed. So a crash, or a write that is still under way, can leave a
row without a receipt, which is made up for later. It cannot leave a receipt without a row.
"""

import hashlib
import json
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from reopt_service.store.blobs import flush_folder
from reopt_service.store.schema import cases, edits, entries, events

CASE = "case"  # the receipt for the case's own row
_ENTRIES = {
    "fraction": "result {}",
    "registration": "image {}",
    "verification": "Monte Carlo of result {}",
    "phase": "the phase that begins with result {}",
    "match": "the match of result {} to the phase before",
}
_EVENTS = {
    "approved": "approval",
    "sent": "sending",
    "delivered": "delivery",
    "exported": "export",
    "position": "second image",
}


@dataclass(frozen=True)
class Committed:
    """What the database lists of one case. Each name maps to what a person would call it."""

    case_id: str
    receipts: dict[str, str]
    files: dict[str, str]
    revisions: dict[str, int]  # of the edits, by registration

    def covers(self, receipt: str) -> bool:
        """An edit replaces the one before it."""
        kind, *parts = receipt.split("-")
        return receipt in self.receipts or (
            kind == "edit" and int(parts[1]) <= self.revisions.get(parts[0], 0)
        )


def committed(connection: sa.Connection, key: str) -> Committed | None:
    def rows(table: sa.Table, names: str) -> sa.Result[tuple[object, ...]]:
        return connection.execute(sa.select(*table.c[*names.split()]).where(table.c.case_key == key))

    if not (case := connection.execute(sa.select(cases.c.case_id, cases.c.blob).filter_by(key=key)).first()):
        return None
    found = Committed(case.case_id, {CASE: "the case itself"}, {case.blob: "the planning data"}, {})
    for row in rows(entries, "kind name blob"):
        what = _ENTRIES.get(row.kind, "the trade-offs").format(row.name)
        found.receipts[f"{row.kind}-{row.name.replace(' ', '_')}-{mark(row.blob)}"] = what
        found.files[row.blob] = what
    for row in rows(events, "number kind fraction plan date created_at"):
        kind, date = _EVENTS.get(row.kind, f"event '{row.kind}'"), row.date and f" on {row.date}"
        what = f"the {kind} of result {row.fraction} ({row.plan}){date}"
        found.receipts[f"event-{row.number}-{mark(row.created_at)}"] = what
    for row in rows(edits, "registration_id revision saved_at"):
        what = f"edit {row.revision} of the contours on image {row.registration_id}"
        found.receipts[f"edit-{row.registration_id}-{row.revision}-{mark(row.saved_at)}"] = what
        found.revisions[row.registration_id] = row.revision
    return found


def mark(text: str) -> str:
    """Tells a lost row from a later one with its number."""
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Receipts:
    folder: Path  # of one case

    def names(self, suffix: str = ".receipt") -> set[str]:
        try:
            return {name.removesuffix(suffix) for name in os.listdir(self.folder) if name.endswith(suffix)}  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return set()

    def read(self, name: str) -> dict[str, str]:
        """Its name is the evidence, and its content only explains. A power cut may have left that empty."""
        try:
            return dict(json.loads((self.folder / f"{name}.receipt").read_bytes()))
        except (OSError, ValueError):
            return {}

    def write(self, listed: Committed) -> None:
        """Those that are missing. What cannot be written now is written with the next."""
        with suppress(OSError):
            present = self.names()
            for name in listed.receipts.keys() - present:
                content = json.dumps({"format": 1, "case_id": listed.case_id, "what": listed.receipts[name]})
                (self.folder / f"{name}.receipt").write_text(content)
            for name in filter(listed.covers, present - listed.receipts.keys()):
                (self.folder / f"{name}.receipt").unlink(missing_ok=True)

    def numbers(self, kind: str) -> list[int]:
        """That entries of this kind have had, lost ones too."""
        return [int(name.split("-")[1]) for name in self.names() if name.startswith(f"{kind}-")]

    def accept(self, name: str) -> None:
        self._flag(f"{name}.accepted")

    def announce_deletion(self) -> None:
        """Before the rows go, so that a folder which a crash leaves behind is not taken for a lost case."""
        self._flag("deleted")

    def cancel_deletion(self, older_than_seconds: float = 0) -> None:
        with suppress(OSError):
            if time.time() - (self.folder / "deleted").stat().st_mtime >= older_than_seconds:
                (self.folder / "deleted").unlink()

    @property
    def holds_a_case(self) -> bool:
        """A deletion removes its flag last, so we look at that first."""
        return not (self.folder / "deleted").exists() and bool(self.names(".npz"))

    def _flag(self, name: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        (self.folder / name).touch()
        flush_folder(self.folder)
