"""Work that follows an answer: Monte Carlo on the recommended plan, and a delivery's share of the dose."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from reopt_service.contract.errors import Busy
from reopt_service.contract.results import Choice
from reopt_service.dispatch.dispatcher import Dispatcher, IncomingCall, Priority
from reopt_service.workflow.workflow import Workflow

Task = TypeVar("Task")


def start_background(dispatcher: Dispatcher, ending: threading.Event) -> None:
    """It keeps no patient on the couch waiting. What is left undone is done when it is asked for."""

    def verify(workflow: Workflow, plan: tuple[str, int, Choice]) -> None:
        dispatcher.metrics.verified(workflow.verify_fraction(*plan))

    def in_turn(
        name: str,
        priority: Priority,
        tasks: queue.SimpleQueue[Task],
        work: Callable[[Workflow, Task], object],
    ) -> None:
        while not ending.is_set():
            with suppress(queue.Empty):
                task = tasks.get(timeout=0.2)
                call = IncomingCall(
                    name, priority, True, trusted_as="server", is_waiting=lambda: not ending.is_set()
                )
                try:
                    with dispatcher.serving(call) as workflow:
                        work(workflow, task)
                except Busy:
                    tasks.put(task)
                    ending.wait(1)
                except Exception:  # the dispatcher has logged and counted it
                    continue

    for arguments in (
        ("Verify", "planning", dispatcher.to_verify, verify),
        ("Accumulate", "long reading", dispatcher.to_accumulate, Workflow.accumulate),
    ):
        threading.Thread(target=in_turn, args=arguments, daemon=True).start()
