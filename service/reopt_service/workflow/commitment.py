"""Storage commitment (DICOM PS3.4 J): asking a destination to confirm that it will keep what it was sent."""

import threading
from collections.abc import Sequence
from typing import Any

from pydicom import Dataset

from reopt.formats.dicom.origin import new_uid, reference

SOP_CLASS, SOP_INSTANCE, REQUEST = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1", 1
WAIT_SECONDS = 5  # a patient is on the couch


class Commitment:
    """One request, whose answer is awaited on the same association."""

    def __init__(self) -> None:
        self._uid, self._answered = new_uid(), threading.Event()
        self._kept: set[str] | None = None

    def on_report(self, event: Any) -> tuple[int, None]:
        if (report := event.event_information).get("TransactionUID") == self._uid:
            self._kept = {each.ReferencedSOPInstanceUID for each in report.get("ReferencedSOPSequence") or []}
        return 0, None

    def on_sent(self, _: Any) -> None:
        """The association must stay until the report has had its reply."""
        if self._kept is not None:
            self._answered.set()

    def ask(self, association: Any, objects: Sequence[Dataset]) -> list[str] | None:
        """The modalities of those that it will not keep, or None if it does not say."""
        request = Dataset()
        request.TransactionUID = self._uid
        request.ReferencedSOPSequence = [reference(each.SOPClassUID, each.SOPInstanceUID) for each in objects]
        if not association.is_established:
            return None
        status, _ = association.send_n_action(request, REQUEST, SOP_CLASS, SOP_INSTANCE)
        if status.get("Status") != 0 or not self._answered.wait(WAIT_SECONDS):
            return None
        return [each.Modality for each in objects if each.SOPInstanceUID not in (self._kept or ())]
