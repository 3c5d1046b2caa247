"""The target's affine registration, on itself and its rim.

A smooth field stops short of a target that has moved against its neighbours, and a score over the whole
image cannot see that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats, Integers, Mask, thinned
from reopt.kernels import kernel, on_all_cores
from reopt_registration.deformation import translation
from reopt_registration.working_image import CHANNELS, WorkingImage

POINTS, SEARCH_POINTS = 6000, 2000
SEARCH_VOXELS = 4  # each way around the guess
DISTINCT_VOXELS = 2  # a shift this far from the best one is another answer
MOST_STEPS, CONVERGED_VOXELS = 12, 0.01
TURN_STIFFNESS, STRAIN_STIFFNESS = 0.02, 0.2
UNSEEN_VOXELS = 1 / 3  # a stretch that moves the surface by less cannot be told from none
SURFACE = 5**0.5  # the radius of a ball, over the spread of its points along an axis
ROBUST = 0.3  # of the median misfit, at which a point has half its say


@dataclass(frozen=True)
class AffineMatch:
    matrix: Floats  # 4 x 4, of (x, y, z) in voxels: from the first image to the second
    second_best_ratio: float  # of the misfits of another shift and the best one: 1 means a tie
    halves_apart_voxels: float  # how far the organ's halves, each matched alone, end from the whole


def match_affine(first: WorkingImage, second: WorkingImage, organ: Mask, guess: Floats) -> AffineMatch:
    """Where an organ of the first image lies in the second. Its descriptors reach 5 mm past its surface."""
    voxels = np.argwhere(organ if organ.sum() > POINTS / 20 else ndimage.binary_dilation(organ, iterations=2))
    centre, voxels = voxels.mean(axis=0)[::-1], voxels[thinned(np.arange(len(voxels)), POINTS / len(voxels))]
    around = np.indices((2 * SEARCH_VOXELS + 1,) * 3).reshape(3, -1).T - SEARCH_VOXELS
    shifts = np.vstack([around + np.rint(guess).astype(int), [0, 0, 0]])  # the match on bone is a rival
    low = np.maximum(voxels.min(axis=0) + shifts.min(axis=0)[::-1] - SEARCH_VOXELS, 0)
    high = np.maximum(voxels.max(axis=0) + shifts.max(axis=0)[::-1] + SEARCH_VOXELS + 1, 4)
    low = np.minimum(low, np.subtract(organ.shape, 4))
    planned = np.ascontiguousarray(first.descriptors[:, *voxels.T].T)
    near = np.ascontiguousarray(np.moveaxis(second.descriptors[:, *map(slice, low, high)], 0, -1))

    few = thinned(np.arange(len(voxels)), SEARCH_POINTS / len(voxels))
    searched = planned[few], near, voxels[few] - low
    misfits = np.vstack(on_all_cores(lambda some: _ssd(*searched, some), np.array_split(shifts, 4)))
    whole, offsets = misfits.mean(axis=1), voxels[:, ::-1] - centre
    shape, shift = _fitted(planned, near, offsets, centre - low[::-1], shifts[whole.argmin()])

    matrix = translation(centre + shift - shape @ centre)
    matrix[:3, :3] = shape
    offsets = offsets[few]
    halves = np.hstack([offsets >= 0, offsets <= 0]).astype(np.float32)
    expected = shift + (halves.T @ offsets / halves.sum(axis=0)[:, None]) @ (shape - np.eye(3)).T
    halves_apart = np.linalg.norm(shifts[(misfits @ halves).argmin(axis=0)] - expected, axis=1)
    others = np.linalg.norm(shifts - shift, axis=1) > DISTINCT_VOXELS
    return AffineMatch(
        matrix, float(whole[others].min() / max(whole.min(), 1e-6)), float(np.sort(halves_apart)[-2])
    )


def _fitted(
    planned: Floats, todays: Floats, offsets: Floats, centre: Floats, shift: Floats
) -> tuple[Floats, Floats]:
    """Gauss-Newton steps on an affine map that resists turning a little, and stretching more."""
    radius = float(np.sqrt(np.mean(offsets**2)))
    basis = np.column_stack([offsets / radius, np.ones(len(offsets))])
    terms = np.column_stack([np.zeros((3, 3)), shift])
    swap = np.eye(12)[np.arange(12).reshape(3, 4)[:, :3].T.ravel()]
    keep = np.eye(12)[np.arange(12).reshape(3, 4)[:, :3].ravel()]
    turn, strain = (keep - swap) / 2, (keep + swap) / 2
    stiffness = TURN_STIFFNESS * turn.T @ turn + STRAIN_STIFFNESS * strain.T @ strain
    first_terms, first_ssd = terms.copy(), None
    for _ in range(MOST_STEPS):
        gradients, descent, ssd = _linearized(planned, todays, centre + offsets + basis @ terms.T)
        first_ssd = ssd if first_ssd is None else first_ssd
        weights = 1 / (1 + ssd / (ROBUST * np.median(ssd) + 1e-6))
        squares = (basis[:, :, None] * basis[:, None] * weights[:, None, None]).reshape(-1, 16)
        normal = (
            (gradients.reshape(-1, 9).T @ squares).reshape(3, 3, 4, 4).transpose(0, 2, 1, 3).reshape(12, 12)
        )
        held = stiffness * weights.sum() * np.median(ssd)
        wanted = (descent.T @ (basis * weights[:, None])).ravel() - held @ terms.ravel()
        terms += (
            step := np.linalg.solve(normal + held + 1e-6 * np.eye(12), wanted).reshape(3, 4).clip(-0.5, 0.5)
        )
        if np.abs(step).max() < CONVERGED_VOXELS:
            break
    if first_ssd is not None and weights @ ssd > weights @ first_ssd:
        terms = first_terms
    return np.eye(3) + _without_slight_strain(
        terms[:, :3] / radius, UNSEEN_VOXELS / (SURFACE * radius)
    ), terms[:, 3]


def _without_slight_strain(gradients: Floats, least: float) -> Floats:
    """One image that is softer than the other seems a little stretched. Large strains stay (Breiman 1995)."""
    strains, axes = np.linalg.eigh((gradients + gradients.T) / 2)
    slight = strains * least**2 / np.maximum(strains**2, least**2)
    return gradients - axes * slight @ axes.T


@kernel
def _ssd(planned: Floats, todays: Floats, voxels: Integers, shifts: Integers) -> Floats:
    """The squared distance of each point's descriptors, under each shift. A kernel: hundreds are tried."""
    nz, ny, nx, _ = todays.shape
    ssd = np.empty((len(shifts), len(voxels)), np.float32)
    for m, (dx, dy, dz) in enumerate(shifts):
        for n in range(len(voxels)):
            k, j = min(max(voxels[n, 0] + dz, 0), nz - 1), min(max(voxels[n, 1] + dy, 0), ny - 1)
            i, total = min(max(voxels[n, 2] + dx, 0), nx - 1), np.float32(0)
            for c in range(CHANNELS):
                total += (todays[np.uint64(k), np.uint64(j), np.uint64(i), c] - planned[n, c]) ** 2
            ssd[m, n] = total
    return ssd


