"""Monte Carlo on each day's recommended plan, after its answer has gone."""

import queue
import threading
from contextlib import suppress

from reopt_service.contract.errors import Busy
from reopt_service.desk.desk import Desk, Visit


def verify_in_turn(desk: Desk, ending: threading.Event) -> None:
    """It waits behind patients on the couch. What is left is verified when asked for, or sent."""
    while not ending.is_set():
        with suppress(queue.Empty):
            task = desk.to_verify.get(timeout=0.2)
            visit = Visit(
                "Verify", "planning", True, trusted_as="server", is_waiting=lambda: not ending.is_set()
            )
            try:
                with desk.serving(visit) as workflow:
                    desk.metrics.verified(workflow.verify_fraction(*task))
            except Busy:
                desk.to_verify.put(task)
                ending.wait(1)
            except Exception:  # the desk has logged and counted it
                continue
