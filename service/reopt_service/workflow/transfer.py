"""Storing DICOM objects at the node file's destination, and knowing which of them arrived."""

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pydicom
from pydicom import uid

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.peers import NodeSettings
from reopt_service.contract.requests import Transfer
from reopt_service.workflow.commitment import SOP_CLASS, Commitment

WARNINGS = {  # with which an object is stored all the same (PS3.4 B.2.3)
    0xB000: "changed some of its values",
    0xB006: "discarded some of its elements",
    0xB007: "found that it does not match its SOP class",
}
OPTIONAL = ("REG",)  # the plan is whole without it, and many receivers take no such object
CONNECT_SECONDS, ANSWER_SECONDS = 10, 30


def destination_of(node: NodeSettings | None) -> str:
    """Its name, or a refusal if nothing can be sent."""
    if not (node and (destination := node.destination)):
        raise InputError("There is nowhere to send to: no node file names a destination.")
    try:
        import pynetdicom  # noqa: F401
    except ModuleNotFoundError:
        raise InputError("Sending needs the extra `node`: install reopt[node].") from None
    return f"{destination.ae_title} at {destination.host}:{destination.port}"


def store_at_destination(
    files: Sequence[Source], node: NodeSettings | None, refusal: Callable[[], str] = lambda: ""
) -> Transfer:
    """In their order, up to the first that is not taken.

    A receiver can be slow, so `refusal` is asked just before the RTPLAN whether it may still go.
    """
    name = destination_of(node)
    assert node
    assert node.destination
    from pynetdicom import AE, evt

    datasets, entity = [pydicom.dcmread(io.BytesIO(file.content)) for file in files], AE(node.ae_title)
    entity.connection_timeout = entity.acse_timeout = CONNECT_SECONDS
    entity.dimse_timeout = ANSWER_SECONDS
    for dataset in datasets:
        entity.add_requested_context(dataset.SOPClassUID, uid.ImplicitVRLittleEndian)
    entity.add_requested_context(SOP_CLASS, uid.ImplicitVRLittleEndian)
    to, commitment = node.destination, Commitment()
    handlers: list[Any] = [
        (evt.EVT_N_EVENT_REPORT, commitment.on_report),
        (evt.EVT_PDU_SENT, commitment.on_sent),
    ]
    try:
        association = entity.associate(
            to.host,
            to.port,
            ae_title=to.ae_title,
            evt_handlers=handlers,
        )
    except OSError:
        return Transfer(failure=f"The address of the destination {name} is unknown.")
    if not association.is_established:
        return Transfer(failure=f"The destination {name} does not answer, or refuses us.")
    try:
        warnings: list[str] = []
        transfer = replace(_store(association, datasets, name, refusal, warnings), warnings=warnings)
        if transfer.failure or SOP_CLASS not in {
            each.abstract_syntax for each in association.accepted_contexts
        }:
            return transfer
        lost = commitment.ask(association, [each for each in datasets if each.Modality in transfer.arrived])
        if lost:
            return replace(
                transfer, failure=f"The destination {name} does not commit to keeping the {lost[0]}."
            )
        return replace(transfer, commitment="unconfirmed" if lost is None else "committed")
    finally:
        association.release()


def _store(
    association: Any,
    datasets: Sequence[pydicom.Dataset],
    name: str,
    refusal: Callable[[], str],
    warnings: list[str],
) -> Transfer:
    """`warnings` gains the destination's."""
    offered = {context.abstract_syntax for context in association.accepted_contexts}
    for dataset in datasets:
        if dataset.SOPClassUID not in offered and dataset.Modality not in OPTIONAL:
            return Transfer(failure=f"The destination {name} takes no {dataset.Modality}.")
    arrived: list[str] = []
    for dataset in (each for each in datasets if each.SOPClassUID in offered):
        modality = dataset.Modality
        if modality == "RTPLAN" and (cause := refusal()):
            return Transfer(arrived, f"The sending to {name} was stopped. {cause}")
        if not association.is_established:
            return Transfer(arrived, f"The destination {name} broke off before the {modality}.")
        if (status := association.send_c_store(dataset).get("Status")) is None:
            return Transfer(arrived, f"The destination {name} did not answer to the {modality}.", modality)
        if status in (0, *WARNINGS):
            arrived.append(modality)
            if status:
                warnings.append(
                    f"The destination took the {modality}, but {WARNINGS[status]} (status {status:04X})."
                )
        elif modality not in OPTIONAL:
            return Transfer(
                arrived, f"The destination {name} did not take the {modality} (status {status:04X})."
            )
    return Transfer(arrived)