@kernel
def _linearized(planned: Floats, todays: Floats, places: Floats) -> tuple[Floats, Floats, Floats]:
    """For each point, the products of today's gradients, their products with the residual, and the misfit."""
    nz, ny, nx, _ = todays.shape
    gradients, descent, ssd = np.zeros((len(places), 3, 3)), np.zeros((len(places), 3)), np.zeros(len(places))
    read = np.empty((4, CHANNELS), np.float32)  # the value, and its gradients along x, y and z
    for n in range(len(places)):
        x, y, z = (
            min(max(places[n, 0], 1.0), nx - 2.001),
            min(max(places[n, 1], 1.0), ny - 2.001),
            min(max(places[n, 2], 1.0), nz - 2.001),
        )
        read[:] = 0
        for k in range(int(z), int(z) + 2):
            for j in range(int(y), int(y) + 2):
                for i in range(int(x), int(x) + 2):
                    share = np.float32((1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)))
                    half = np.float32(0.5) * share
                    for c in range(CHANNELS):
                        read[0, c] += share * todays[k, j, i, c]
                        read[1, c] += half * (todays[k, j, i + 1, c] - todays[k, j, i - 1, c])
                        read[2, c] += half * (todays[k, j + 1, i, c] - todays[k, j - 1, i, c])
                        read[3, c] += half * (todays[k + 1, j, i, c] - todays[k - 1, j, i, c])
        for c in range(CHANNELS):
            residual = planned[n, c] - read[0, c]
            ssd[n] += residual**2
            for a in range(3):
                descent[n, a] += read[1 + a, c] * residual
                for b in range(3):
                    gradients[n, a, b] += read[1 + a, c] * read[1 + b, c]
    return gradients, descent, ssd
