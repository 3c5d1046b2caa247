"""Receiving a stream of settings and files."""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any

import grpc

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.dispatch.dispatcher import AdmittedCall
from reopt_service.rpc import convert
from reopt_service.rpc import reopt_pb2 as pb

STALLED_SECONDS = 20
CANCELLING_SECONDS = 0.5


def upload(stream: Iterator[Any], admitted: AdmittedCall) -> tuple[Any, Callable[[], list[Source]]]:
    """The settings, and a function that receives the files."""
    parts = admitted.counted(_unless_stalled(stream, admitted), lambda part: len(part.chunk.content))
    first = next(parts, None)
    if first is None or not first.HasField("settings"):
        raise InputError("An upload starts with its settings, and goes on with its files.")
    admitted.call.request_id = first.settings.request_id

    def chunks() -> Iterator[pb.Chunk]:
        for part in parts:
            if not part.HasField("chunk"):
                raise InputError("An upload has its settings once, at its start.")
            yield part.chunk

    return first.settings, lambda: convert.joined(chunks())


def _unless_stalled(stream: Iterator[Any], admitted: AdmittedCall) -> Iterator[Any]:
    """gRPC's own read waits for ever, so a thread does it. That thread ends with the call."""
    parts: queue.Queue[Any] = queue.Queue(16)
    ended = threading.Event()

    def hand_over(part: Any) -> None:
        while not ended.is_set():
            with suppress(queue.Full):
                return parts.put(part, timeout=0.2)

    def read() -> None:
        with suppress(grpc.RpcError):
            for part in takewhile(lambda _: not ended.is_set(), stream):
                hand_over(part)
            hand_over(None)

    admitted.stack.callback(ended.set)
    threading.Thread(target=read, daemon=True).start()
    heard = time.monotonic()
    while time.monotonic() < heard + STALLED_SECONDS:
        admitted.checkpoint()
        with suppress(queue.Empty):
            if (part := parts.get(timeout=0.1)) is None:
                admitted.stack.enter_context(_unless_cancelled(admitted))
                return
            yield part
            heard = time.monotonic()
    raise InputError(f"The upload broke off: nothing came for {STALLED_SECONDS} s.")


@contextmanager
def _unless_cancelled(admitted: AdmittedCall) -> Iterator[None]:
    """gRPC may report a cancelled stream as ended, and tell of the cancellation a moment later.

    What came of it must not be taken for bad input meanwhile.
    """
    until = time.monotonic() + CANCELLING_SECONDS
    try:
        yield
    except InputError:
        while admitted.call.is_waiting() and time.monotonic() < until:
            time.sleep(0.01)
        if not admitted.call.is_waiting():
            admitted.checkpoint()
        raise
