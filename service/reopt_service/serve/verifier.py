"""Monte Carlo on each day's recommended plan, after its answer has gone."""

import queue
import threading
from contextlib import suppress

from reopt_service.contract.errors import Busy
from reopt_service.dispatch.dispatcher import Dispatcher, IncomingCall


def verify_in_turn(dispatcher: Dispatcher, ending: threading.Event) -> None:
    """It waits behind patients on the couch. What is left is verified when asked for, or sent."""
    while not ending.is_set():
        with suppress(queue.Empty):
            task = dispatcher.to_verify.get(timeout=0.2)
            call = IncomingCall(
                "Verify", "planning", True, trusted_as="server", is_waiting=lambda: not ending.is_set()
            )
            try:
                with dispatcher.serving(call) as workflow:
                    dispatcher.metrics.verified(workflow.verify_fraction(*task))
            except Busy:
                dispatcher.to_verify.put(task)
                ending.wait(1)
            except Exception:  # the dispatcher has logged and counted it
                continue
