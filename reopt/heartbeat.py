"""Saying that work goes on, so that no wait of three seconds is silent."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reopt.stopwatch import Stopwatch

QUIET_SECONDS = 2.0
compiling = threading.Event()  # `reopt.kernels` keeps it


@contextmanager
def heartbeat(say: Callable[[str], None], stage: str = "starting") -> Iterator[Callable[[str], None]]:
    """Yields a function that names the stage. While the block runs, `say` gets a line every two seconds."""
    began, done = time.monotonic(), threading.Event()

    def begin(name: str) -> None:
        nonlocal stage
        stage = name

    def beat() -> None:
        while not done.wait(QUIET_SECONDS):
            why = "; compiling, which only the first run does" * compiling.is_set()
            say(f"{stage} ({time.monotonic() - began:.0f} s{why})")

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield begin
    finally:
        done.set()
        thread.join()


@contextmanager
def watched(watch: Stopwatch | None) -> Iterator[Stopwatch]:
    """The caller's own stopwatch, or else one that speaks on standard error when the wait is long."""
    if watch:
        yield watch
    else:
        with heartbeat(lambda line: print(f"reopt: {line}", file=sys.stderr, flush=True)) as on_stage:
            yield Stopwatch(on_stage)
