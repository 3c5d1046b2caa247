"""An image and its structures as NIfTI or NRRD volumes: masks named after their structure, or label maps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import trace
from reopt.arrays import Floats, Mask
from reopt.errors import InputError
from reopt.findings import note
from reopt.formats.dicom.catalog import listed
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.drawing import MAX_STRUCTURES, Drawing, distinct
from reopt.formats.labels import Label, labels_in_header, labels_in_table
from reopt.formats.oblique import Oblique
from reopt.formats.sources import Source
from reopt.formats.volumes import Volume, open_volume, volume_stem

IMAGE_NAMES = ("ct", "image", "cbct")
AIR_BELOW_HU = -500


def images_among(sources: Sequence[Source]) -> list[Source]:
    """By their names, or else as those that hold CT numbers."""
    volumes = [source for source in sources if volume_stem(source.name)]
    if named := [source for source in volumes if (volume_stem(source.name) or "").lower() in IMAGE_NAMES]:
        return named
    others = [each for each in volumes if "dose" not in each.name.lower() and not _is_segmentation(each)]
    return others if len(others) < 2 else list(filter(_may_be_ct, others)) or others


def masks_among(sources: Sequence[Source]) -> list[Source]:
    return [
        s for s in sources if (stem := volume_stem(s.name)) and stem.lower() not in (*IMAGE_NAMES, "dose")
    ]


def read_image(source: Source) -> Scan:
    volume = open_volume(source)
    grid, values = volume.image()
    if values.min() > AIR_BELOW_HU or len(values) < 3:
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
    return Scan(Image(hu, grid, grid.axes_mm[2]), Origin(), (assumed, *volume.findings), anonymous=True)


def read_masks(sources: Sequence[Source], beside: Sequence[Source] = ()) -> dict[str, Drawing]:
    """By file. A table `beside` them names the labels of the map with its name, or of the only map."""
    tables = {each.name: labels for each in beside if (labels := labels_in_table(each))}
    drawings = {}
    for source in sources:
        stem = volume_stem(source.name) or ""
        own = [name for name in tables if name.rpartition("/")[2].lower().startswith(stem.lower() + ".")]
        is_alone = len(sources) == 1
        meant = {name: tables[name] for name in own or (tables if is_alone else ())}
        try:
            drawings[source.name] = _drawing(open_volume(source), meant, is_alone, bool(own))
        except InputError as error:
            if is_alone or own or _is_segmentation(source):
                raise
            # Only a mask that is used has to be sound.
            drawings[source.name] = Drawing({_structure_name(source.name): partial(_refuse, error)})
    return drawings


def outlines(inside: Mask, grid: Grid) -> list[Floats]:
    return trace(np.where(inside, np.int8(-1), np.int8(1)), *grid.axes_mm).contours()


def oblique_outlines(mask: Oblique) -> list[Floats]:
    """Cut to what it holds first. An empty rim then keeps the outer voxels whole, also of a cropped mask."""
    if not mask.values.any():
        return []
    used = [np.flatnonzero(mask.values.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1))]
    values = np.pad(mask.values[tuple(slice(each[0], each[-1] + 1) for each in used)], 1)
    corner_mm = mask.origin_mm + mask.steps_mm @ [each[0] - 1 for each in used[::-1]]
    grid, shares = Oblique(values.view(np.uint8), corner_mm, mask.steps_mm).as_mask()
    return trace(np.float32(0.5) - shares, *grid.axes_mm).contours()


def _may_be_ct(source: Source) -> bool:
    try:
        return (volume := open_volume(source)).may_be_negative and volume.layers().min() <= AIR_BELOW_HU
    except InputError:  # it is not passed over in favour of another
        return True


def _is_segmentation(source: Source) -> bool:
    return source.name.lower().endswith(".seg.nrrd")


def _structure_name(file_name: str) -> str:
    return (volume_stem(file_name) or "").removeprefix("mask_").removesuffix(".seg").removesuffix("-label")


def _drawing(volume: Volume, tables: dict[str, list[Label]], is_alone: bool, has_table: bool) -> Drawing:
    """Of many masks, none is read until it is needed."""
    try:
        labels = labels_in_header(volume.fields)
    except ValueError:
        raise InputError(f"The header of {volume.name!r} gives a segment no whole label or layer.") from None
    drawing = Drawing({_structure_name(volume.name): partial(_only_structure, volume)})
    if labels or is_alone or has_table:
        layers = volume.layers()
        present = [set(np.unique(layer[layer > 0]).tolist()) for layer in layers[:MAX_STRUCTURES]]
        if not labels and (has_table or len(present[0]) > 1):
            labels = _from_tables(volume, tables, present[0])
        drawing = _label_map(volume, labels, layers, present) if labels else drawing
    return replace(drawing, doubts=dict.fromkeys(drawing.contours, volume.findings))


def _from_tables(volume: Volume, tables: dict[str, list[Label]], values: set[float]) -> list[Label]:
    """A value that no table names can still be chosen for a role, by its number."""
    if len(values) > MAX_STRUCTURES or any(value % 1 for value in values) or volume.size[3] > 1:
        raise InputError(f"{volume.name!r} is neither a mask nor a map of whole-numbered labels.")
    if len({frozenset(each) for each in tables.values()}) > 1:
        raise InputError(f"{listed(list(tables))} name the labels of {volume.name!r} differently. Send one.")
    named = next(iter(tables.values()), [])
    unnamed = sorted(values - {label.value for label in named})
    return [*named, *(Label(f"label {value:.0f}", int(value)) for value in unnamed)]


def _label_map(volume: Volume, labels: list[Label], layers: np.ndarray, present: list[set[float]]) -> Drawing:
    def traced(label: Label) -> list[Floats]:
        layer = layers[label.layer]
        return oblique_outlines(volume.placed(layer > 0 if label.value is None else layer == label.value))

    if not all(0 <= label.layer < len(present) for label in labels):
        raise InputError(f"The header of {volume.name!r} names a layer that the file does not have.")
    named = dict(
        zip(distinct(dict(enumerate((each.name for each in labels), 1))).values(), labels, strict=True)
    )
    drawn = {
        name: partial(traced, label)
        for name, label in named.items()
        if (present[label.layer] if label.value is None else label.value in present[label.layer])
    }
    return Drawing(drawn, tuple(name for name in named if name not in drawn))


def _only_structure(volume: Volume) -> list[Floats]:
    layers = volume.layers()
    inside = layers[0] > 0
    if len(layers) > 1 or len(np.unique(layers[0][inside])) > 1:
        raise InputError(
            f"{volume.name!r} is not a mask of one structure. If it is a label map, choose it with "
            "`structure_set`, or send a table of its labels under the same name."
        )
    return oblique_outlines(volume.placed(inside))


def _refuse(error: InputError) -> list[Floats]:
    raise error
