"""A bounded queue in front of the cores, in which urgent calls go first, such as a patient's on the couch."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reopt_service.contract.errors import Busy


class AdmissionQueue:
    def __init__(self, workers: int, queue: int) -> None:
        self.workers, self.queue = workers, queue
        self.running = self._running_other = 0
        self._waiting: list[tuple[bool, int]] = []
        self._tickets, self._changed = itertools.count(), threading.Condition()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @contextmanager
    def turn(self, urgent: bool, checkpoint: Callable[[], None]) -> Iterator[None]:
        """Other work never takes the last of several workers, nor more than half of the queue."""
        ticket = not urgent, next(self._tickets)
        with self._changed:
            self._waiting.append(ticket)
            try:
                room = self.queue if urgent else (self.queue + 1) // 2
                if not self._may_start(ticket) and self.waiting > room:
                    raise Busy("The server's queue is full. Try again in a moment.")
                while not self._may_start(ticket):
                    checkpoint()
                    self._changed.wait(0.05)
            finally:
                self._waiting.remove(ticket)
                self._changed.notify_all()
            self.running, self._running_other = self.running + 1, self._running_other + (not urgent)
        try:
            yield
        finally:
            with self._changed:
                self.running, self._running_other = self.running - 1, self._running_other - (not urgent)
                self._changed.notify_all()

    def _may_start(self, ticket: tuple[bool, int]) -> bool:
        crowded = ticket[0] and self._running_other >= max(self.workers - 1, 1)
        return sum(other < ticket for other in self._waiting) < self.workers - self.running and not crowded
