"""Saying on standard error what a command is doing, whenever it has been silent for two seconds."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from reopt.heartbeat import heartbeat

# A process runs one command.
_running = ExitStack()
_listeners: list[Callable[[str], None]] = []


@contextmanager
def running() -> Iterator[None]:
    with _running:
        _listeners.append(_running.enter_context(heartbeat(_say)))
        _running.callback(_listeners.clear)
        yield


def on_stage(stage: str) -> None:
    for listener in _listeners:
        listener(stage)


def stop() -> None:
    """Before a result or a question is printed."""
    _running.close()


def _say(line: str) -> None:
    print("".join(c if c.isprintable() else "?" for c in line), "...", file=sys.stderr, flush=True)
