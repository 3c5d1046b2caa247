"""A DICOM segmentation: binary, fractional or a label map.

Read with pydicom alone, since highdicom refuses the many that lack a required attribute which we do not need.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from reopt.anatomy.image import MAX_VOXELS
from reopt.anatomy.structure import ON_SLICE_MM, by_plane, trace
from reopt.arrays import Floats, Mask
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.packed import decimals
from reopt.formats.drawing import Drawing, distinct
from reopt.formats.masks import oblique_outlines
from reopt.formats.oblique import Oblique

_IMPLIED = {"PhotometricInterpretation": "MONOCHROME2", "SamplesPerPixel": 1, "PixelRepresentation": 0}


@dataclass(frozen=True)
class Slices:
    """Of an image. They stand in for the orientation and spacing that a segmentation on it leaves out."""

    shape: tuple[int, ...]  # rows and columns
    steps_mm: Floats  # (3, 2): from column to column, and from row to row
    corner_mm: Floats  # (x, y) of the first pixel

    @classmethod
    def of(cls, image: DicomFile) -> "Slices":
        with image.reading() as dataset:
            steps_mm = _steps_mm(
                decimals(dataset, "ImageOrientationPatient"), decimals(dataset, "PixelSpacing")
            )
            return cls(
                (dataset.Rows, dataset.Columns), steps_mm, decimals(dataset, "ImagePositionPatient")[:2]
            )


def read_seg(file: DicomFile, images: Sequence[Slices] = ()) -> Drawing:
    with file.reading() as dataset:
        for keyword, value in _IMPLIED.items():
            dataset.setdefault(keyword, value)
        is_label_map = text(dataset, "SegmentationType") == "LABELMAP"
        segments = {int(each.SegmentNumber): each for each in dataset.SegmentSequence}
        if len(segments) < len(dataset.SegmentSequence):
            raise ValueError("two segments have the same number")
        names = distinct({n: _name(each) for n, each in segments.items() if n or not is_label_map})
        count = len(dataset.PerFrameFunctionalGroupsSequence)
        if count != int(dataset.get("NumberOfFrames") or 1):
            raise ValueError("it describes another number of frames than it has")
        frames: dict[int, list[int]] = {n: [] for n in names}
        for frame in range(count):
            _require_size(file, count if is_label_map else 1)
            owners = (
                np.unique(pixel_array(dataset, index=frame)).tolist()
                if is_label_map
                else [int(_group(dataset, frame, "SegmentIdentification").ReferencedSegmentNumber)]
            )
            for number in names.keys() & owners:
                frames[number].append(frame)
        series = dataset.get("ReferencedSeriesSequence") or [Dataset()]
        return Drawing(
            contours={names[n]: partial(_outlines, file, n, frames[n], images) for n in names if frames[n]},
            empty=tuple(names[n] for n in names if not frames[n]),
            frames=dict.fromkeys(names.values(), text(dataset, "FrameOfReferenceUID")),
            patient_id=text(dataset, "PatientID"),
            series_uid=text(series[0], "SeriesInstanceUID"),
        )


def _name(segment: Dataset) -> str:
    kinds = segment.get("SegmentedPropertyTypeCodeSequence") or [Dataset()]
    return (
        text(segment, "SegmentLabel") or text(segment, "SegmentDescription") or text(kinds[0], "CodeMeaning")
    )


def _group(dataset: Dataset, frame: int, name: str) -> Dataset:
    """The frame's own functional group, or else the shared one."""
    groups = (
        dataset.PerFrameFunctionalGroupsSequence[frame],
        *dataset.get("SharedFunctionalGroupsSequence", ()),
    )
    return next((found[0] for each in groups if (found := each.get(f"{name}Sequence"))), Dataset())


def _steps_mm(cosines: Floats, spacing_mm: Floats) -> Floats:
    if not ((spacing_mm >= 0.01) & (spacing_mm <= 100)).all():
        raise ValueError("its pixel spacing cannot be right")
    return cosines.reshape(2, 3).T * spacing_mm[::-1]


def _require_size(file: DicomFile, frames: float) -> None:
    if not frames * file.dataset.Rows * file.dataset.Columns <= MAX_VOXELS:
        raise InputError(f"A segment of {file.name!r} is past the limit of {MAX_VOXELS:,} voxels.")


