"""A target in the beam's eye view, as the ellipse of its second moments. A day's start is morphed by it."""

import numpy as np

from reopt.arrays import Floats


def moments_of(points_mm: Floats) -> tuple[Floats, Floats]:
    return points_mm.mean(axis=0), np.cov(points_mm.T) + np.eye(3)


def projection(axes: Floats, centre_mm: Floats, spread_mm2: Floats) -> Floats:
    """For each view, as columns: the target's middle along X and Y, its width and height, and its shear."""
    (xx, xy), (_, yy) = (axes @ spread_mm2 @ axes.transpose(0, 2, 1)).transpose(1, 2, 0)
    return np.array([*(axes @ centre_mm).T, np.sqrt(xx - xy**2 / yy), np.sqrt(yy), xy / yy])[..., None]
