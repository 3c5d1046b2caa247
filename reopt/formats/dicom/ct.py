"""A CT series, in and out."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast, get_args

import numpy as np
from pydicom import uid
from pydicom.pixels import get_decoder, pixel_array
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import MAX_VOXELS, Image, Position
from reopt.arrays import Floats, Integers, Point
from reopt.errors import InputError
from reopt.findings import Finding
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import Origin, item, new_object, new_uid, to_bytes
from reopt.formats.dicom.packed import decimals
from reopt.formats.sources import Source

SAME_MM = 0.02
MOST_TURN_DEG = 5.0  # of a series against the patient's axes, as a turned couch gives


@dataclass(frozen=True)
class Scan:
    image: Image
    origin: Origin
    findings: tuple[Finding, ...] = ()
    anonymous: bool = False  # it names no patient, and no frame of reference
    registrations: tuple[DicomFile, ...] = ()  # the registration objects that came with it
    isocenters_mm: tuple[Point, ...] = ()  # the machine's, as structure sets that came with it mark it
    unplaced: bool = False  # it does not say how the patient lies


def read_ct(files: Sequence[DicomFile]) -> Scan:
    """One axial series, turned so that x, y and z all rise, and evenly sliced."""
    files, turn = _axial(files)
    geometry = np.array([_geometry(file, turn) for file in files])
    order = np.argsort(geometry[:, 0], kind="stable")
    files, geometry = [files[index] for index in order], geometry[order]
    if np.ptp(geometry[:, 1:3], axis=0).max() > 0.1:
        raise InputError(
            "The CT series is tilted: its slices are offset sideways. Use a scan with no gantry tilt."
        )
    if np.ptp(geometry[:, 3:], axis=0).max() > 1e-3:
        raise InputError(
            "The CT series mixes slices of different size or orientation. Export one reconstruction."
        )
    for keyword in "PatientID", "FrameOfReferenceUID":
        if len({text(file.dataset, keyword) for file in files}) > 1:
            raise InputError(f"The slices of the CT series differ in {keyword}. Export the series again.")
    _, x, y, dx, dy, columns, rows = geometry[0]
    z = geometry[:, 0]
    fresh = np.r_[True, np.diff(z) > SAME_MM]
    if fresh.sum() < 3:
        raise InputError(f"The CT series has {fresh.sum()} slice(s). Send the whole series.")
    gaps = np.diff(z[fresh])
    count = (
        len(gaps) + 1
        if np.ptp(gaps) < SAME_MM
        else round(np.ptp(z) / max(gaps.min(), np.median(gaps) / 3)) + 1
    )
    if max(count, len(files)) * rows * columns > MAX_VOXELS:
        raise InputError(
            f"The CT series is past the limit of {MAX_VOXELS:,} voxels. Crop it, or use thicker slices."
        )

    hu = np.empty((len(files), int(rows), int(columns)), np.int16)
    for index, file in enumerate(files):
        hu[index] = _ct_numbers(file)[:: int(np.sign(dy)), :: int(np.sign(dx))]
        if not fresh[index] and not np.array_equal(hu[index], hu[index - 1]):
            raise InputError(
                f"{file.name!r} and {files[index - 1].name!r} are different images at z = "
                f"{z[index]:.1f} mm of "
                "one series. Export one phase or reconstruction."
            )
    origin = Origin.of(files[0].dataset, ((float(z[i]), files[i].uid) for i in np.flatnonzero(fresh)))
    hu, z = (hu if fresh.all() else hu[fresh]), z[fresh]
    corner = min(x, x + dx * (columns - 1)), min(y, y + dy * (rows - 1)), float(z[0])
    grid = Grid(corner, (abs(dx), abs(dy), float(np.ptp(z)) / (count - 1)), (count, int(rows), int(columns)))
    if np.ptp(gaps) >= SAME_MM:
        hu = resliced(hu, z, grid.axes_mm[2])
    position = _position(files[0])
    image = Image(hu, grid, z, position or "HFS")
    return Scan(image if turn is None else _straightened(image, turn), origin, unplaced=not position)


def write_ct(image: Image, origin: Origin, description: str) -> tuple[list[Source], Origin]:
    """The slices, and the origin that names them."""
    x, y, heights = image.grid.axes_mm
    origin = origin.model_copy(update={"slices": tuple((float(z), new_uid()) for z in heights)})
    files = []
    for number, (plane, (z, sop_uid)) in enumerate(zip(image.hu, origin.slices, strict=True), 1):
        dataset = new_object(origin, uid.CTImageStorage, "CT", sop_uid)
        dataset.set_pixel_data(plane, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.update(
            item(
                SeriesInstanceUID=origin.series_uid,
                SeriesDescription=description,
                InstanceNumber=number,
                ImagesInAcquisition=len(heights),
                ImageType=["DERIVED", "SECONDARY", "AXIAL"],
                PatientPosition=image.position,
                BodyPartExamined="PELVIS",
                ImagePositionPatient=np.array([x[0], y[0], z]),
                ImageOrientationPatient=np.array([1.0, 0, 0, 0, 1, 0]),
                PixelSpacing=np.array(image.grid.spacing_mm[1::-1]),
                SliceThickness=float(image.grid.spacing_mm[2]),
                RescaleIntercept=0,
                RescaleSlope=1,
                KVP=None,
                AcquisitionNumber=None,
                **origin.dates,
            )
        )
        files.append(Source(f"ct{number:03}.dcm", to_bytes(dataset)))
    return files, origin


def resliced(values: Floats | Integers, z_mm: Floats, new_z_mm: Floats) -> np.ndarray:
    """Linear between the nearest two slices."""
    places = np.interp(new_z_mm, z_mm, np.arange(len(z_mm)))
    out = np.empty((len(places), *values.shape[1:]), values.dtype)
    for k, place in enumerate(places):
        below = min(int(place), len(z_mm) - 2)
        plane = (1 - (place - below)) * values[below] + (place - below) * values[below + 1]
        out[k] = np.rint(plane) if values.dtype.kind == "i" else plane
    return out


def axial_steps(file: DicomFile, turn: Floats | None = None) -> tuple[float, float]:
    """The signed steps in x from column to column, and in y from row to row."""
    cosines, (row_mm, column_mm) = (
        decimals(file.dataset, "ImageOrientationPatient"),
        decimals(file.dataset, "PixelSpacing"),
    )
    cosines = cosines if turn is None else (cosines.reshape(2, 3) @ turn).ravel()
    if not np.allclose(np.abs(cosines), [1, 0, 0, 0, 1, 0], rtol=0, atol=1e-3):
        raise InputError(
            f"{file.name!r} is tilted, decubitus or not axial (orientation {cosines.round(3).tolist()}). "
            "Only axial slices along the patient's axes are supported."
        )
    if not (0.05 <= row_mm <= 50 and 0.05 <= column_mm <= 50):
        raise InputError(f"{file.name!r} has pixels of {column_mm:g} x {row_mm:g} mm, which cannot be right.")
    return column_mm * np.sign(cosines[0]), row_mm * np.sign(cosines[4])


def _axial(files: Sequence[DicomFile]) -> tuple[list[DicomFile], Floats | None]:
    """Without stray pictures in other planes; and the turn from the series' axes to the patient's, if any."""
    cosines = []
    for file in files:
        with file.reading() as dataset:
            cosines.append(
                np.resize(np.nan_to_num(np.r_[decimals(dataset, "ImageOrientationPatient"), np.zeros(6)]), 6)
            )
    usual = np.median(cosines, axis=0)
    stray = np.abs(np.subtract(cosines, usual)).max(axis=1) > 0.5
    kept = [
        file
        for file, other in zip(files, stray, strict=True)
        if not other or stray.sum() > max(3, len(files) / 10)
    ]
    if not 1e-4 < np.abs(np.abs(usual) - [1, 0, 0, 0, 1, 0]).max() <= np.sin(np.radians(MOST_TURN_DEG)):
        return kept, None
    right, down = usual.reshape(2, 3) * np.sign(usual[[0, 4], None])
    return kept, Rotation.from_matrix(np.column_stack([right, down, np.cross(right, down)])).as_matrix()


def _straightened(image: Image, turn: Floats) -> Image:
    """From the series' own axes onto the patient's. Slices stay where they are if the turn is within them."""
    own, spacing = image.grid, np.array(image.grid.spacing_mm)
    middle = np.mean(own.box_mm, axis=0)
    grid = replace(own, origin_mm=as_point(own.origin_mm + turn @ middle - middle))
    matrix, offset = turn.T * spacing / spacing[:, None], own.position(turn.T @ grid.origin_mm)
    hu = ndimage.affine_transform(image.hu, matrix[::-1, ::-1], offset[::-1], order=1, mode="nearest")
    return replace(image, hu=hu, grid=grid, slices_mm=image.slices_mm + grid.origin_mm[2] - own.origin_mm[2])


def _geometry(file: DicomFile, turn: Floats | None) -> tuple[float, ...]:
    with file.reading() as dataset:
        x, y, z = decimals(dataset, "ImagePositionPatient") @ (np.eye(3) if turn is None else turn)
        if not max(abs(x), abs(y), abs(z)) < 1e4 or not np.isfinite([x, y, z]).all():
            raise ValueError("its position is not a finite number under 10 m")
        return z, x, y, *axial_steps(file, turn), int(dataset.Columns), int(dataset.Rows)


def _position(file: DicomFile) -> Position | None:
    position = text(file.dataset, "PatientPosition").upper()
    if position and position not in get_args(Position):
        raise InputError(
            f"The CT's PatientPosition is {position!r}. "
            f"Beams can be aimed only for {', '.join(get_args(Position))}; "
            "decubitus is not supported."
        )
    return cast(Position, position) or None


def _ct_numbers(file: DicomFile) -> Integers:
    with file.reading() as dataset:
        if text(dataset, "RescaleType").upper() not in ("", "HU", "US"):
            raise InputError(f"{file.name!r} holds {text(dataset, 'RescaleType')!r} values, not CT numbers.")
        # A cone-beam's export may leave the slope empty. No intercept can be guessed.
        (slope, *_), (intercept,) = (
            np.r_[decimals(dataset, "RescaleSlope"), 1],
            decimals(dataset, "RescaleIntercept"),
        )
        if not np.isfinite([slope, intercept]).all() or not slope:
            raise ValueError("its rescale is not finite")
        stored = _stored(file, float(slope), float(intercept))
        hu = stored * np.float32(slope)
        np.rint(np.add(hu, np.float32(intercept), out=hu), out=hu)
        # Padding outside the field of view is far below air, and wraps to far above metal if unsigned.
        if isinstance(padding := dataset.get("PixelPaddingValue"), int):
            limit = dataset.get("PixelPaddingRangeLimit")
            ends = np.array([padding, limit if isinstance(limit, int) else padding]).astype(
                np.int16 if dataset.PixelRepresentation else np.uint16
            )
            if (np.abs(ends * slope + intercept) > 1000).all():
                hu[(stored >= ends.min()) & (stored <= ends.max())] = -1024
        return hu.clip(-1024, 32767, out=hu).astype(np.int16)


def _stored(file: DicomFile, slope: float, intercept: float) -> Integers:
    """SimpleITK carries the JPEG decoders that pydicom lacks. It rescales as it reads, which is undone."""
    if file.frame is not None and not get_decoder(file.dataset.file_meta.TransferSyntaxUID).is_available:
        raise InputError(
            f"{file.name!r} holds many frames in a compression that cannot be read. Export it uncompressed."
        )
    if file.frame is None and int(text(file.dataset, "NumberOfFrames") or 1) != 1:
        raise ValueError("it is not one frame")
    if get_decoder(file.dataset.file_meta.TransferSyntaxUID).is_available:
        return pixel_array(file.dataset, index=file.frame)
    return np.rint((_decoded_by_gdcm(file.source.content)[0] - intercept) / slope).astype(np.int32)


def _decoded_by_gdcm(content: bytes) -> Floats:
    import SimpleITK as sitk

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "slice.dcm")).write_bytes(content)
        return sitk.GetArrayFromImage(sitk.ReadImage(path, imageIO="GDCMImageIO")).astype(np.float32)
