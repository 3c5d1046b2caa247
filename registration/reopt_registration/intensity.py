"""Making two images comparable. Demons takes every difference in intensity for motion."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from reopt.anatomy.image import SKIN_HU
from reopt.arrays import Floats, Mask

GAS_HU, STOOL_HU = -300, 25
WINDOW_HU = (-200, 300)  # bone beyond this would outweigh the soft tissue that we are after


def tissue_in_view(hu: Floats) -> Mask:
    """Inside the skin and the field of view, clear of both."""
    outside, _ = ndimage.label(
        np.pad(hu < SKIN_HU, ((0, 0), (1, 1), (1, 1)), constant_values=True), _IN_PLANE
    )
    inside = (outside != outside[:, :1, :1])[:, 1:-1, 1:-1]
    return ndimage.minimum_filter(inside, 3, mode="nearest")


def without_gas(hu: Floats, seen: Mask) -> tuple[Floats, Mask]:
    """Gas comes and goes, so it is painted over, with its blurred rim. Returns where."""
    gas = ndimage.maximum_filter(seen & (hu < GAS_HU), 3) & (hu < STOOL_HU)
    return np.where(gas, np.float32(STOOL_HU), hu), gas


def shading(today: Floats, planning: Floats, usable: Mask) -> tuple[float, Floats]:
    """A gain and an offset field with today = gain planning + offset, by robust least squares.

    The offset is a polynomial, too smooth to explain away an organ that has moved.
    """
    z, y, x = np.meshgrid(
        *(np.linspace(-1, 1, n, dtype=np.float32) for n in today.shape), indexing="ij", sparse=True
    )
    powers = [np.bincount(axes, minlength=4)[:3] for axes in combinations_with_replacement(range(4), 4)]
    smooth_today, smooth_planning = (ndimage.uniform_filter(image, 3) for image in (today, planning))
    picked = np.flatnonzero(ndimage.minimum_filter(usable, 3))
    picked = picked[:: 1 + len(picked) // 8000]
    if len(picked) < 10 * len(powers):
        return 1.0, np.zeros_like(today)
    k, j, i = np.unravel_index(picked, today.shape)
    columns = [z[k, 0, 0] ** a * y[0, j, 0] ** b * x[0, 0, i] ** c for a, b, c in powers]
    # Noise in the planning image would pull a fitted gain down, so the gain is a ratio of spreads.
    basis, wanted, given = (
        np.column_stack(columns).astype(float),
        smooth_today.flat[picked],
        smooth_planning.flat[picked],
    )
    weights, gain = np.ones(len(picked)), 1.0
    for _ in range(6):
        weighted = basis.T * weights
        fits = np.linalg.solve(
            weighted @ basis + 1e-3 * np.eye(len(powers)), weighted @ np.column_stack([wanted, given])
        )
        ours, theirs = (np.column_stack([wanted, given]) - basis @ fits).T
        gain = float(np.clip(np.sqrt((weights @ ours**2 + 1) / (weights @ theirs**2 + 1)), 0.5, 2))
        residual = ours - gain * theirs
        weights = 1 / (1 + (residual / (3 * np.median(np.abs(residual)) + 1)) ** 2)
    table = np.zeros((5, 5, 5))
    table[tuple(np.transpose(powers))] = fits @ [1, -gain]
    return gain, np.polynomial.polynomial.polygrid3d(z.ravel(), y.ravel(), x.ravel(), table).astype(
        np.float32
    )


_IN_PLANE = np.zeros((3, 3, 3), bool)
_IN_PLANE[1] = ndimage.generate_binary_structure(2, 1)
