"""A case's files against its rows: evidence that committed work is gone."""

from collections.abc import Callable
from dataclasses import dataclass

from reopt_service.contract.errors import Damaged
from reopt_service.contract.results import Loss
from reopt_service.store.blobs import ORPHAN_SECONDS, Blobs
from reopt_service.store.receipts import CASE, Committed, Receipts, mark


@dataclass(frozen=True)
class Evidence:
    loss: Loss
    receipts: Receipts
    name: str

    def accept(self) -> None:
        self.receipts.accept(self.name)


class DatabaseLost(Damaged):
    """The database is empty, and the folder beside it is not."""

    def __init__(self, losses: list[Loss]) -> None:
        ids = list(dict.fromkeys(loss.case_id for loss in losses))
        super().__init__(
            f"The store's database is empty, but its folder holds {len(ids)} case(s), such as {ids[0]!r}. "
            "Restore the database from a backup, or name the right one. `reopt check` lists what is lost."
        )
        self.losses = losses


def compare(
    blobs: Blobs, key: str, query: Callable[[], Committed | None], checksums: bool = False
) -> list[Evidence]:
    """Safe beside other writers: files come before their rows and receipts after, so we look in reverse."""
    receipts = Receipts(blobs.folder / key)
    issued = receipts.names()
    if not (listed := query()):
        return unlisted_case(receipts, issued) if issued else []
    receipts.write(listed)
    receipts.cancel_deletion(ORPHAN_SECONDS)  # one that a crash cut short
    lost = {name: _not_listed(receipts, name) for name in sorted(issued) if not listed.covers(name)}
    present = receipts.names(".npz")
    for file, what in listed.files.items():
        if file.removesuffix(".npz") not in present:
            lost[f"file-{mark(file)}"] = f"The file of {what} is missing."
        elif checksums and not _is_intact(blobs, key, file):
            lost[f"file-{mark(file)}"] = f"The file of {what} is corrupted."
    return _evidence(listed.case_id, receipts, lost) if lost and query() else []  # or it was just deleted


def unlisted_case(receipts: Receipts, issued: set[str]) -> list[Evidence]:
    if not receipts.holds_a_case:
        return []
    case_id = next(filter(None, (receipts.read(name).get("case_id") for name in issued)), None)
    lost = {name: _not_listed(receipts, name) for name in sorted(issued or {CASE})}
    return _evidence(case_id or receipts.folder.name, receipts, lost)


def _not_listed(receipts: Receipts, name: str) -> str:
    return f"The database has lost {receipts.read(name).get('what', name)}."


def _evidence(case_id: str, receipts: Receipts, lost: dict[str, str]) -> list[Evidence]:
    accepted = receipts.names(".accepted")
    return [
        Evidence(Loss(case_id=case_id, text=text, accepted=name in accepted), receipts, name)
        for name, text in lost.items()
    ]


def _is_intact(blobs: Blobs, key: str, file: str) -> bool:
    try:
        blobs.read(key, file)
    except Damaged:
        return False
    return True
