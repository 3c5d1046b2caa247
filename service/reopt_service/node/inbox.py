"""Files that have arrived, a folder for each patient, until they are taken for a day.

A file is on the disk before it is acknowledged. A transfer leaves a mark that lists its files until its
sender has said goodbye, so a series that broke off is known even after a restart.
"""

import hashlib
import itertools
import os
import threading
import time
import uuid
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from reopt.formats.sources import MAX_BYTES, MAX_FILES
from reopt_service.store.blobs import flush_folder

MARK = "broken-off"


class Inbox:
    def __init__(self, store: Path, quiet_seconds: float) -> None:
        (self.folder, self._claim), self.quiet_seconds = _claimed(store), quiet_seconds
        self._marks: dict[
            Hashable, dict[Path, Path]
        ] = {}  # by transfer, and by the folder that it is filling
        self._failed: set[Hashable] = set()
        self._bytes: dict[Path, int] = {}
        self._lock = threading.Lock()

    def keep(self, transfer: Hashable, patient_id: str, uid: str, content: bytes) -> bool:
        folder, name = self.folder / _digest(patient_id), f"{_digest(uid)}.dcm"
        with self._lock:
            mark = self._marks.setdefault(transfer, {}).setdefault(
                folder, folder / f"{MARK}-{uuid.uuid4().hex}"
            )
            try:
                folder.mkdir(exist_ok=True)
                _write(mark, "ab", f"{name}\n".encode())
                self._bytes[folder] = self._bytes.get(folder, 0) + len(content)
                if self._bytes[folder] > MAX_BYTES or len(list(folder.iterdir())) > MAX_FILES:
                    raise OSError
                _write(folder / name, "wb", content)
                for each in folder, self.folder:
                    flush_folder(each)
            except OSError:
                self._failed.add(transfer)
                return False
        return True

    def end(self, transfer: Hashable, well: bool) -> None:
        """One that ends well also mends each earlier one whose files it has all sent again."""
        with self._lock:
            marks, well = self._marks.pop(transfer, {}), well and transfer not in self._failed
            self._failed.discard(transfer)
            going_on = {mark for others in self._marks.values() for mark in others.values()}
            for folder, own in marks.items() if well else ():
                sent = set(own.read_text().split())
                for mark in set(folder.glob(f"{MARK}*")) - going_on:
                    if set(mark.read_text().split()) <= sent:
                        mark.unlink()

    def take(self) -> Path | None:
        """A folder that has gone quiet. What a restart or a full queue interrupted comes first."""
        with self._lock:
            filling = {folder for marks in self._marks.values() for folder in marks}
            for folder in sorted(self.folder.iterdir(), key=lambda each: each.suffix != ".taken"):
                if folder.suffix == ".taken":
                    return folder
                if (
                    not folder.suffix
                    and folder not in filling
                    and time.time() - folder.stat().st_mtime > self.quiet_seconds
                ):
                    self._bytes.pop(folder, None)
                    return folder.rename(self.folder / f"{uuid.uuid4().hex}.taken")
        return None


def broke_off(folder: Path) -> bool:
    return any(folder.glob(f"{MARK}*"))


def _claimed(store: Path) -> tuple[Path, BaseFileLock]:
    """Replicas share a store. Each locks the first free inbox, and so takes over a dead one's."""
    for number in itertools.count():
        (folder := store / (f"inbox-{number}" if number else "inbox")).mkdir(exist_ok=True, mode=0o700)
        claim = FileLock(folder.with_suffix(".lock"), thread_local=False)
        with suppress(Timeout):
            claim.acquire(blocking=False)
            break
    return folder, claim


def _write(path: Path, mode: str, content: bytes) -> None:
    with path.open(mode) as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _digest(value: str) -> str:
    return hashlib.sha256(value.encode(errors="replace")).hexdigest()[:32]
