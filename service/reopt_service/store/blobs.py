"""Files that are whole or absent, and that are checked whenever they are read."""

import errno
import hashlib
import os
import shutil
import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from reopt.kernels import together
from reopt_service.contract.errors import Damaged, StoreFull, Unavailable
from reopt_service.store.derived import SUFFIX

ORPHAN_SECONDS = 24 * 3600  # a younger file may be another replica's, whose row is still to come


@dataclass(frozen=True)
class Blobs:
    folder: Path

    def keys(self) -> list[str]:
        """Of the cases that have a folder."""
        return [path.name for path in self.folder.glob("*/")]

    def write(self, case_key: str, content: bytes) -> str:
        """The file's name, which holds its checksum. It is on the disk when this returns."""
        folder, mark = self.folder / case_key, uuid.uuid4().hex[:12]
        partial, name = folder / f"{mark}.partial", f"{mark}.npz"

        def write() -> None:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())

        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            checksum, _ = together(lambda: hashlib.sha256(content).hexdigest(), write)
            name = f"{checksum}-{name}"
            partial.replace(folder / name)
            for each in folder, self.folder:
                flush_folder(each)
        except OSError as error:
            self.remove(case_key, [partial.name, name])
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise StoreFull("The store's disk is full, so nothing was stored. Free some space.") from None
            raise Unavailable(f"The store cannot be written: {error.strerror}. Nothing was stored.") from None
        return name

    def read(self, case_key: str, name: str) -> bytes:
        try:
            content = (self.folder / case_key / name).read_bytes()
        except OSError as error:
            raise Damaged(
                f"The stored file {case_key}/{name} cannot be read: {error.strerror}. "
                "Restore it from a backup."
            ) from None
        if not name.startswith(hashlib.sha256(content).hexdigest()):
            raise Damaged(
                f"The stored file {case_key}/{name} is corrupted: its checksum is wrong. "
                "Restore it from a backup."
            )
        return content

    def remove(self, case_key: str, names: Collection[str]) -> None:
        try:
            for name in names:
                (self.folder / case_key / name).unlink(missing_ok=True)
            (self.folder / case_key).rmdir()
        except OSError:  # the case has other files, or what is left is swept later
            pass

    def remove_bulk(self, case_key: str) -> None:
        """Leaves the receipts, which tell what the case held."""
        files = (
            path for path in (self.folder / case_key).glob("*") if path.suffix in (".npz", ".partial", SUFFIX)
        )
        self.remove(case_key, [path.name for path in files])

    def remove_case(self, case_key: str) -> None:
        """The bulk first: without the flag of its deletion, it would be taken for a lost case."""
        self.remove_bulk(case_key)
        shutil.rmtree(self.folder / case_key, ignore_errors=True)

    def sweep(self) -> None:
        """Remove what a killed writer left half written. Whole files are never swept, even without a row."""
        for path in self.folder.glob("*/*.partial"):
            if time.time() - path.stat().st_mtime > ORPHAN_SECONDS:
                path.unlink(missing_ok=True)


def flush_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
