"""A real server in a process of its own, for the demo, the tests and the benchmarks."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from reopt_service.contract.errors import Unavailable


@dataclass(frozen=True)
class Spawned:
    process: subprocess.Popen[str]
    ports: dict[str, int]
    log: Path

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.ports['port']}"

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.ports['http_port']}"


@contextmanager
def spawn(
    store: Path, log: Path, *flags: str, env: dict[str, str] | None = None, python: str = sys.executable
) -> Iterator[Spawned]:
    """On free loopback ports, and ready. `flags` may override either."""
    command = [
        python,
        "-P",  # whatever the working folder holds
        "-m",
        "reopt_service",
        "serve",
        "--json",
        f"--store={store}",
        "--host=127.0.0.1",
        "--port=0",
        "--http-port=0",
    ]
    with (
        log.open("a") as errors,
        subprocess.Popen(
            [*command, *flags], stdout=subprocess.PIPE, stderr=errors, text=True, env=env
        ) as process,
    ):
        try:
            assert process.stdout
            if not (line := process.stdout.readline()):
                raise Unavailable(f"The server did not start: {log.read_text()[-1000:]}")
            yield Spawned(process, json.loads(line), log)
        finally:
            process.terminate()
