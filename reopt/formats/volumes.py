"""NIfTI and NRRD files. Opening one reads its header, and the voxels are read when they are needed."""

import gzip
import io
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from reopt.anatomy.grid import Grid, corners
from reopt.anatomy.image import MAX_VOXELS
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, review
from reopt.formats.dicom.ct import MOST_TURN_DEG
from reopt.formats.oblique import Oblique
from reopt.formats.sources import Source

# Only formats that are whole in one file: a header that names a data file could name any file.
_SUFFIXES = ".nii.gz", ".nii", ".nrrd"
_RAS_TO_LPS = np.diag([-1.0, -1, 1])
_NIFTI_UNITS_MM = {1: 1000.0, 3: 0.001}  # by their code; any other is the millimetre
_HEADER_BYTES = 1 << 20
SAME_GEOMETRY_MM = 0.5  # a qform is a rounded rotation, and cannot hold a slight skew


@dataclass(frozen=True)
class Volume:
    name: str
    size: tuple[int, ...]  # along its own three axes, and the number of layers
    affine_mm: Floats  # (3, 4): from a voxel's indices to the patient's coordinates
    read: Callable[[], np.ndarray]  # (k, j, i, layer)
    may_be_negative: bool
    fields: Mapping[str, str] = field(default_factory=dict)  # NRRD's own, or the texts of NIfTI's extensions
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        if np.prod(self.size, dtype=float) > MAX_VOXELS:
            raise InputError(f"{self.name!r} is past the limit of {MAX_VOXELS:,} voxels.")
        steps, origin = self.affine_mm[:, :3], self.affine_mm[:, 3]
        spacing = np.linalg.norm(steps, axis=0)
        sound = (np.abs(origin) < 1e4).all() and ((spacing >= 0.01) & (spacing <= 100)).all()
        if not sound or abs(np.linalg.det(steps / spacing)) < 0.1 or min(self.size) < 1:
            raise InputError(f"The header of {self.name!r} states a geometry that cannot be right.")

    def layers(self) -> np.ndarray:
        with _reading(self.name):
            values = np.moveaxis(self.read(), -1, 0)
            if not np.isfinite(values).all():
                raise InputError(f"{self.name!r} holds values that are not numbers.")
        return values

    def placed(self, values: np.ndarray) -> Oblique:
        return Oblique(values, self.affine_mm[:, 3], self.affine_mm[:, :3])

    def image(self) -> tuple[Grid, np.ndarray]:
        """With x, y and z rising along the patient's axes."""
        if self.size[3] != 1:
            raise InputError(f"{self.name!r} is not a three-dimensional volume of single numbers.")
        placed = self.placed(self.layers()[0])
        if placed.tilt_deg > MOST_TURN_DEG:
            raise InputError(
                f"{self.name!r} is tilted or skewed by {placed.tilt_deg:.1f}° against the patient's axes. "
                f"Up to {MOST_TURN_DEG:g}° is supported: resample it onto those axes."
            )
        return placed.as_image()


def to_itk(values: np.ndarray, grid: Grid) -> sitk.Image:
    """A last axis of three makes a vector image."""
    image = sitk.GetImageFromArray(values, isVector=values.ndim == 4)
    image.SetOrigin(grid.origin_mm)
    image.SetSpacing(grid.spacing_mm)
    return image


def volume_stem(name: str) -> str | None:
    """The file's name without folder and suffix, if it is a volume."""
    base = name.rpartition("/")[2]
    return next((base[: -len(suffix)] for suffix in _SUFFIXES if base.lower().endswith(suffix)), None)


def open_volume(source: Source) -> Volume:
    with _reading(source.name):
        return _nrrd(source) if source.name.lower().endswith(".nrrd") else _nifti(source)


