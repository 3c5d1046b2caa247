"""Files that only spare work. They have no row, and one that is missing or damaged is computed again."""

import hashlib
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

SUFFIX = ".derived"


def kept(folder: Path, name: str, compute: Callable[[], bytes]) -> bytes:
    """`name` must change with whatever the content depends on. Where nothing can be written, nothing is."""
    path = folder / f"{name}{SUFFIX}"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(content := stored[32:]).digest() == stored[:32]:
            return content
    content, partial = compute(), folder / f"{uuid.uuid4().hex[:12]}.partial"
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
    return content
