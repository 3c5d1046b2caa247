"""Sending a plan to the clinic's record, by DICOM."""

import io
from collections.abc import Sequence

import pydicom
from pydicom import uid

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.errors import Conflict, Undelivered
from reopt_service.contract.peers import NodeSettings
from reopt_service.contract.results import Event
from reopt_service.workflow.approvals import approved_plan, record_sending
from reopt_service.workflow.context import Context
from reopt_service.workflow.export import export_fraction
from reopt_service.workflow.stored_plan import StoredPlan

SENT = ("rtstruct.dcm", "rtplan.dcm", "rtdose.dcm")
STORED = (0x0000, 0xB000, 0xB006, 0xB007)  # the last three are warnings (PS3.4 B.2.3)


def send_fraction(
    context: Context, case_id: str, fraction: int, sent_to: str = "", sent_uid: str = ""
) -> Event:
    """With `sent_to`, the caller has sent the plan. No caller chooses where the server connects."""
    if sent_to:
        plans = (StoredPlan.of(context, case_id, fraction, plan) for plan in ("adapted", "scheduled"))
        with context.store.ledger(context.store.case(case_id)) as ledger:
            approved = {row.plan_uid for row in ledger.events if row.kind == "approved"}
        if (
            not (sent := [each for each in plans if each.uid == sent_uid and sent_uid in approved])
            or not sent_to.isprintable()
        ):
            raise Conflict(f"That is no approved plan of fraction {fraction}.")
        return record_sending(context, sent[0], sent_to[:300])
    stored = approved_plan(context, case_id, fraction)
    files = export_fraction(context, case_id, fraction, SENT, "scheduled" if stored.scheduled else "adapted")
    return record_sending(context, stored, store_at_destination(files, context.node))


def store_at_destination(files: Sequence[Source], node: NodeSettings | None) -> str:
    """Returns the destination's name."""
    if not (node and (destination := node.destination)):
        raise InputError("There is nowhere to send to: no node file names a destination.")
    try:
        from pynetdicom import AE
    except ModuleNotFoundError:
        raise InputError("Sending needs the extra `node`: install reopt[node].") from None
    name = f"{destination.ae_title} at {destination.host}:{destination.port}"
    datasets, entity = [pydicom.dcmread(io.BytesIO(file.content)) for file in files], AE(node.ae_title)
    entity.connection_timeout = 10
    for dataset in datasets:
        entity.add_requested_context(dataset.SOPClassUID, uid.ImplicitVRLittleEndian)
    try:
        association = entity.associate(destination.host, destination.port, ae_title=destination.ae_title)
    except OSError:
        raise Undelivered(f"The address of the destination {name} is unknown.") from None
    if not association.is_established:
        raise Undelivered(f"The destination {name} does not answer, or refuses us.")
    try:
        for dataset in datasets:
            status = (
                None
                if association.rejected_contexts or not association.is_established
                else association.send_c_store(dataset).get("Status")
            )
            if status not in STORED:
                raise Undelivered(
                    f"The destination {name} did not take the {dataset.Modality}"
                    + ("." if status is None else f" (status {status:04X}).")
                )
    finally:
        association.release()
    return name