def read_volume(source: Source) -> tuple[Grid, np.ndarray]:
    return open_volume(source).image()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """A damaged file can make the libraries raise nearly anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(
            f"{name!r} is unreadable: it is truncated, damaged, or not what its suffix says. Copy it again."
        ) from None


def _nrrd(source: Source) -> Volume:
    header = source.content[:_HEADER_BYTES].replace(b"\r", b"").partition(b"\n\n")[0]
    if b"\ndata file" in header.lower() or b"\ndatafile" in header.lower():
        raise InputError(f"{source.name!r} keeps its data in another file. Save it as one .nrrd file.")

    @contextmanager
    def opened(content: bytes) -> Iterator[sitk.ImageFileReader]:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "volume.nrrd")).write_bytes(content)
            reader = sitk.ImageFileReader()
            reader.SetImageIO("NrrdImageIO")
            reader.SetFileName(str(path))
            reader.ReadImageInformation()
            yield reader

    def read() -> np.ndarray:
        with opened(source.content) as reader:
            return sitk.GetArrayFromImage(reader.Execute()).reshape(*size[2::-1], -1)

    with opened(source.content[:_HEADER_BYTES]) as reader:
        if reader.GetDimension() != 3:
            raise InputError(f"{source.name!r} is not a three-dimensional volume.")
        size = *reader.GetSize(), reader.GetNumberOfComponents()
        steps_mm = np.reshape(reader.GetDirection(), (3, 3)) * reader.GetSpacing()
        pairs = (line.partition(":=") for line in header.decode(errors="replace").split("\n"))
        fields = {key: value for key, found, value in pairs if found}
        is_signed = "unsigned" not in sitk.GetPixelIDValueAsString(reader.GetPixelID())
        return Volume(source.name, size, np.c_[steps_mm, reader.GetOrigin()], read, is_signed, fields)


def _nifti(source: Source) -> Volume:
    """By nibabel: SimpleITK refuses a skew, picks a geometry in silence, and pads a truncated file."""
    import nibabel

    def stream() -> Any:
        plain = io.BytesIO(source.content)
        return gzip.open(plain) if source.content.startswith(b"\x1f\x8b") else plain

    start = stream().read(_HEADER_BYTES)
    kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    header: Any = kind.from_fileobj(io.BytesIO(start), check=False)
    shape = header.get_data_shape()
    if header["magic"].item()[:2] != b"n+" or header.get_data_dtype().kind not in "iuf":
        raise ValueError
    if len(shape) < 3:
        raise InputError(f"{source.name!r} is not a three-dimensional volume.")
    size = *shape[:3], int(np.prod(shape[3:], dtype=float))
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["vox_offset"] = max(header["vox_offset"], header.single_vox_offset)
    unit_mm = _NIFTI_UNITS_MM.get(int(header["xyzt_units"]) % 8, 1.0)
    forms = (form for form, _ in (header.get_sform(coded=True), header.get_qform(coded=True)))
    stated = [unit_mm * _RAS_TO_LPS @ form[:3] for form in forms if form is not None]
    affine_mm = stated[0] if stated else np.c_[unit_mm * np.diag(header.get_zooms()[:3]), np.zeros(3)]

    def read() -> np.ndarray:
        values = nibabel.arrayproxy.ArrayProxy(stream(), header, mmap=False)
        return np.asarray(values).reshape(size, order="F").transpose(2, 1, 0, 3)

    texts = (each.content.decode(errors="replace") for each in header.extensions)
    fields = {f"extension {n}": text for n, text in enumerate(texts)}
    is_signed = header.get_data_dtype().kind != "u" or bool(header["scl_inter"] < 0)
    doubts = tuple(_disagreement(source.name, size, stated))
    return Volume(source.name, size, affine_mm, read, is_signed, fields, doubts)


def _disagreement(name: str, size: tuple[int, ...], affines_mm: list[Floats]) -> Iterator[Finding]:
    if len(affines_mm) == 2:
        ends = np.c_[corners(np.zeros(3), np.array(size[:3]) - 1.0), np.ones(8)]
        apart_mm = np.linalg.norm(ends @ (affines_mm[0] - affines_mm[1]).T, axis=1).max()
        if not apart_mm <= SAME_GEOMETRY_MM:
            yield review(
                "input",
                f"The header of {name!r} holds two geometries, which lie up to {apart_mm:.1f} mm apart. "
                "Its sform is used, and other programs may use its qform. Check where it lies.",
            )
