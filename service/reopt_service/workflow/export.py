"""The files that a stored result is given out as."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from reopt.errors import InputError
from reopt.formats.dicom.bundle import Bundle
from reopt.formats.sources import Source
from reopt_service.contract.results import Result
from reopt_service.report import report
from reopt_service.store.archive import pack
from reopt_service.workflow.context import Context
from reopt_service.workflow.images import imaged

USUAL = ("result.json", "fluence.npz", "rtplan.dcm", "rtdose.dcm", "rtstruct.dcm", "report.html", "dose.npz")


def export_fraction(context: Context, case_id: str, fraction: int, names: Sequence[str] = ()) -> list[Source]:
    case = context.store.case(case_id)
    result, record = context.fraction(case, fraction)
    dose_gy = record.dose.gy / np.float32(result.fractions_planned if result.fraction else 1)
    bundle = Bundle(
        record.origin,
        record.structures,
        record.structure_set_uid,
        record.rtplan,
        result.plan_uid,
        record.dose_uid,
        record.made,
        result.roles,
    )

    def page() -> bytes:
        image = imaged(context, case, record.registration_id).record if record.registration_id else None
        return report.render(result, record, context.record(case), image)

    writers = bundle.writers(record.dose.grid, dose_gy) | {
        "result.json": lambda: result.model_dump_json(indent=1).encode(),
        "fluence.npz": lambda: _fluence(result),
        "report.html": page,
        "fraction.npz": lambda: pack(record),
        "case.npz": lambda: context.store.read(case, case),
    }
    if not record.rtplan:
        grid = record.dose.grid
        writers["dose.npz"] = lambda: _npz(
            {"format": 1, "dose_gy": dose_gy.reshape(grid.shape), **vars(grid)}
        )
    usual = [name for name in USUAL if name in writers]
    if unknown := [name for name in names if name not in writers]:
        raise InputError(
            f"There is no file {unknown[0][:100]!r} to export. There are {', '.join(sorted(writers))}."
        )
    return [Source(name, writers[name]()) for name in dict.fromkeys(names or usual)]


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
