"""A patient as the user brings them: files or arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import MAX_VOXELS, Image, Position
from reopt.anatomy.roles import lenient
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.dose.imported import Imported
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog, listed
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.drawing import Drawing
from reopt.formats.intake import catalog_of, find_drawing, find_scan, no_image
from reopt.formats.masks import images_among, outlines
from reopt.formats.sources import Source, read_sources
from reopt.formats.workspace import read_workspace, workspaces_among
from reopt.heartbeat import watched
from reopt.stopwatch import Stopwatch

Files = str | PathLike[str] | Sequence[Source]  # a folder, a zip or a file; or named bytes


@dataclass(frozen=True, repr=False)
class Anatomy:
    """An image and whatever was drawn on it. The protocol decides later which roles are needed."""

    scan: Scan
    drawing: Drawing
    roles: Mapping[str, str] = field(default_factory=dict)  # the structures that the user named
    catalog: Catalog = field(default_factory=Catalog)  # may hold a plan to take over, and its machine
    imported: Imported | None = None

    @classmethod
    def from_arrays(
        cls,
        hu: ArrayLike,
        masks: Mapping[str, ArrayLike],
        spacing_mm: Point,
        origin_mm: Point = (0, 0, 0),
        position: Position = "HFS",
    ) -> "Anatomy":
        """CT numbers and a mask for each role, as (z, y, x) arrays rising to head, back and left.

        `spacing_mm`, and the first voxel's centre `origin_mm`, are (x, y, z).
        """
        numbers, arrays = np.asarray(hu), {role: np.asarray(mask) for role, mask in masks.items()}
        _require_ct(numbers, np.asarray(spacing_mm, float), np.asarray(origin_mm, float), position)
        for role, mask in arrays.items():
            if mask.shape != numbers.shape:
                raise InputError(
                    f"The mask {role!r} has the shape {mask.shape}, and the image {numbers.shape}."
                )
            if mask.dtype != bool and not (
                mask.dtype.kind in "iuf" and np.isin(mask, (0, max(mask.max(), 1))).all()
            ):
                raise InputError(f"The mask {role!r} is not that of one structure: give it as booleans.")
        grid = Grid(origin_mm, spacing_mm, (len(numbers), numbers.shape[1], numbers.shape[2]))
        image = Image(
            np.rint(numbers.clip(max(-1024, numbers.min()), min(32767, numbers.max()))).astype(np.int16),
            grid,
            grid.axes_mm[2],
            position,
        )
        drawn = {role: partial(outlines, mask > 0, grid) for role, mask in arrays.items() if mask.any()}
        empty = tuple(role for role in arrays if role not in drawn)
        return cls(Scan(image, Origin(), anonymous=True), Drawing(drawn, empty))

    @property
    def image(self) -> Image:
        return self.scan.image

    @cached_property
    def structures(self) -> Structures:
        """By role, as far as the names settle it."""
        return self.drawing.structures(lenient(self.drawing.contours, self.roles), self.image.slices_mm)

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.image.grid.shape[::-1]))
        return f"Anatomy({size} voxels; structures {listed(list(self.drawing.contours), 30)})"


def read(
    files: Files,
    roles: Mapping[str, str] | None = None,
    *,
    series: str = "",
    structure_set: str = "",
    watch: Stopwatch | None = None,
) -> Anatomy:
    """A CT with its structures, as DICOM or as volumes, or a workspace with a dose matrix.

    `roles` names the structure for a role wherever the usual spellings do not settle it.
    """
    with watched(watch) as watch, watch.stage("read"):
        anatomy = anatomy_in(catalog_of(as_sources(files)), roles or {}, series, structure_set)
        anatomy.drawing.match(list(anatomy.roles), anatomy.roles, body=False)  # a mistyped name fails here
        return anatomy


def read_image(files: Files, *, series: str = "", watch: Stopwatch | None = None) -> Scan:
    """Today's CT or cone-beam CT, with any registration objects beside it."""
    with watched(watch) as watch, watch.stage("read"):
        catalog = catalog_of(as_sources(files))
        scan = _marked(find_scan(catalog, series), map(read_rtstruct, catalog.of_kind("RTSTRUCT")))
        return replace(scan, registrations=tuple(catalog.of_kind("REG")))


def as_sources(files: Files) -> Sequence[Source]:
    return read_sources(Path(files)) if isinstance(files, str | PathLike) else files


def anatomy_in(
    catalog: Catalog, roles: Mapping[str, str], series: str = "", structure_set: str = ""
) -> Anatomy:
    if not catalog.series() and (workspaces := workspaces_among(catalog.others)):
        if len(workspaces) > 1:
            raise InputError(
                f"There are several workspaces: {listed([each.name for each in workspaces])}. Give one."
            )
        found = read_workspace(workspaces[0])
        return Anatomy(
            Scan(found.image, Origin(), anonymous=True), found.drawing, roles, catalog, found.imported
        )
    if not catalog.series():
        if not (images := images_among(catalog.others)):
            raise no_image(catalog)
        series = series or (images[0].name if len(images) == 1 else "")
    drawing = find_drawing(catalog, structure_set, series)
    scan = find_scan(catalog, series, drawing.series_uid)
    if not scan.anonymous:
        scan.origin.require_patient("The structure set", drawing.patient_id)
    return Anatomy(_marked(scan, [drawing]), drawing, roles, catalog)


def _marked(scan: Scan, drawings: Iterable[Drawing]) -> Scan:
    own = (each for each in drawings if each.is_drawn_on(scan.origin.frame_uid, scan.origin.series_uid))
    return replace(scan, isocenters_mm=tuple(mark for each in own for mark in each.isocenters_mm))


def _require_ct(hu: np.ndarray, spacing_mm: np.ndarray, origin_mm: np.ndarray, position: str) -> None:
    if hu.ndim != 3 or min(hu.shape) < 3 or hu.size > MAX_VOXELS or hu.dtype.kind not in "iuf":
        raise InputError(
            f"`hu` must be a (z, y, x) array of numbers, 3 or more each way and {MAX_VOXELS:,} at most, "
            f"not {hu.dtype} of shape {hu.shape}."
        )
    if not np.isfinite(hu).all() or hu.min() > -500:
        raise InputError("`hu` must hold finite CT numbers, in which air is -1000 and water 0.")
    if spacing_mm.shape != (3,) or not ((spacing_mm >= 0.05) & (spacing_mm <= 50)).all():
        raise InputError(f"`spacing_mm` must be (x, y, z), each from 0.05 to 50, not {spacing_mm.tolist()}.")
    if origin_mm.shape != (3,) or not (np.abs(origin_mm) < 1e4).all():
        raise InputError(f"`origin_mm` must be (x, y, z), each under 10 m, not {origin_mm.tolist()}.")
    if position not in get_args(Position):
        raise InputError(f"`position` must be one of {', '.join(get_args(Position))}, not {position!r}.")
