"""Running many independent tasks, on Dask where it is installed, and never the same one twice."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import reopt
import reopt_registration
import reopt_service
from reopt.errors import InputError
from reopt.kernels import CORES
from reopt_service.contract.errors import Unavailable

LIBRARIES = ("numpy", "scipy", "numba", "highspy", "SimpleITK", "contourpy")
Task = tuple[Any, Any, tuple[Any, ...]]  # a function, its bulky first argument, and the rest


@cache
def software_digest() -> str:
    """Of all that computes a result: our source and data files, and the versions of the libraries.

    A version number would not do, for it stays the same while the source is edited.
    """
    digest = hashlib.sha256(" ".join(version(name) for name in LIBRARIES).encode())
    for package in reopt, reopt_registration, reopt_service:
        folder = Path(package.__path__[0])
        for path in sorted(each for each in folder.rglob("*") if each.suffix in (".py", ".toml")):
            digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def key_of(*parts: object) -> str:
    digests = (hashlib.sha256(p).hexdigest() if isinstance(p, bytes) else repr(p) for p in parts)
    return hashlib.sha256(" ".join([software_digest(), *digests]).encode()).hexdigest()[:32]


@dataclass
class Runner:
    """Each result is kept in `folder` under its key, on this machine: workers need no disk."""

    folder: Path
    connect: Callable[[], Any] | None  # to Dask, once there is work for it
    on_stage: Callable[[str], None]
    _client: Any = None

    def run(self, what: str, tasks: Mapping[str, Task]) -> dict[str, bytes]:
        self.folder.mkdir(exist_ok=True)
        left = {key: task for key, task in tasks.items() if not (self.folder / key).exists()}
        self.on_stage(f"{what}: {len(tasks) - len(left)} of {len(tasks)}")
        for done, (key, content) in enumerate(self._results(left), len(tasks) - len(left) + 1):
            (partial := self.folder / f"{key}.partial").write_bytes(content)
            partial.replace(self.folder / key)
            self.on_stage(f"{what}: {done} of {len(tasks)}")
        return {key: (self.folder / key).read_bytes() for key in tasks}

    def _results(self, tasks: Mapping[str, Task]) -> Iterator[tuple[str, bytes]]:
        if not tasks or not self.connect:
            yield from ((key, function(bulk, *rest)) for key, (function, bulk, rest) in tasks.items())
            return
        from distributed import as_completed

        client = self._client = self._client or self.connect()
        # The bulk goes in as a task, and not by scattering, so that it outlives the worker that holds it.
        bulks = {id(bulk): bulk for _, bulk, _ in tasks.values()}
        shared = {number: client.submit(_same, bulk, pure=False) for number, bulk in bulks.items()}
        if set(client.run(software_digest, on_error="ignore").values()) - {software_digest()}:
            raise InputError(
                "A worker runs another build of reopt or its libraries. Install the same on all."
            )
        keys = {
            client.submit(function, shared[id(bulk)], *rest, pure=False): key
            for key, (function, bulk, rest) in tasks.items()
        }
        for future in as_completed(list(keys)):
            yield keys[future], future.result()


def _same(value: Any) -> Any:
    return value


@contextmanager
def runner(
    folder: Path, scheduler: str | None, workers: int | None, on_stage: Callable[[str], None]
) -> Iterator[Runner]:
    """One worker means this process."""
    if scheduler and not find_spec("distributed"):
        raise InputError("--scheduler needs the extra `dask`: install reopt[dask].")
    count = workers or min(CORES, 4)
    with ExitStack() as stack:

        def connect() -> Any:
            import warnings

            from distributed import Client, LocalCluster

            warnings.filterwarnings("ignore", "Sending large graph")
            if scheduler:
                try:
                    return stack.enter_context(Client(scheduler, timeout=10))
                except (OSError, ValueError):
                    raise Unavailable(f"No Dask scheduler answers at {scheduler}.") from None
            quiet = {
                "dashboard_address": None,
                "silence_logs": logging.CRITICAL,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            }
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=1, host="127.0.0.1", memory_limit=None, **quiet
            )
            return stack.enter_context(Client(stack.enter_context(cluster)))

        yield Runner(
            folder, connect if scheduler or (count > 1 and find_spec("distributed")) else None, on_stage
        )
