"""Files as named bytes, whether they come from a folder, a zip or an upload."""

import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from reopt.errors import InputError

MAX_BYTES = 1 << 30  # of one input, unpacked
MAX_FILES = 5000


@dataclass(frozen=True)
class Source:
    name: str  # for messages and for choosing among files; never used as a path
    content: bytes


class Budget:
    """Counts an input before it is held in memory."""

    def __init__(self) -> None:
        self.bytes = self.files = 0

    def spend(self, size: int, files: int = 1) -> None:
        self.bytes, self.files = self.bytes + size, self.files + files
        if self.bytes > MAX_BYTES or self.files > MAX_FILES:
            raise InputError(
                f"The input is past the limit of {MAX_BYTES >> 20} MiB or {MAX_FILES} files, unpacked. "
                "Send only the series and the structure set that are needed."
            )

    def spend_inflated(self, packed: bytes, window: int = zlib.MAX_WBITS) -> None:
        """Count what a zlib stream holds, without holding it. A negative `window` means it has no header."""
        inflater = zlib.decompressobj(window)
        while packed and not inflater.eof:
            self.spend(len(inflater.decompress(packed, 1 << 24)), files=0)
            packed = inflater.unconsumed_tail


def read_sources(path: Path) -> list[Source]:
    """A file, or every file below a folder."""
    try:
        files = list(_walk(path)) if path.is_dir() else [path]
        budget = Budget()
        for file in files:
            budget.spend(file.stat().st_size)
        names = [file.relative_to(path).as_posix() if file != path else file.name for file in files]
        return [Source(_printable(name), _read(file)) for name, file in zip(names, files, strict=True)]
    except OSError as error:
        raise InputError(f"Cannot read {str(error.filename or path)!r}: {error.strerror}.") from None


def unpacked(sources: Iterable[Source]) -> list[Source]:
    """With each zip replaced by its members. A zip within a zip stays shut."""
    budget, files = Budget(), []
    for source in sources:
        if not source.content.startswith(b"PK\x03\x04") or not _may_be_archive(source.name):
            budget.spend(len(source.content))
            files.append(source)
            continue
        try:
            with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                budget.spend(sum(member.file_size for member in members), len(members))
                for member in members:
                    with archive.open(member) as file:
                        files.append(Source(f"{source.name}/{member.filename}", file.read(member.file_size)))
        except (zipfile.BadZipFile, zlib.error, RuntimeError, NotImplementedError, EOFError) as error:
            raise InputError(
                f"Cannot unpack {source.name!r}: {error}. Pack it again, with no password."
            ) from None
    return [file for file in files if not PurePosixPath(file.name).name.startswith("._")]


def _may_be_archive(name: str) -> bool:
    return PurePosixPath(name).suffix.lower() not in {
        ".docx",
        ".xlsx",
        ".pptx",
        ".odt",
        ".ods",
        ".npz",
        ".jar",
    }


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if Path(parent, name).resolve() not in seen)
        yield from (file for name in sorted(names) if (file := Path(parent, name)).is_file())


def _read(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read() if file.is_file() else stream.read(MAX_BYTES + 1)


def _printable(name: str) -> str:
    return name.encode(errors="replace").decode()
