"""Long calls that a page has named, so that it can follow or cancel them, also after a reload."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from reopt_service.contract.errors import AlreadyExists, NotFound, message_of
from reopt_service.dispatch.dispatcher import IncomingCall
from reopt_service.workflow.context import require_id

KEPT = 200  # ends that a page may still ask for


@dataclass
class Job:
    call: IncomingCall
    began: float = field(default_factory=time.monotonic)
    cancelled: bool = False
    has_ended: bool = False
    error: str = ""

    def described(self) -> dict[str, Any]:
        seconds = round(time.monotonic() - self.began)
        return {
            "stage": self.call.stage,
            "seconds": seconds,
            "has_ended": self.has_ended,
            "error": self.error,
        }


class Jobs:
    """In this process's memory. What a job has stored is in the store, whoever remembers the job."""

    def __init__(self) -> None:
        self._jobs: dict[tuple[str, str], Job] = {}  # by caller and name
        self._lock = threading.Lock()

    @contextmanager
    def running(self, name: str, call: IncomingCall) -> Iterator[Job]:
        """A call without a name cannot be found."""
        job = Job(call)
        if name:
            self._add(name, job)
        try:
            yield job
        except Exception as error:
            job.error = message_of(error)
            raise
        finally:
            job.has_ended = True

    def of(self, caller: str, name: str) -> Job:
        if job := self._jobs.get((caller, name)):
            return job
        raise NotFound(
            "The server does not know of this work: it may have restarted. Look whether it was done."
        )

    def _add(self, name: str, job: Job) -> None:
        require_id("job's name", name)
        with self._lock:
            if self._jobs.setdefault((job.call.caller, name), job) is not job:
                raise AlreadyExists("This work was asked for already.")
            for key in [key for key, each in self._jobs.items() if each.has_ended][:-KEPT]:
                del self._jobs[key]
