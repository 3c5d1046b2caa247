"""Dose matrices with their structures: matRad and pyRadPlan workspaces, and our .npz layout."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import MAX_VOXELS, Image
from reopt.arrays import Floats, Mask
from reopt.dose.beams import Beam
from reopt.dose.imported import Imported
from reopt.errors import InputError
from reopt.formats.drawing import Drawing
from reopt.formats.masks import outlines
from reopt.formats.matlab import read_matlab
from reopt.formats.sources import Budget, Source


@dataclass(frozen=True)
class Workspace:
    imported: Imported
    image: Image  # only to look at
    drawing: Drawing


def workspaces_among(sources: Sequence[Source]) -> list[Source]:
    return [source for source in sources if source.name.lower().endswith((".mat", ".npz"))]


def read_workspace(source: Source) -> Workspace:
    try:
        return (
            _from_npz(source.content)
            if source.name.lower().endswith(".npz")
            else _from_matrad(source.content)
        )
    except (InputError, MemoryError):
        raise
    except KeyError as error:
        raise InputError(f"{source.name!r} is no workspace with a dose matrix: it lacks {error}.") from None
    except Exception as error:  # three libraries parse these files, each with errors of its own
        raise InputError(
            f"{source.name!r} is unreadable ({type(error).__name__}: {str(error)[:200]})."
        ) from None


def _from_npz(content: bytes) -> Workspace:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        Budget().spend(sum(member.file_size for member in archive.infolist()), len(archive.infolist()))
        for name in archive.namelist():  # numpy would believe a header's shape before reading anything
            with archive.open(name) as member:
                newer = np.lib.format.read_magic(member) != (1, 0)
                shape, _, kind = (
                    np.lib.format.read_array_header_2_0 if newer else np.lib.format.read_array_header_1_0
                )(member)
            if np.prod(shape, dtype=float) * kind.itemsize > archive.getinfo(name).file_size:
                raise ValueError(f"{name} is shorter than its header says")
    file = dict(np.load(io.BytesIO(content), allow_pickle=False))
    if file["format"] != 1:
        raise InputError(f"The .npz file has format {file['format']}, and this version reads format 1.")
    grid = _grid(file["origin_mm"], file["spacing_mm"], file["shape"])
    beamlets = np.column_stack([file[f"beamlet_{key}"] for key in ("beam", "x_mm", "y_mm")]).astype(float)
    entries = sparse.csr_array(
        (file["data"], file["indices"], file["indptr"]), shape=(grid.size, len(beamlets))
    )
    entries.check_format(full_check=True)
    couches = file.get("couch_deg", 0 * file["gantry_deg"])
    beams = [
        Beam(float(g) % 360, 0, float(c) % 360, as_point(file["isocenter_mm"]))
        for g, c in zip(file["gantry_deg"], couches, strict=True)
    ]
    masks = {
        name.removeprefix("mask_"): mask.reshape(grid.shape) > 0
        for name, mask in file.items()
        if name.startswith("mask_")
    }
    hu = file.get("hu", np.zeros(grid.shape)).reshape(grid.shape)
    return _workspace(Imported.of(entries, grid, beams, beamlets, float(file["beamlet_mm"])), grid, hu, masks)


def _from_matrad(content: bytes) -> Workspace:
    """Its cubes are (y, x, z), and its indices count from 1 with y fastest."""
    file = read_matlab(content, ["ct", "cst", "stf", "dij"])
    ct, dij, steering = file["ct"], file["dij"], _each(file["stf"])
    if any(beam.get("radiationMode", "photons") != "photons" for beam in steering):
        raise InputError(
            "The workspace is not for photons, and only they pass through a collimator's leaves."
        )
    ct_grid = _matrad_grid(ct if "x" in ct else dij["ctGrid"])
    grid = _matrad_grid(dij["doseGrid"]) if "doseGrid" in dij else ct_grid

    theirs = sparse.csc_array(_each(dij["physicalDose"])[0])
    theirs.check_format(full_check=True)
    if theirs.shape[0] != grid.size:
        raise InputError("The dose matrix does not have a row for each voxel of its grid.")
    entries = sparse.csr_array(theirs, dtype=np.float32)[_turned(np.arange(grid.size), grid).ravel()]
    first = min(int(np.min(dij["beamNum"])), 1)  # pyRadPlan numbers beams and rays from 0
    numbers = (np.ravel(dij[key]).astype(int) - first for key in ("beamNum", "rayNum"))
    rays = [_each(beam["ray"]) for beam in steering]
    beamlets = np.array(
        [(beam, *rays[beam][ray]["rayPos_bev"][[0, 2]]) for beam, ray in zip(*numbers, strict=True)], float
    )
    if len(widths := {float(beam["bixelWidth"]) for beam in steering}) > 1:
        raise InputError("The beams differ in their beamlets' width, and one collimator cannot give both.")

    # Before matRad 3.1 an isocentre was measured from the cube's corner. The dose shows which is meant.
    hot = entries.sum(axis=1).astype(float) ** 4
    stated = np.array(steering[0]["isoCenter"], float)
    readings = np.array([stated, stated + ct_grid.origin_mm - ct_grid.spacing_mm])
    isocenter = readings[
        np.linalg.norm(readings - hot @ grid.centres_mm() / hot.sum().clip(1e-300), axis=1).argmin()
    ]
    beams = [
        Beam(float(b["gantryAngle"]) % 360, 0, float(b["couchAngle"]) % 360, as_point(isocenter))
        for b in steering
    ]

    masks = {}
    for row in file["cst"] if isinstance(file["cst"][0], list) else [file["cst"]]:
        indices = np.ravel(_each(row[3])[0]).astype(np.int64) - 1
        if indices.min(initial=0) < 0 or str(row[1]) in masks:
            raise ValueError(f"the structure {str(row[1])!r} has an index below 1, or occurs twice")
        masks[str(row[1])] = _turned(
            np.bincount(indices.clip(None, ct_grid.size), minlength=ct_grid.size) > 0, ct_grid
        )
    hu = _each(ct["cubeHU"])[0] if "cubeHU" in ct else 1000.0 * _each(ct["cube"])[0] - 1000
    return _workspace(
        Imported.of(entries, grid, beams, beamlets, widths.pop()),
        ct_grid,
        _turned(hu.ravel("F"), ct_grid),
        masks,
    )


def _workspace(imported: Imported, grid: Grid, hu: Floats, masks: dict[str, Mask]) -> Workspace:
    image = Image(np.nan_to_num(hu).clip(-1024, 32767).astype(np.int16), grid, grid.axes_mm[2])
    drawn = {name: partial(outlines, mask, grid) for name, mask in masks.items() if mask.any()}
    return Workspace(
        imported, image, Drawing(drawn, empty=tuple(name for name in masks if name not in drawn))
    )


def _each(value: Any) -> list[Any]:
    """Squeezing leaves a cell or an array of one as that one."""
    return value if isinstance(value, list) else [value]


def _turned(values: np.ndarray, grid: Grid) -> np.ndarray:
    nz, ny, nx = grid.shape
    return np.ascontiguousarray(values.reshape(nz, nx, ny).transpose(0, 2, 1))


def _matrad_grid(described: dict[str, Any]) -> Grid:
    x, y, z = axes = [np.ravel(described[name]).astype(float) for name in "xyz"]
    if not all(np.allclose(np.diff(axis), axis[1] - axis[0], atol=0.01) for axis in axes):
        raise InputError("The workspace's grid is unevenly spaced.")
    return _grid([axis[0] for axis in axes], [axis[1] - axis[0] for axis in axes], [len(z), len(y), len(x)])


def _grid(origin_mm: Any, spacing_mm: Any, shape: Any) -> Grid:
    nz, ny, nx = map(int, shape)
    grid = Grid(origin_mm, spacing_mm, (nz, ny, nx))
    sized = min(grid.shape) >= 2 and grid.size <= MAX_VOXELS
    if not (sized and all(0.1 <= mm <= 50 for mm in grid.spacing_mm) and np.abs(grid.origin_mm).max() < 1e4):
        raise InputError(
            f"A grid needs 2 voxels or more each way and {MAX_VOXELS:,} at most, "
            "spaced 0.1 to 50 mm along rising axes."
        )
    return grid
