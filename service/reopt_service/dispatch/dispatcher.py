"""What every call goes through, whichever port it came by: the queue, the clock, the log and the metrics."""

import hashlib
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from reopt.formats.sources import MAX_BYTES
from reopt.kernels import one_blas_thread
from reopt_service.contract.errors import Busy, Cancelled, OutOfTime, Unavailable, code_of
from reopt_service.contract.results import Choice, Result
from reopt_service.dispatch.access import Callers, admit
from reopt_service.dispatch.admission import AdmissionQueue
from reopt_service.dispatch.log import log, whereabouts
from reopt_service.dispatch.metrics import Metrics
from reopt_service.workflow.context import Call
from reopt_service.workflow.workflow import Workflow

Piece = TypeVar("Piece")
# Reading what is stored has a queue of its own, so it never waits behind planning.
Priority = Literal["couch", "planning", "reading", "long reading", "immediate"]
# Work stops a tenth of its time before a deadline, within these limits, so that the refusal still arrives.
TO_ANSWER_SECONDS = 0.15, 2.0
POLLS = "GetProgress", "GET /api/job"  # are not logged


@dataclass
class IncomingCall:
    """One call. Fronts fill in what they know of it."""

    name: str
    priority: Priority
    writes: bool
    token: str = ""
    certificate_names: tuple[str, ...] = ()
    trusted_as: str = ""  # a caller that the front has identified by its own means
    seconds_left: float = float("inf")
    is_waiting: Callable[[], bool] = lambda: True
    request_id: str = ""
    caller: str = ""
    stage: str = "queue"
    received_bytes: int = 0
    may_approve: bool = False


@dataclass
class Dispatcher:
    workflow: Workflow
    admission: AdmissionQueue
    readers: AdmissionQueue
    metrics: Metrics
    callers: Callers | None
    max_call_seconds: float
    started: threading.Event = field(default_factory=threading.Event)  # calls wait for the kernels
    calls: dict[str, IncomingCall] = field(default_factory=dict)
    to_verify: queue.SimpleQueue[tuple[str, int, Choice]] = field(default_factory=queue.SimpleQueue)
    to_accumulate: queue.SimpleQueue[str] = field(default_factory=queue.SimpleQueue)  # cases' ids

    def made(self, name: str, result: Result) -> None:
        """A day's result has been stored."""
        self.metrics.observe(name, result)
        if self.workflow.verify != "off" and result.plan_uid:
            self.to_verify.put(
                (
                    result.case_id,
                    result.fraction,
                    "scheduled" if result.recommended == "scheduled" else "adapted",
                )
            )

    @contextmanager
    def serving(self, call: IncomingCall) -> Iterator[Workflow]:
        """For a call that has nothing more to receive."""
        with self.receiving(call) as admitted:
            yield admitted.turn()

    @contextmanager
    def receiving(self, call: IncomingCall) -> Iterator["AdmittedCall"]:
        began, key, failure = time.monotonic(), uuid.uuid4().hex[:16], None
        to_answer = min(max(call.seconds_left / 10, TO_ANSWER_SECONDS[0]), TO_ANSWER_SECONDS[1])
        deadline = began + min(call.seconds_left - to_answer, self.max_call_seconds)
        try:
            with ExitStack() as stack:
                call.caller, call.may_approve = (
                    (call.trusted_as, False)
                    if call.trusted_as
                    else admit(self.callers, call.token, call.certificate_names, call.writes)
                )
                self.calls[key] = call
                yield AdmittedCall(self, call, deadline, stack)
        except Exception as error:
            failure = error
            raise
        finally:
            self.calls.pop(key, None)
            self._account(call, key, failure, time.monotonic() - began)
            failure = None

    def _account(self, call: IncomingCall, key: str, failure: Exception | None, seconds: float) -> None:
        code = code_of(failure) if failure else "OK"
        self.metrics.calls.labels(call.name, code).observe(seconds)
        # Callers build request ids from anything, patients' ids included.
        request = hashlib.sha256(call.request_id.encode()).hexdigest()[:16] if call.request_id else key
        where = {"where": whereabouts(failure)} if failure and code == "INTERNAL" else {}
        if call.name not in POLLS:
            log(
                "call",
                rpc=call.name,
                request_id=request,
                caller=call.caller,
                code=code,
                seconds=round(seconds, 3),
                **where,
            )

    def stage_of(self, request_id: str, caller: str) -> str:
        running = [
            v
            for v in list(self.calls.values())
            if request_id and (v.request_id, v.caller) == (request_id, caller)
        ]
        return running[0].stage if running else ""


@dataclass(frozen=True)
class AdmittedCall:
    """An admitted call. It takes a worker only once its upload is whole, so a stalled one holds none."""

    dispatcher: Dispatcher
    call: IncomingCall
    deadline: float
    stack: ExitStack

    def checkpoint(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime(f"the call's time ran out at the stage '{self.call.stage}'")
        if not self.call.is_waiting():
            raise Cancelled(f"the call was cancelled at the stage '{self.call.stage}'")

    def counted(self, pieces: Iterable[Piece], size: Callable[[Piece], int]) -> Iterator[Piece]:
        """All uploads together may hold one input of the largest size for each worker."""
        self.call.stage = "upload"
        for piece in pieces:
            self.checkpoint()
            self.call.received_bytes += size(piece)
            if (
                sum(call.received_bytes for call in list(self.dispatcher.calls.values()))
                > (self.dispatcher.admission.workers + 0.1) * MAX_BYTES
            ):
                raise Busy("The server holds too many uploads. Try again in a moment.")
            yield piece

    def turn(self) -> Workflow:
        dispatcher, call, began = self.dispatcher, self.call, time.monotonic()
        if call.priority != "immediate":
            call.stage = "queue"
            while not dispatcher.started.wait(0.05):
                self.checkpoint()
            if not dispatcher.metrics.ready:
                raise Unavailable("The server is stopping. Try again in a moment.")
            admission = dispatcher.admission if call.priority in ("couch", "planning") else dispatcher.readers
            self.stack.enter_context(admission.turn(call.priority in ("couch", "reading"), self.checkpoint))
            self.stack.enter_context(one_blas_thread())  # its idle threads spin, on cores that calls need
            call.stage = "load"
            dispatcher.metrics.waits.observe(time.monotonic() - began)
        return dispatcher.workflow.for_call(
            Call(
                call.caller,
                self.checkpoint,
                lambda stage: setattr(call, "stage", stage),
                call.may_approve,
                dispatcher.to_accumulate.put,
            )
        )
