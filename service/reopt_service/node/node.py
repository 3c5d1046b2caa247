"""Receiving files, by pynetdicom, and sending plans on.

What is adapted is removed from the inbox. What is not moves to `held`, with the reason, and waits for a
person.
"""

import ipaddress
import math
import shutil
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

from pydicom import uid
from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, evt

from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog, text
from reopt.formats.sources import Source
from reopt_service.contract.errors import Busy, Unavailable, code_of, message_of
from reopt_service.dispatch.dispatcher import Dispatcher, IncomingCall
from reopt_service.dispatch.log import log
from reopt_service.dispatch.settings import Settings, is_loopback
from reopt_service.node.arrivals import adapt_and_hand_over
from reopt_service.node.inbox import Inbox

RECEIVED = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.RTStructureSetStorage,
    uid.SpatialRegistrationStorage,
    "1.2.840.10008.1.1",
)
SUCCESS, OUT_OF_RESOURCES, NOT_UNDERSTOOD = 0x0000, 0xA700, 0xC000


class Node:
    def __init__(self, server: Settings, dispatcher: Dispatcher) -> None:
        assert dispatcher.workflow.node
        if not is_loopback(server.host) and not server.insecure:
            raise InputError(
                "The DICOM node has no TLS. Keep it on loopback behind a TLS gateway, or give --insecure."
            )
        self.settings, self.dispatcher = dispatcher.workflow.node, dispatcher
        self.inbox, self.held = Inbox(server.store, self.settings.quiet_seconds), server.store / "held"
        self.held.mkdir(exist_ok=True, mode=0o700)
        self._stored_at: dict[Any, float] = {}  # by association, while it is between two files
        self._ending = threading.Event()
        self._worker = threading.Thread(target=self._work, daemon=True)

        entity = AE(self.settings.ae_title)
        entity.require_called_aet, entity.maximum_associations = True, 8
        entity.network_timeout = self.settings.idle_seconds
        entity.require_calling_aet = [sender.ae_title for sender in self.settings.senders]
        for sop_class in RECEIVED:
            entity.add_supported_context(sop_class, ALL_TRANSFER_SYNTAXES)
        handlers: Any = [
            (evt.EVT_REQUESTED, self._admit),
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_RELEASED, self._close),
            (evt.EVT_ABORTED, self._close),
            (evt.EVT_DATA_RECV, self._hear),
        ]
        try:
            listener: Any = entity.start_server(
                (server.host, self.settings.port), block=False, evt_handlers=handlers
            )
        except OSError as error:
            raise InputError(
                f"The DICOM node cannot listen on port {self.settings.port}: {error.strerror}."
            ) from None
        self._listener, self.port = listener, int(listener.server_address[1])

    def begin(self) -> None:
        self._worker.start()

    def stop(self) -> None:
        self._listener.shutdown()
        self._ending.set()
        if self._worker.is_alive():
            self._worker.join()

    def _admit(self, event: Any) -> None:
        peer = event.assoc.requestor
        who = peer.primitive.calling_ae_title.strip(), ipaddress.ip_address(peer.address)
        if not any((sender.ae_title, sender.address) == who for sender in self.settings.senders):
            log("dicom sender refused", address=peer.address)
            event.assoc.acse.send_reject(0x01, 0x01, 0x03)
            event.assoc.kill()

    def _store(self, event: Any) -> int:
        content = event.encoded_dataset()
        try:
            file, *_ = Catalog.of([Source("", content)]).files
        except ValueError:
            return NOT_UNDERSTOOD
        kept = self.inbox.keep(event.assoc, text(file.dataset, "PatientID"), file.uid, content)
        self._stored_at[event.assoc] = time.monotonic()
        return SUCCESS if kept else OUT_OF_RESOURCES

    def _hear(self, event: Any) -> None:
        self._stored_at.pop(event.assoc, None)

    def _close(self, event: Any) -> None:
        """Some senders keep an association open. If we end it between two files, nothing broke off."""
        idled = (
            time.monotonic() - self._stored_at.pop(event.assoc, math.inf) > 0.9 * self.settings.idle_seconds
        )
        self.inbox.end(event.assoc, event.event == evt.EVT_RELEASED or idled)

    def _work(self) -> None:
        while not self._ending.wait(0.1):
            try:
                if taken := self.inbox.take():
                    self._adapt(taken)
            except OSError as error:
                log("dicom inbox failed", cause=error.strerror)
                self._ending.wait(5)

    def _adapt(self, folder: Path) -> None:
        try:
            with self.dispatcher.serving(
                IncomingCall("DicomDay", "couch", True, trusted_as="DICOM node")
            ) as workflow:
                outcome, reason = adapt_and_hand_over(
                    folder, workflow, partial(self.dispatcher.made, "DicomDay")
                )
        except (Busy, Unavailable):
            self._ending.wait(1)
            return
        except Exception as error:
            outcome, reason = "refused", f"{code_of(error)}: {message_of(error)}"
        self.dispatcher.metrics.arrivals.labels(outcome).inc()
        log("dicom day", outcome=outcome, folder=folder.stem)
        if reason:
            (folder / "reason.txt").write_text(reason + "\n", "utf-8")
            folder.rename(self.held / folder.stem)
        else:
            shutil.rmtree(folder)
