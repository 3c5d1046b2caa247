"""A CT image, and the outline of the patient in it."""

import hashlib
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.outlines import simplified
from reopt.anatomy.structure import Structure, trace
from reopt.arrays import Floats, Mask
from reopt.errors import InputError

Position = Literal["HFS", "FFS", "HFP", "FFP"]  # head or feet first, supine or prone

MAX_VOXELS = 200_000_000
AIR_HU = -1000
SKIN_HU = -450  # half way from air to fat

SKIN_TOLERANCE_MM = 0.35
IN_PLANE = np.zeros((3, 3, 3), bool)
IN_PLANE[1] = ndimage.generate_binary_structure(2, 1)


@dataclass(frozen=True)
class Assigned:
    """A structure whose density is stated, or that counts though it is outside the body."""

    name: str
    structure: Structure
    density: float | None  # of electrons, relative to water; None leaves it to the CT numbers
    kind: Literal["tissue", "bolus", "couch"] = "tissue"

    def __str__(self) -> str:
        return f"{self.name!r} " + ("as in the CT" if self.density is None else f"{self.density:g}")


@dataclass(frozen=True)
class Image:
    hu: NDArray[np.int16]
    grid: Grid
    slices_mm: Floats  # where the scanner's slices lie; the grid's own, unless they were uneven
    position: Position = "HFS"
    assigned: tuple[Assigned, ...] = ()

    @property
    def boli(self) -> tuple[Assigned, ...]:
        return tuple(each for each in self.assigned if each.kind == "bolus")

    @property
    def digest(self) -> str:
        """Of a sixteenth of its pixels and where it lies: the same under any UIDs. It is stored."""
        place = np.rint(10 * np.r_[self.grid.origin_mm, self.grid.shape]).astype("<i8")
        return hashlib.sha256(place.tobytes() + self.hu[:, ::4, ::4].astype("<i2").tobytes()).hexdigest()

    def thinned(self, pixel_mm: float) -> "Image":
        """Every few pixels, so that they lie about this far apart. Nothing is averaged."""
        dx, dy, dz = self.grid.spacing_mm
        step_x, step_y = (max(1, round(pixel_mm / mm)) for mm in (dx, dy))
        hu = np.ascontiguousarray(self.hu[:, ::step_y, ::step_x])
        return replace(self, hu=hu, grid=Grid(self.grid.origin_mm, (step_x * dx, step_y * dy, dz), hu.shape))


def filled(mask: Mask) -> Mask:
    """With the holes of each slice filled."""
    outside, _ = ndimage.label(np.pad(~mask, ((0, 0), (1, 1), (1, 1)), constant_values=True), IN_PLANE)
    return (outside != outside[:, :1, :1])[:, 1:-1, 1:-1]


def largest_part(mask: Mask) -> Mask:
    labels, count = ndimage.label(mask)
    return mask if count < 2 else labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def outline_body(image: Image) -> Structure:
    """The skin: the largest piece of tissue, with its cavities filled and the couch cut away."""
    image = image.thinned(2.0)
    x, y, z = image.grid.axes_mm
    hu = image.hu[np.abs(z[None] - image.slices_mm[:, None]).argmin(axis=1)]
    # An opening removes couch tops, which are thin shells that touch the patient.
    tissue = _with_neighbours(_with_neighbours(hu > SKIN_HU, np.logical_and), np.logical_or)
    if not tissue.any():
        raise InputError("The image is blank: it holds no tissue. Send the patient's CT series.")
    rows, columns = (np.flatnonzero(tissue.any(axis=axes))[[0, -1]] for axes in ((0, 2), (0, 1)))
    box = slice(None), *(slice(max(first - 1, 0), last + 2) for first, last in (rows, columns))
    inside, above = filled(largest_part(tissue[box])), hu[box] - np.float32(SKIN_HU)
    # Next to the mask's edge the CT numbers place the skin between pixels.
    level = np.where(inside, -np.maximum(above, 50), np.maximum(-above, 50))
    return simplified(trace(level, x[box[2]], y[box[1]], image.slices_mm), SKIN_TOLERANCE_MM)


def _with_neighbours(mask: Mask, combine: np.ufunc) -> Mask:
    """An erosion or dilation by 3 x 3 pixels, which scipy's general ones take ten times as long for."""
    padded = np.pad(mask, ((0, 0), (1, 1), (1, 1)))
    rows = combine(combine(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return combine(combine(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])
