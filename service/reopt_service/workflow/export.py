"""The files that a stored result is given out as."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.formats.dicom.rtdose import write_rtdose
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source
from reopt_service.results import Result
from reopt_service.store.archive import pack
from reopt_service.store.records import FractionRecord

USUAL = ("result.json", "fluence.npz", "rtplan.dcm", "rtdose.dcm", "rtstruct.dcm", "report.html")


def export(
    result: Result, record: FractionRecord, others: dict[str, Callable[[], bytes]], names: Sequence[str]
) -> list[Source]:
    dose_gy = record.dose.gy / np.float32(result.fractions_planned if result.fraction else 1)
    writers = others | {
        "result.json": lambda: result.model_dump_json(indent=1).encode(),
        "fluence.npz": lambda: _fluence(result),
        "rtplan.dcm": lambda: record.rtplan,
        "rtdose.dcm": lambda: write_rtdose(
            *_to_the_ends(record.dose.grid, dose_gy), record.origin, result.plan_uid, record.dose_uid
        ),
        "rtstruct.dcm": lambda: write_rtstruct(record.structures, record.origin, record.structure_set_uid),
        "fraction.npz": lambda: pack(record),
    }
    usual: tuple[str, ...] = USUAL
    if not record.rtplan:  # and a dose object must name its plan
        del writers["rtplan.dcm"], writers["rtdose.dcm"]
        writers["dose.npz"] = lambda: _npz(
            {"format": 1, "dose_gy": dose_gy.reshape(record.dose.grid.shape), **vars(record.dose.grid)}
        )
        usual = tuple(name for name in (*USUAL, "dose.npz") if name in writers)
    if unknown := [name for name in names if name not in writers]:
        raise InputError(
            f"There is no file {unknown[0][:100]!r} to export. There are {', '.join(sorted(writers))}."
        )
    return [Source(name, writers[name]()) for name in dict.fromkeys(names or usual)]


def _to_the_ends(grid: Grid, dose_gy: Floats) -> tuple[Grid, Floats]:
    """With each end plane repeated. Other tools read no dose past the last voxel's centre, which would take a
    slice off an organ that runs to the end of the scan.
    """
    padded = np.pad(dose_gy.reshape(grid.shape), ((1, 1), (0, 0), (0, 0)), mode="edge")
    x, y, z = grid.origin_mm
    return Grid((x, y, z - grid.spacing_mm[2]), grid.spacing_mm, (len(padded), *grid.shape[1:])), padded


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