def _outlines(file: DicomFile, number: int, frames: Sequence[int], images: Sequence[Slices]) -> list[Floats]:
    with file.reading() as dataset:
        _require_size(file, len(frames))
        places_mm = np.array(
            [decimals(_group(dataset, n, "PlanePosition"), "ImagePositionPatient").reshape(3) for n in frames]
        )
        steps = np.array([_frame_steps_mm(file, n, places_mm[0], images) for n in frames])
        if np.ptp(steps, axis=0).max() > 1e-3:
            raise ValueError("its frames differ in orientation or spacing")
        planes = [_inside(dataset, n, number) for n in frames]
        if np.abs(steps[0, 2]) @ planes[0].shape[::-1] > ON_SLICE_MM:
            thickness_mm = decimals(_group(dataset, frames[0], "PixelMeasures"), "SpacingBetweenSlices")
            return oblique_outlines(_stacked(file, planes, places_mm, steps[0], thickness_mm))
        if len(by_plane(places_mm[:, 2])) < len(frames):
            raise ValueError("a segment has two frames in one plane")
        return [
            np.c_[place_mm[:2] + outline @ steps[0, :2].T, np.full(len(outline), place_mm[2])]
            for plane, place_mm in zip(planes, places_mm, strict=True)
            for outline in _in_pixels(plane)
        ]


def _frame_steps_mm(file: DicomFile, frame: int, place_mm: Floats, images: Sequence[Slices]) -> Floats:
    dataset = file.dataset
    cosines = decimals(_group(dataset, frame, "PlaneOrientation"), "ImageOrientationPatient")
    spacing_mm = decimals(_group(dataset, frame, "PixelMeasures"), "PixelSpacing")
    if len(cosines) and len(spacing_mm):
        return _steps_mm(cosines, spacing_mm)
    for image in images:
        if image.shape == (dataset.Rows, dataset.Columns) and np.allclose(
            image.corner_mm, place_mm[:2], 0, 0.1
        ):
            return image.steps_mm
    raise InputError(
        f"The segmentation {file.name!r} states no orientation or pixel spacing, and does not have "
        "the pixels of an image that came with it. Send that image too."
    )


def _inside(dataset: Dataset, frame: int, number: int) -> Mask:
    pixels, kind = pixel_array(dataset, index=frame), text(dataset, "SegmentationType")
    if kind == "LABELMAP":
        return pixels == number
    return pixels > (int(dataset.get("MaximumFractionalValue") or 255) / 2 if kind == "FRACTIONAL" else 0)


def _in_pixels(inside: Mask) -> list[Floats]:
    level = np.pad(np.where(inside, np.int8(-1), np.int8(1)), 1, constant_values=1)
    rows, columns = (np.arange(size) - 1.0 for size in level.shape)
    traced = trace(level[None], columns, rows, np.arange(2.0))
    return [outline[:, :2] for outline in traced.contours()]


def _stacked(
    file: DicomFile, planes: Sequence[Mask], places_mm: Floats, steps_mm: Floats, stated_mm: Floats
) -> Oblique:
    """Frames that are not axial, as a volume. Empty ones are usually left out of the file."""
    normal = np.cross(*steps_mm.T)
    heights = places_mm @ normal / np.linalg.norm(normal)
    (first, *_, last), gaps = np.r_[heights.argmin(), heights.argmax()], np.diff(np.sort(heights))
    step = float(np.min([*gaps[gaps > 0.05], *np.abs(stated_mm[stated_mm != 0])]))
    layers = np.rint((heights - heights[first]) / step).astype(int)
    across_mm = (
        (places_mm[last] - places_mm[first]) / layers[last]
        if layers[last]
        else step * normal / np.linalg.norm(normal)
    )
    if np.abs(places_mm[first] + layers[:, None] * across_mm - places_mm).max() > ON_SLICE_MM:
        raise ValueError("its frames are neither axial nor evenly spaced")
    _require_size(file, layers[last] + 1)
    values = np.zeros((layers[last] + 1, *planes[0].shape), bool)
    np.logical_or.at(values, layers, np.array(planes))
    return Oblique(values, places_mm[first], np.c_[steps_mm, across_mm])
