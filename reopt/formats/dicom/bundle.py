"""The objects that a plan travels as, which refer to each other."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Assigned
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.formats.dicom.origin import Origin, derived_uid
from reopt.formats.dicom.registration import SpatialRegistration, write_registration
from reopt.formats.dicom.rtdose import ONE_FRACTION, write_rtdose
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source


@dataclass(frozen=True)
class Bundle:
    origin: Origin
    structures: Structures
    structure_set_uid: str
    rtplan: bytes  # exactly as it was checked; empty without a calibration
    plan_uid: str
    dose_uid: str
    made: str = ""  # YYYYMMDDHHMMSS
    names: Mapping[str, str] = field(default_factory=dict)  # the user's own, by role
    one_fraction: bool = False
    registration: SpatialRegistration | None = None  # where the image has a frame of reference of its own
    boli: tuple[Assigned, ...] = ()

    def writers(self, grid: Grid, dose_gy: Floats) -> dict[str, Callable[[], bytes]]:
        """By file name. `dose_gy` is that of the plan's own fractions; a dose object needs a plan to name."""
        writers: dict[str, Callable[[], bytes]] = {
            "rtstruct.dcm": lambda: write_rtstruct(
                self.structures, self.origin, self.structure_set_uid, self.made, self.names, boli=self.boli
            )
        }
        if self.rtplan:
            writers["rtplan.dcm"] = lambda: self.rtplan
            writers["rtdose.dcm"] = lambda: write_rtdose(
                *_to_the_ends(grid, dose_gy),
                self.origin,
                self.plan_uid,
                self.dose_uid,
                self.made,
                ONE_FRACTION * self.one_fraction,
            )
        if self.registration:
            sop_uid = derived_uid(self.structure_set_uid, "registration")
            writers["reg.dcm"] = partial(write_registration, self.registration, sop_uid, self.made)
        return writers


def save(files: Iterable[Source], folder: Path) -> list[Path]:
    """An earlier plan's files go first: a folder must never hold one day's plan beside another's dose."""
    return write_all(
        files, folder, ("rtplan.dcm", "rtdose.dcm", "reg.dcm", "fluence.npz", "difference.png", "report.pdf")
    )


def write_all(files: Iterable[Source], folder: Path, outdated: Iterable[str] = ()) -> list[Path]:
    """If one cannot be written, as on a full disk, none is left."""
    contents = {folder / Path(file.name).name: file.content for file in files}
    unfinished = {path: path.with_name(f"{path.name}.partial") for path in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in (*contents, *(folder / name for name in outdated)):
            path.unlink(missing_ok=True)
        for path, content in contents.items():
            unfinished[path].write_bytes(content)
        for path in contents:
            unfinished[path].replace(path)
    except BaseException as error:
        for path in (*unfinished.values(), *contents):
            with suppress(OSError):
                path.unlink()
        if isinstance(error, OSError):
            raise InputError(
                f"Cannot write to {str(folder)!r}: {error.strerror}. Nothing was kept."
            ) from None
        raise
    return list(contents)


def _to_the_ends(grid: Grid, dose_gy: Floats) -> tuple[Grid, Floats]:
    """With each end plane repeated.

    Other tools read no dose past the last voxel's centre, which would take a slice off an organ that runs to
    the end of the scan.
    """
    padded = np.pad(dose_gy.reshape(grid.shape), ((1, 1), (0, 0), (0, 0)), mode="edge")
    x, y, z = grid.origin_mm
    return Grid((x, y, z - grid.spacing_mm[2]), grid.spacing_mm, (len(padded), *grid.shape[1:])), padded
