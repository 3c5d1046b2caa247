"""An image and its structures as NIfTI or NRRD volumes: one file each, named after the structure."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import trace
from reopt.arrays import Floats, Mask
from reopt.errors import InputError
from reopt.findings import note
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.drawing import Drawing
from reopt.formats.sources import Source
from reopt.formats.volumes import read_volume, volume_stem

IMAGE_NAMES = ("ct", "image", "cbct")


def images_among(sources: Sequence[Source]) -> list[Source]:
    volumes = [source for source in sources if volume_stem(source.name)]
    return [source for source in volumes if (volume_stem(source.name) or "").lower() in IMAGE_NAMES] or [
        source for source in volumes if "dose" not in source.name.lower()
    ]


def masks_among(sources: Sequence[Source]) -> list[Source]:
    return [
        s for s in sources if (stem := volume_stem(s.name)) and stem.lower() not in (*IMAGE_NAMES, "dose")
    ]


def read_image(source: Source) -> Scan:
    grid, values = read_volume(source)
    if values.min() > -500 or len(values) < 3:
        raise InputError(
            f"{source.name!r} holds no CT numbers: nothing in it is as low as air. MR cannot be used."
        )
    hu = (
        np.rint(values).clip(-1024, 32767).astype(np.int16)
        if values.dtype != np.int16
        else values.clip(-1024)
    )
    assumed = note(
        "input", f"{source.name!r} names no patient and no position. Head first supine is assumed."
    )
    return Scan(Image(hu, grid, grid.axes_mm[2]), Origin(), (assumed,), anonymous=True)


def read_masks(sources: Sequence[Source]) -> Drawing:
    names = [(volume_stem(source.name) or "").removeprefix("mask_") for source in sources]
    if len(set(names)) < len(names):
        raise InputError("Two masks have the same name. Send one set of masks.")
    return Drawing({name: partial(_outlines, source) for name, source in zip(names, sources, strict=True)})


def _outlines(source: Source) -> list[Floats]:
    grid, values = read_volume(source)
    inside = values > 0
    if len(values) < 2 or len(np.unique(values[inside])) > 1:
        raise InputError(f"{source.name!r} is not a mask of one structure. Give each structure its own file.")
    return outlines(inside, grid)


def outlines(inside: Mask, grid: Grid) -> list[Floats]:
    return trace(np.where(inside, np.int8(-1), np.int8(1)), *grid.axes_mm).contours()
