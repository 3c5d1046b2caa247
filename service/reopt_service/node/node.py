"""Receiving files, by pynetdicom, and sending plans on.

A file is on the disk before it is acknowledged, in `inbox` under the store. What is adapted is removed from
there. What is not moves to `held`, with the reason, and waits for a person.
"""

import hashlib
import io
import ipaddress
import os
import shutil
import threading
import time
import uuid
from collections import Counter
from pathlib import Path
from typing import Any

import pydicom
from pydicom import uid
from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, evt

from reopt import datafile
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog, text
from reopt.formats.sources import MAX_BYTES, MAX_FILES, Source, read_sources
from reopt_service.contract.errors import Busy, Unavailable, code_of, message_of
from reopt_service.desk.desk import Desk, Visit
from reopt_service.desk.log import log
from reopt_service.desk.settings import Settings, is_loopback
from reopt_service.node.arrivals import day_from, why_held
from reopt_service.node.settings import Destination, NodeSettings

RECEIVED = (
    uid.CTImageStorage,
    uid.RTStructureSetStorage,
    uid.SpatialRegistrationStorage,
    "1.2.840.10008.1.1",
)
SENT = ("rtstruct.dcm", "rtplan.dcm", "rtdose.dcm")
SUCCESS, OUT_OF_RESOURCES, NOT_UNDERSTOOD = 0x0000, 0xA700, 0xC000
BROKEN_OFF = "broken-off"  # marks a folder whose sender has not yet said goodbye


class Node:
    def __init__(self, server: Settings, desk: Desk) -> None:
        assert server.node
        if not is_loopback(server.host) and not server.insecure:
            raise InputError(
                "The DICOM node has no TLS. Keep it on loopback behind a TLS gateway, or give --insecure."
            )
        self.settings, self.desk = (
            datafile.load(NodeSettings, server.node.resolve(), server.node.parent / "none built in"),
            desk,
        )
        self.inbox, self.held = server.store / "inbox", server.store / "held"
        for folder in self.inbox, self.held:
            folder.mkdir(exist_ok=True, mode=0o700)
        self._open: dict[Any, set[Path]] = {}  # by association, the folders that it is filling
        self._bytes: Counter[Path] = Counter()
        self._lock, self._ending = threading.Lock(), threading.Event()
        self._worker = threading.Thread(target=self._work, daemon=True)

        entity = AE(self.settings.ae_title)
        entity.require_called_aet, entity.maximum_associations = True, 8
        entity.require_calling_aet = [sender.ae_title for sender in self.settings.senders]
        for sop_class in RECEIVED:
            entity.add_supported_context(sop_class, ALL_TRANSFER_SYNTAXES)
        handlers: Any = [
            (evt.EVT_REQUESTED, self._admit),
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_RELEASED, self._close),
            (evt.EVT_ABORTED, self._close),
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
            (file,) = Catalog.of([Source("", content)]).files
        except ValueError:
            return NOT_UNDERSTOOD
        folder = self.inbox / _digest(text(file.dataset, "PatientID"))
        with self._lock:
            try:
                folder.mkdir(exist_ok=True)
                (folder / BROKEN_OFF).touch()
                self._open.setdefault(event.assoc, set()).add(folder)
                self._bytes[folder] += len(content)
                if self._bytes[folder] > MAX_BYTES or len(list(folder.iterdir())) > MAX_FILES:
                    raise OSError
                with (folder / f"{_digest(file.uid)}.dcm").open("wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
            except OSError:
                self._open.get(event.assoc, set()).discard(folder)  # so that it stays marked
                return OUT_OF_RESOURCES
        return SUCCESS

    def _close(self, event: Any) -> None:
        with self._lock:
            for folder in self._open.pop(event.assoc, ()):
                if event.event == evt.EVT_RELEASED:
                    (folder / BROKEN_OFF).unlink(missing_ok=True)

    def _work(self) -> None:
        while not self._ending.wait(0.1):
            try:
                # What a restart or a full queue interrupted comes first.
                if taken := next(self.inbox.glob("*.taken"), None) or self._take():
                    self._adapt(taken)
            except OSError as error:
                log("dicom inbox failed", cause=error.strerror)
                self._ending.wait(5)

    def _take(self) -> Path | None:
        with self._lock:
            filling = {
                folder
                for association, folders in self._open.items()
                if association.is_alive()
                for folder in folders
            }
            for folder in self.inbox.iterdir():
                if (
                    not folder.suffix
                    and folder not in filling
                    and time.time() - folder.stat().st_mtime > self.settings.quiet_seconds
                ):
                    self._bytes.pop(folder, None)
                    return folder.rename(self.inbox / f"{uuid.uuid4().hex}.taken")
        return None

    def _adapt(self, folder: Path) -> None:
        try:
            with self.desk.serving(Visit("DicomDay", "couch", True, trusted_as="DICOM node")) as workflow:
                if (folder / BROKEN_OFF).exists():
                    raise InputError(
                        "The series is incomplete: its transfer broke off. Send all of it again."
                    )
                files = read_sources(folder)
                patient_id = text(pydicom.dcmread(io.BytesIO(files[0].content)), "PatientID")
                result = workflow.reoptimize(day_from(files, patient_id, workflow))
                self.desk.metrics.observe("DicomDay", result)
                cause, stands = why_held(result), result.recommended == "scheduled"
                if not (cause or stands or self.settings.destination):
                    cause = "no destination is configured"
                exported = (
                    [] if cause or stands else workflow.export_fraction(result.case_id, result.fraction, SENT)
                )
            if exported and self.settings.destination:
                cause = _send(exported, self.settings.ae_title, self.settings.destination)
            outcome = "held" if cause else "scheduled" if stands else "sent"
            reason = cause and (
                f"Fraction {result.fraction} of {result.case_id!r} is stored, and was not sent on: {cause}."
            )
        except (Busy, Unavailable):
            self._ending.wait(1)
            return
        except Exception as error:
            outcome, reason = "refused", f"{code_of(error)}: {message_of(error)}"
        self.desk.metrics.arrivals.labels(outcome).inc()
        log("dicom day", outcome=outcome, folder=folder.stem)
        if reason:
            (folder / "reason.txt").write_text(reason + "\n", "utf-8")
            folder.rename(self.held / folder.stem)
        else:
            shutil.rmtree(folder)


def _send(files: list[Source], title: str, destination: Destination) -> str | None:
    """Why it failed, if it did."""
    datasets, entity = [pydicom.dcmread(io.BytesIO(file.content)) for file in files], AE(title)
    entity.connection_timeout = 10
    for dataset in datasets:
        entity.add_requested_context(dataset.SOPClassUID, uid.ImplicitVRLittleEndian)
    try:
        association = entity.associate(destination.host, destination.port, ae_title=destination.ae_title)
    except OSError:
        return "the destination's address is unknown"
    if not association.is_established:
        return "the destination does not answer"
    try:
        taken = not association.rejected_contexts and all(
            association.send_c_store(d).get("Status") == SUCCESS for d in datasets
        )
        return None if taken else "the destination did not take all three objects"
    finally:
        association.release()


def _digest(value: str) -> str:
    return hashlib.sha256(value.encode(errors="replace")).hexdigest()[:32]
