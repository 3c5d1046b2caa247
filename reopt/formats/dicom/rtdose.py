"""A dose grid, in and out."""

import numpy as np
from pydicom import uid
from pydicom.pixels import pixel_array
from pydicom.tag import Tag

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import MAX_VOXELS
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.ct import SAME_MM, axial_steps, resliced
from reopt.formats.dicom.origin import Origin, item, new_object, reference, to_bytes
from reopt.formats.dicom.packed import decimals

ONE_FRACTION = "One fraction"
_PARTS = {
    "BEAM": "one beam's",
    "BEAM_SESSION": "one beam's in one fraction",
    "FRACTION": "one fraction group's",
    "FRACTION_SESSION": "one fraction's",
    "CONTROL_POINT": "one control point's",
}


def read_rtdose(file: DicomFile) -> tuple[Grid, Floats]:
    """Gy as (z, y, x), with all three axes rising."""
    with file.reading() as dataset:
        if (units := text(dataset, "DoseUnits").upper()) != "GY":
            raise InputError(
                f"The dose in {file.name!r} is in {units or 'no stated'} units. Export it in Gy."
            )
        offsets = decimals(dataset, "GridFrameOffsetVector")
        if "PixelData" not in dataset or len(offsets) < 2:
            raise InputError(f"{file.name!r} holds no three-dimensional dose grid. Export the whole volume.")
        rows, columns = int(dataset.Rows), int(dataset.Columns)
        (x, y, first_z), (dx, dy) = decimals(dataset, "ImagePositionPatient"), axial_steps(file)
        # Offsets run along the slices' normal if they start at zero; otherwise they are z itself.
        z = (
            offsets
            if offsets[0] and abs(offsets[0] - first_z) < SAME_MM
            else first_z + np.sign(dx * dy) * offsets
        )
        gaps = np.diff(np.sort(z))
        count = round(np.ptp(z) / max(gaps.min(), SAME_MM)) + 1 if np.ptp(gaps) > SAME_MM else len(z)
        if max(count, int(dataset.NumberOfFrames)) * rows * columns > MAX_VOXELS:
            raise InputError(f"The dose in {file.name!r} is past the limit of {MAX_VOXELS:,} voxels.")
        (scaling,) = decimals(dataset, "DoseGridScaling")
        dose = pixel_array(dataset).reshape(len(z), rows, columns).astype(np.float32) * np.float32(scaling)
        if not np.isfinite([x, y, scaling, *z]).all() or scaling <= 0 or gaps.min() <= 0:
            raise ValueError("its scaling or its positions make no sense")
    dose = dose[np.argsort(z), :: int(np.sign(dy)), :: int(np.sign(dx))]
    corner = min(x, x + dx * (columns - 1)), min(y, y + dy * (rows - 1)), float(z.min())
    grid = Grid(corner, (abs(dx), abs(dy), float(np.ptp(z)) / (count - 1)), (count, rows, columns))
    return grid, resliced(dose, np.sort(z), grid.axes_mm[2])


def part_of_plan(file: DicomFile) -> str:
    kind = text(file.dataset, "DoseSummationType").upper()
    if kind in ("", "PLAN", "MULTI_PLAN", "PLAN_OVERVIEW"):
        return "one fraction's" * (text(file.dataset, "DoseComment") == ONE_FRACTION)
    return _PARTS.get(kind, f"that of a {kind.lower()}")


def write_rtdose(
    grid: Grid,
    dose_gy: Floats,
    origin: Origin,
    plan_uid: str,
    sop_uid: str | None = None,
    made: str = "",
    comment: str = "",
) -> bytes:
    """`dose_gy` is that of all the fractions in the plan."""
    dataset = new_object(origin, uid.RTDoseStorage, "RTDOSE", sop_uid, made)
    scaling = float(f"{max(float(dose_gy.max()), 1e-6) / 65000:.6g}")
    stored = np.rint(dose_gy.reshape(grid.shape) / scaling).astype(np.uint16)
    dataset.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.update(
        item(
            ImagePositionPatient=np.array(grid.origin_mm),
            ImageOrientationPatient=np.array([1.0, 0, 0, 0, 1, 0]),
            PixelSpacing=np.array(grid.spacing_mm[1::-1]),
            SliceThickness=None,
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=grid.spacing_mm[2] * np.arange(grid.shape[0], dtype=float),
            DoseComment=comment,
            DoseUnits="GY",
            DoseType="PHYSICAL",
            DoseSummationType="PLAN",
            DoseGridScaling=scaling,
            TissueHeterogeneityCorrection="IMAGE",
            ReferencedRTPlanSequence=[reference(uid.RTPlanStorage, plan_uid)],
        )
    )
    return to_bytes(dataset)
