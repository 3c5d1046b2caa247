"""A CT image, and the outline of the patient in it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure, trace
from reopt.arrays import Floats, Mask
from reopt.errors import InputError

Position = Literal["HFS", "FFS", "HFP", "FFP"]  # head or feet first, supine or prone

MAX_VOXELS = 200_000_000
AIR_HU = -1000
SKIN_HU = -450  # half way from air to fat


@dataclass(frozen=True)
class Image:
    hu: NDArray[np.int16]
    grid: Grid
    slices_mm: Floats  # where the scanner's slices lie; the grid's own, unless they were uneven
    position: Position = "HFS"


def largest_part(mask: Mask) -> Mask:
    labels, count = ndimage.label(mask)
    return mask if count < 2 else labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def outline_body(image: Image) -> Structure:
    """The skin: the largest piece of tissue, with its cavities filled and the couch cut away."""
    step = max(1, round(2.0 / image.grid.spacing_mm[0]))
    x, y, z = image.grid.axes_mm
    nearest = np.abs(z[None] - image.slices_mm[:, None]).argmin(axis=1)
    hu = image.hu[nearest, ::step, ::step]
    # An opening removes couch tops, which are thin shells that touch the patient.
    in_plane = np.ones((1, 3, 3), bool)
    tissue = largest_part(ndimage.binary_opening(hu > SKIN_HU, in_plane))
    if not tissue.any():
        raise InputError("The image is blank: it holds no tissue. Send the patient's CT series.")
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in tissue])
    # Next to the mask's edge the CT numbers place the skin between pixels.
    level = np.where(filled, -np.maximum(hu - SKIN_HU, 50), np.maximum(SKIN_HU - hu, 50))
    return trace(level.astype(np.float32), x[::step], y[::step], image.slices_mm)
