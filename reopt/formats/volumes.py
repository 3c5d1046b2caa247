"""Volumes as SimpleITK holds them, and so NRRD and NIfTI files."""

import gzip
import io
import tempfile
import zlib
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import MAX_VOXELS
from reopt.errors import InputError
from reopt.formats.sources import Source

# Only formats that are whole in one file: a header that names a data file could name any file.
_READERS = {".nii.gz": "NiftiImageIO", ".nii": "NiftiImageIO", ".nrrd": "NrrdImageIO"}


def to_itk(values: np.ndarray, grid: Grid) -> sitk.Image:
    """A last axis of three makes a vector image."""
    image = sitk.GetImageFromArray(values, isVector=values.ndim == 4)
    image.SetOrigin(grid.origin_mm)
    image.SetSpacing(grid.spacing_mm)
    return image


def volume_stem(name: str) -> str | None:
    """The file's name without folder and suffix, if it is a volume."""
    base = name.rpartition("/")[2]
    return next((base[: -len(suffix)] for suffix in _READERS if base.lower().endswith(suffix)), None)


def read_volume(source: Source) -> tuple[Grid, np.ndarray]:
    """Turned so that x, y and z rise along the patient's axes."""
    suffix = next(suffix for suffix in _READERS if source.name.lower().endswith(suffix))
    header = source.content[:65536].replace(b"\r", b"").partition(b"\n\n")[0].lower()
    if suffix == ".nrrd" and (b"\ndata file" in header or b"\ndatafile" in header):
        raise InputError(f"{source.name!r} keeps its data in another file. Save it as one .nrrd file.")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "volume" + suffix)).write_bytes(source.content)
        reader = sitk.ImageFileReader()
        reader.SetImageIO(_READERS[suffix])
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
            if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
                raise InputError(f"{source.name!r} is not a three-dimensional volume of single numbers.")
            if np.prod(reader.GetSize(), dtype=float) > MAX_VOXELS:
                raise InputError(f"{source.name!r} is past the limit of {MAX_VOXELS:,} voxels.")
            if suffix != ".nrrd":
                _require_whole_nifti(source, reader)
            image = sitk.DICOMOrient(reader.Execute(), "LPS")
        except RuntimeError:
            raise InputError(
                f"{source.name!r} is unreadable: it is damaged, or not what its suffix says."
            ) from None
    if not np.allclose(image.GetDirection(), np.eye(3).ravel(), atol=1e-3):
        raise InputError(f"{source.name!r} is tilted against the patient's axes, which is not supported.")
    values = sitk.GetArrayFromImage(image)
    if not np.isfinite(values).all():
        raise InputError(f"{source.name!r} holds values that are not numbers.")
    return Grid(image.GetOrigin(), image.GetSpacing(), values.shape), values


def _require_whole_nifti(source: Source, reader: sitk.ImageFileReader) -> None:
    """The NIfTI library fills the rest of a truncated file with zeros."""
    wanted = (
        int(float(reader.GetMetaData("vox_offset")))
        + int(np.prod(reader.GetSize())) * int(reader.GetMetaData("bitpix")) // 8
    )
    size = len(source.content)
    if source.content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(io.BytesIO(source.content)) as stream:
                size = stream.seek(wanted)
        except (EOFError, OSError, zlib.error):
            size = 0
    if size < wanted:
        raise InputError(f"{source.name!r} is truncated. Copy it again.")
