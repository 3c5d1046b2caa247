"""The files that a stored result is given out as."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from reopt.delivery.plan import Plan
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt_service.contract.requests import Exported
from reopt_service.contract.results import Choice, Event, Result
from reopt_service.report import report
from reopt_service.store.archive import pack
from reopt_service.workflow import gate
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.verifying import entry_name

USUAL = (
    "result.json",
    "fluence.npz",
    "rtplan.dcm",
    "rtdose.dcm",
    "rtstruct.dcm",
    "reg.dcm",
    "report.html",
    "dose.npz",
)
IF_THERE_IS_ONE = "reg.dcm"  # may be asked for on any day


def export_fraction(
    context: Context,
    case_id: str,
    fraction: int,
    names: Sequence[str] = (),
    plan: Choice = "adapted",
    approved: bool = False,
) -> list[Source]:
    """For review and research. With `approved` it is the approved export, and `plan` has no say."""
    if approved:
        return export_approved_plan(context, case_id, fraction, names=names).files
    return files_of(StoredPlan.of(context, case_id, fraction, plan), names)


def export_approved_plan(
    context: Context,
    case_id: str,
    fraction: int,
    plan_uid: str = "",
    names: Sequence[str] = (),
    plan: Choice | None = None,
    sending_to: str = "",
) -> Exported:
    """For treatment. With `sending_to` the caller sends the files there, and tells `send_fraction` of it."""
    if not sending_to.isprintable():
        raise InputError("A destination is one line of text.")
    request = gate.Request(case_id, fraction, plan_uid, plan, sending_to[:300])
    return gate.let_out(context, request, lambda stored: files_of(stored, names))


def zip_name(result: Result, plan: Choice, approved: bool) -> str:
    case = re.sub(r"[^A-Za-z0-9]+", "-", result.case_id).strip("-")[:40] or "case"
    which, purpose = (
        "reference" if result.is_reference else plan,
        "approved" if approved else "NOT-FOR-TREATMENT",
    )
    return f"reopt-{case}-result-{result.fraction}-{which}-{purpose}.zip"


def files_of(stored: StoredPlan, names: Sequence[str] = ()) -> list[Source]:
    context = stored.context
    result, record, grid = stored.result, stored.record, stored.dose.grid
    stated = (record.fractions or result.fractions_planned) if result.is_reference else 1
    dose_gy = stored.dose.gy / np.float32(result.fractions_planned / stated)
    writers = stored.bundle.writers(grid, dose_gy) | {
        "result.json": lambda: result.model_dump_json(indent=1).encode(),
        "report.html": lambda: report.render(result, record, stored.case, stored.image, _events(stored)),
        "report.pdf": lambda: _pdf(stored),
        "fraction.npz": lambda: pack(record),
        "case.npz": lambda: context.store.read(stored.row, stored.row),
    }
    if not stored.scheduled:
        writers["fluence.npz"] = lambda: _fluence(result)
    if record.registration_id:
        writers["image.npz"] = lambda: pack(stored.image)
    if not record.rtplan:
        writers["dose.npz"] = lambda: _npz(
            {"format": 1, "dose_gy": dose_gy.reshape(grid.shape), **vars(grid)}
        )
    if any(each.plan_uid == stored.uid for each in result.verifications):
        writers["difference.png"] = lambda: context.store.read(
            stored.row, context.store.entry(stored.row, "verification", entry_name(stored))
        )
    usual = [name for name in USUAL if name in writers]
    if unknown := [name for name in names if name not in (*writers, IF_THERE_IS_ONE)]:
        raise InputError(
            f"There is no file {unknown[0][:100]!r} to export. There are {', '.join(sorted(writers))}."
        )
    return [Source(name, writers[name]()) for name in dict.fromkeys(names or usual) if name in writers]


def _pdf(stored: StoredPlan) -> bytes:
    from reopt_service.report import pdf  # matplotlib is slow to import

    machine, rtplan = stored.case.machine, stored.bundle.rtplan
    plan = (
        read_rtplan(Catalog.of([Source("rtplan.dcm", rtplan)]).files[0]).on(machine) if rtplan else Plan(())
    )
    image = stored.image.image if stored.image else stored.case.image
    return pdf.render(
        pdf.Chart(
            stored.result, stored.plan, stored.record, stored.dose, image, plan, machine.mlc, _events(stored)
        )
    )


def _events(stored: StoredPlan) -> list[Event]:
    with stored.context.store.ledger(stored.row) as ledger:
        events = CourseState(ledger).events()
    return [each for each in events if each.fraction == stored.result.fraction and each.kind != "accepted"]


def _fluence(result: Result) -> bytes:
    arrays = {"format": np.array(1)}
    for key in "gantry_deg", "collimator_deg", "couch_deg":
        arrays[key] = np.array([getattr(beam, key) for beam in result.beams])
    for number, beam in enumerate(result.beams):
        shape = len(beam.fluence.y_edges_mm) - 1, len(beam.fluence.x_edges_mm) - 1
        for key, values in beam.fluence:
            arrays[f"beam{number}_{key}"] = np.reshape(values, shape if key.endswith("_mu") else -1)
    return _npz(arrays)


def _npz(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()
