"""The connected components of a structure."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import ndimage

from reopt.anatomy.structure import Structure
from reopt.arrays import Floats

PIXEL_MM, MOST_PIXELS = 0.5, 200  # across


@dataclass(frozen=True, eq=False)
class Piece:
    contours: list[Floats]
    centroid_mm: Floats
    volume_cc: float

    @property
    def corners_mm(self) -> Floats:
        return np.vstack(self.contours)

    @property
    def radius_mm(self) -> float:
        """Of a ball of its volume."""
        return float(np.cbrt(750 * self.volume_cc / np.pi))


def pieces(structure: Structure) -> list[Piece]:
    """The largest first. An outline's corners count as inside, so none is too small to be found."""
    low, high = structure.box_mm
    pixel_mm = max(PIXEL_MM, float(np.max(high[:2] - low[:2])) / MOST_PIXELS)
    x, y = (np.arange(low[axis], high[axis] + pixel_mm, pixel_mm) for axis in (0, 1))
    z, contours = structure.planes_mm, structure.contours()
    corners_mm = np.vstack(contours)
    column, row = np.rint((corners_mm[:, :2] - low[:2]) / pixel_mm).astype(int).T
    at_corners = z.searchsorted(corners_mm[:, 2]), row, column
    inside = structure.sections(x, y, z)
    inside[at_corners] = True
    labels, count = ndimage.label(inside, np.ones((3, 3, 3)))
    if count == 1:
        return [Piece(contours, structure.centroid_mm, structure.volume_cc)]
    k, j, i = np.nonzero(labels)
    label, cc = labels[k, j, i] - 1, np.diff(structure.edges_mm)[k] * pixel_mm**2 / 1000
    volumes_cc = np.bincount(label, cc)
    centroids_mm = np.column_stack([np.bincount(label, cc * mm) / volumes_cc for mm in (x[i], y[j], z[k])])
    # The tip of an outline that is narrower than a pixel may fall apart, so an outline goes with most of it.
    sizes = [len(each) for each in contours]
    owners = [np.bincount(each).argmax() for each in np.split(labels[at_corners] - 1, np.cumsum(sizes)[:-1])]
    found = (
        Piece(list(compress(contours, np.equal(owners, n))), centroids_mm[n], float(volumes_cc[n]))
        for n in np.unique(owners)
    )
    return sorted(found, key=lambda piece: -piece.volume_cc)
