"""A first run compiles on all cores.

numba compiles one kernel at a time in a process. So other processes compile, into its cache, the kernels that
the run will need last. A package's signatures.txt lists them in the order of their use; `make signatures`
writes it. A list that is out of date costs time, and changes no result.
"""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.resources import files
from subprocess import DEVNULL
from typing import Any

from numba.core.sigutils import normalize_signature

from reopt.kernels import CORES, asked_for

MOST_PROCESSES = 3  # each takes 300 MB
_once = threading.Lock()  # whoever takes it keeps it


@contextmanager
def compiling_ahead(*packages: str) -> Iterator[None]:
    processes = []
    if _once.acquire(blocking=False) and _is_due(listed(*packages)[-1]):
        count = min(CORES - 1, MOST_PROCESSES)
        for first in range(count):
            command = [sys.executable, "-P", "-m", __name__, str(first), str(count), *packages]
            with suppress(OSError):  # then this process compiles them all
                processes.append(subprocess.Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL))
    try:
        yield
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def listed(*packages: str) -> list[str]:
    return [line for each in packages for line in (files(each) / "signatures.txt").read_text().splitlines()]


def signatures() -> list[str]:
    """The lines of the kernels that this process has asked for."""
    return [f"{module} {name} ({', '.join(map(_written, types))},)" for module, name, types in asked_for]


def _written(kind: Any) -> str:
    parts = getattr(kind, "types", ())  # of a tuple, whose own text cannot be read back
    return f"Tuple([{', '.join(map(_written, parts))}])" if parts else repr(kind)


def resolved(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel, and the types of its arguments."""
    module, name, types = line.split(" ", 2)
    return getattr(import_module(module), name), normalize_signature(types)[0]


def _is_due(line: str) -> bool:
    """Not if it is compiled, or gone, or if there is no cache to compile it into."""
    try:
        kernel, types = resolved(line)
        return not kernel._cache.holds(types, kernel.targetctx)
    except (ImportError, AttributeError):
        return False


if __name__ == "__main__":
    for line in filter(_is_due, listed(*sys.argv[3:])[::-1][int(sys.argv[1]) :: int(sys.argv[2])]):
        kernel, types = resolved(line)
        kernel.compile(types)
