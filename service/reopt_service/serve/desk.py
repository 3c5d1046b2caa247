"""What every call goes through, whichever port it came by: the queue, the clock, the log and the metrics."""

import hashlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Literal

from reopt_service.errors import OutOfTime, Unavailable, code_of
from reopt_service.serve.access import Callers, admit
from reopt_service.serve.gate import Gate
from reopt_service.serve.log import log, whereabouts
from reopt_service.serve.metrics import Metrics
from reopt_service.workflow.workflow import Call, Workflow

Lane = Literal["couch", "planning", "quick"]
# Work stops a tenth of its time before a deadline, within these limits, so that the refusal still arrives.
TO_ANSWER_SECONDS = 0.15, 2.0


@dataclass
class Visit:
    """One call. Fronts fill in what they know of it."""

    name: str
    lane: Lane
    writes: bool
    token: str = ""
    certificate_names: tuple[str, ...] = ()
    trusted_as: str = ""  # a caller that the front has identified by its own means
    seconds_left: float = float("inf")
    is_waiting: Callable[[], bool] = lambda: True
    request_id: str = ""
    caller: str = ""
    stage: str = "queue"


@dataclass
class Desk:
    workflow: Workflow
    gate: Gate
    metrics: Metrics
    callers: Callers | None
    max_call_seconds: float
    started: threading.Event = field(default_factory=threading.Event)  # calls wait for the kernels
    visits: dict[str, Visit] = field(default_factory=dict)

    @contextmanager
    def serving(self, visit: Visit) -> Iterator[Workflow]:
        began, key, failure = time.monotonic(), uuid.uuid4().hex[:16], None
        to_answer = min(max(visit.seconds_left / 10, TO_ANSWER_SECONDS[0]), TO_ANSWER_SECONDS[1])
        deadline = began + min(visit.seconds_left - to_answer, self.max_call_seconds)

        def checkpoint() -> None:
            if time.monotonic() > deadline or not visit.is_waiting():
                raise OutOfTime(f"the call's time ran out, or it was cancelled, at the stage '{visit.stage}'")

        try:
            with ExitStack() as stack:
                visit.caller = visit.trusted_as or admit(
                    self.callers, visit.token, visit.certificate_names, visit.writes
                )
                self.visits[key] = visit
                if visit.lane != "quick":
                    while not self.started.wait(0.05):
                        checkpoint()
                    if not self.metrics.ready:
                        raise Unavailable("The server is stopping. Try again in a moment.")
                    stack.enter_context(self.gate.turn(visit.lane == "couch", checkpoint))
                    self.metrics.waits.observe(time.monotonic() - began)
                yield self.workflow.for_call(
                    Call(visit.caller, checkpoint, lambda stage: setattr(visit, "stage", stage))
                )
        except Exception as error:
            failure = error
            raise
        finally:
            self.visits.pop(key, None)
            code, seconds = code_of(failure) if failure else "OK", time.monotonic() - began
            self.metrics.calls.labels(visit.name, code).observe(seconds)
            # Callers build request ids from anything, patients' ids included.
            request = hashlib.sha256(visit.request_id.encode()).hexdigest()[:16] if visit.request_id else key
            where = {"where": whereabouts(failure)} if failure and code == "INTERNAL" else {}
            if visit.name != "GetProgress":
                log(
                    "call",
                    rpc=visit.name,
                    request_id=request,
                    caller=visit.caller,
                    code=code,
                    seconds=round(seconds, 3),
                    **where,
                )
            failure = None

    def stage_of(self, request_id: str, caller: str) -> str:
        running = [
            v
            for v in list(self.visits.values())
            if request_id and (v.request_id, v.caller) == (request_id, caller)
        ]
        return running[0].stage if running else ""
