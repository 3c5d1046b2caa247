"""Deformable registration by a search over discrete moves, which no local minimum can trap.

Each cell of the image takes the move that matches it best, drawn ever harder towards its neighbours' moves
(Steinbrücker et al. 2009; Siebert et al. 2021). A field is (x, y, z) by (z, y, x), in voxels, and says where
each voxel of today's image lies in the planning one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from reopt.anatomy.grid import mix
from reopt.anatomy.resample import gaussian
from reopt.arrays import Floats, Integers, Mask
from reopt.kernels import kernel, on_all_cores
from reopt_registration.working_image import WorkingImage, box_sum, enlarged, local_mean, mind_descriptors

LEVELS = ((3, 4), (2, 2), (2, 1))  # voxels along a cell, and cells searched each way
COUPLINGS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
SMOOTHING = 1.5  # cells
CONTINUED_MM = 25.0
REFINE_STEPS, REFINE_SMOOTHING, REFINE_DAMPING = 3, 1.2, 0.02


@dataclass(frozen=True)
class _Match:
    """A field, with the planning image's descriptors under it and where both images show tissue."""

    field: Floats
    descriptors: Floats
    weight: Floats
    misfits: Floats  # of some of the voxels

    @classmethod
    def of(cls, planning: WorkingImage, today: WorkingImage, field: Floats) -> "_Match":
        if field.any():
            high_pass_hu, tissue = warped(np.array([planning.high_pass_hu, planning.tissue]), field)
            descriptors, both = mind_descriptors(high_pass_hu), today.tissue & (tissue > 0.5)
        else:
            descriptors, both = planning.descriptors, today.tissue & planning.tissue
        apart = descriptors[:, ::2, ::3] - today.descriptors[:, ::2, ::3]
        misfits = np.where(both[::2, ::3], np.einsum("c...,c...->...", apart, apart), np.nan)
        return cls(field, descriptors, both.astype(np.float32), misfits)

    def after(self, step: Floats, planning: WorkingImage, today: WorkingImage) -> "_Match":
        """A step that scores worse is not taken."""
        if not step.any():
            return self
        tried = _Match.of(planning, today, composed(self.field, step) if self.field.any() else step)
        return tried if np.nansum(tried.misfits - self.misfits) < 0 else self


def search(planning: WorkingImage, today: WorkingImage, checkpoint: Callable[[], None]) -> Floats:
    match = _Match.of(planning, today, np.zeros((3, *today.grid.shape), np.float32))
    fixed = {cell: pooled(today.descriptors, cell) for cell in dict(LEVELS)}
    shown = np.count_nonzero(today.seen & planning.seen, axis=(1, 2)) > 0
    for cell, reach in LEVELS:
        checkpoint()
        moves = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
        weight = pooled(match.weight, cell)
        costs = _costs(fixed[cell], pooled(match.descriptors, cell), weight, moves)
        step = cell * _coupled(
            costs, moves, partial(_continued, weight, shown, cell * today.grid.spacing_mm[0])
        )
        match = match.after(enlarged(step, cell, today.grid.shape, (cell - 1) / 2), planning, today)
    return match.field


def refine(planning: WorkingImage, today: WorkingImage, field: Floats) -> Floats:
    """Steps of less than a voxel, by local least squares (Lucas and Kanade 1981)."""
    match = _Match.of(planning, today, field)
    for _ in range(REFINE_STEPS):
        sums = gaussian(
            _normal_equations(today.descriptors, match.descriptors, match.weight), REFINE_SMOOTHING
        )
        step = smoothed(_solved(sums, 8 * REFINE_DAMPING).clip(-1, 1), 0.8)
        before, match = match, match.after(enlarged(step, 2, today.grid.shape, 0.5), planning, today)
        if match is before:
            break
    return match.field


def warped(values: Floats | Mask, field: Floats) -> Floats:
    """Planning values, with or without channels in front, at the places that a field points to."""
    channels = np.ascontiguousarray(values, np.float32).reshape(-1, *field.shape[1:])
    out, field = np.empty_like(channels), np.ascontiguousarray(field, np.float32)
    slices = channels.shape[1]
    on_all_cores(
        lambda first: _pull(channels, field, first, min(first + 8, slices), out), range(0, slices, 8)
    )
    return out.reshape(values.shape)


def composed(field: Floats, step: Floats) -> Floats:
    """First the step, then the field."""
    return step + warped(field, step)


def smoothed(field: Floats, sigma: float) -> Floats:
    return gaussian(field, sigma, truncate=3)


def pooled(values: Floats, cell: int) -> Floats:
    """Means over cubes, along the last three axes."""
    for axis in -3, -2, -1:
        rows = np.moveaxis(values, axis, 0)
        end = len(rows) // cell * cell
        values = np.moveaxis(sum((rows[k:end:cell] for k in range(1, cell)), rows[:end:cell]), 0, axis)
    return np.ascontiguousarray(values / np.float32(cell**3))


def _continued(weight: Floats, shown: Mask, cell_mm: float, step: Floats) -> Floats:
    """Past the end of either image, tissue moves as that near the end does on the whole."""
    whole = np.flatnonzero(shown.reshape(len(weight), -1).all(axis=1))
    if len(whole) in (0, len(weight)):
        return step
    usual, first, last = local_mean(step, weight > 0.5, CONTINUED_MM / cell_mm), whole[0], whole[-1]
    step[:, :first], step[:, last + 1 :] = usual[:, first, None], usual[:, last, None]
    return step


def _costs(fixed: Floats, moving: Floats, weight: Floats, moves: Integers) -> Floats:
    reach = int(moves.max())
    # Padded alike, so that a move is one step along the flattened arrays.
    own = np.pad(fixed, [(0, 0), (0, 0), (0, 2 * reach), (0, 2 * reach)])
    padded = np.pad(moving, [(0, 0), (reach, reach + 1)] + [(reach, reach)] * 2, "edge")
    costs, shares = np.empty((len(moves), *weight.shape), np.float32), weight / np.float32(27)
    steps = (moves + reach) @ np.cumprod([1, *own.shape[:1:-1]])

    def fill(first: int) -> None:
        _ssd(own, padded, shares, steps[first : first + 16], costs[first : first + 16])

    on_all_cores(fill, range(0, len(moves), 16))
    return costs


def _coupled(costs: Floats, moves: Integers, continued: Callable[[Floats], Floats]) -> Floats:
    step = np.zeros((3, *costs.shape[1:]), np.float32)
    for coupling in COUPLINGS:
        best = _cheapest(
            costs.reshape(len(moves), -1), moves.astype(np.float32), step.reshape(3, -1), coupling
        )
        step = smoothed(
            continued(moves.T.astype(np.float32).take(best, axis=1).reshape(step.shape)), SMOOTHING
        )
    return step


@kernel
def _ssd(fixed: Floats, moving: Floats, weight: Floats, steps: Integers, costs: Floats) -> None:
    """For some moves, the squared distance of descriptors around each cell. A kernel to spare temporaries."""
    totals, (_, ny, nx) = np.zeros((len(steps), *fixed.shape[1:]), np.float32), weight.shape
    own, other, flat = (
        fixed.reshape(len(fixed), -1),
        moving.reshape(len(fixed), -1),
        totals.reshape(len(steps), -1),
    )
    for start in range(0, flat.shape[1], 1024):  # a stretch that stays in the cache for all moves
        for move, step in enumerate(steps):
            total = flat[move, start : start + 1024]
            for c in range(0, len(fixed), 2):
                a, b = own[c, start:], other[c, start + step :]
                next_a, next_b = own[c + 1, start:], other[c + 1, start + step :]
                for n in range(len(total)):
                    total[n] += (a[n] - b[n]) ** 2 + (next_a[n] - next_b[n]) ** 2
    weighted = np.empty_like(weight)
    for move in range(len(steps)):
        for k, j in np.ndindex(len(weight), ny):
            for i in range(nx):
                weighted[k, j, i] = totals[move, k, j, i] * weight[k, j, i]
        sums, cost = box_sum(weighted).reshape(-1), costs[move].reshape(-1)
        for n in range(len(cost)):
            cost[n] = sums[n]


@kernel
def _cheapest(costs: Floats, moves: Floats, near: Floats, coupling: float) -> Integers:
    """For each cell, the move with the least cost plus coupling |move - near|^2."""
    # The bits of a cost that is not negative sort as it does. The last ten give way to the move's number.
    least, last = np.full(costs.shape[1], 2**31 - 1, np.int32), np.int32(1023)
    weight, near_x, near_y, near_z = np.float32(coupling), near[0], near[1], near[2]
    for move in range(len(moves)):
        x, y, z, row = moves[move, 0], moves[move, 1], moves[move, 2], costs[move]
        for n in range(len(row)):
            total = row[n] + weight * ((x - near_x[n]) ** 2 + (y - near_y[n]) ** 2 + (z - near_z[n]) ** 2)
            least[n] = min(least[n], np.int32(np.float32(total).view(np.int32) & ~last | move))
    return least & last


@kernel
def _pull(channels: Floats, field: Floats, first: int, end: int, out: Floats) -> None:
    """Trilinear, for some of the slices."""
    count, nz, ny, nx = channels.shape
    flat, zero = channels.reshape(count, -1), np.float32(0)
    right, back, up = np.uint64(1), np.uint64(nx), np.uint64(nx * ny)
    for k in range(first, end):
        for j in range(ny):
            for i in range(nx):
                x = min(max(np.float32(i) + field[0, k, j, i], zero), np.float32(nx - 1.001))
                y = min(max(np.float32(j) + field[1, k, j, i], zero), np.float32(ny - 1.001))
                z = min(max(np.float32(k) + field[2, k, j, i], zero), np.float32(nz - 1.001))
                at = np.uint64((int(z) * ny + int(y)) * nx + int(x))
                x, y, z = x - np.floor(x), y - np.floor(y), z - np.floor(z)
                for c in range(count):
                    low = mix(flat[c, at], flat[c, at + right], x)
                    low = mix(low, mix(flat[c, at + back], flat[c, at + back + right], x), y)
                    high = mix(flat[c, at + up], flat[c, at + up + right], x)
                    high = mix(high, mix(flat[c, at + up + back], flat[c, at + up + back + right], x), y)
                    out[c, k, j, i] = mix(low, high, z)


def _normal_equations(fixed: Floats, moving: Floats, weight: Floats) -> Floats:
    """Over cubes of two voxels: xx, yy, zz, xy, xz and yz of the gradients, then each times residual."""
    inner, (nz, ny, nx) = np.pad(weight[1:-1, 1:-1, 1:-1], 1), weight.shape
    sums, both = (
        np.zeros((9, nz // 2, ny // 2, nx // 2), np.float32),
        (fixed + moving).reshape(len(fixed), -1),
    )

    def fill(cube: int) -> None:
        for k in range(max(2 * cube, 1), min(2 * cube + 2, nz - 1)):
            _products(both, (fixed[:, k] - moving[:, k]).reshape(len(fixed), -1), inner[k], k, sums)

    on_all_cores(fill, range(nz // 2))
    return sums


@kernel
def _products(both: Floats, residual: Floats, weight: Floats, k: int, sums: Floats) -> None:
    """Add those of the slice k. `both` is the flat sum of the descriptors. A kernel to spare temporaries."""
    ny, nx = weight.shape
    size, quarter = ny * nx, np.float32(0.25)
    terms, products = np.empty((4, size), np.float32), np.zeros((9, size), np.float32)
    for c in range(len(both)):
        for axis, step in enumerate((1, nx, size)):
            ahead, behind, gradient = both[c, k * size + step :], both[c, k * size - step :], terms[axis]
            for n in range(size):
                gradient[n] = quarter * (ahead[n] - behind[n])
        for n in range(size):
            terms[3, n] = residual[c, n]
        for m, (a, b) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (2, 3))):
            first, second, product = terms[a], terms[b], products[m]
            for n in range(size):
                product[n] += first[n] * second[n]
    for m, j in np.ndindex(9, ny):
        for i in range(nx):
            sums[m, k // 2, j // 2, i >> 1] += weight[j, i] * products[m, j * nx + i]


def _solved(sums: Floats, damping: float) -> Floats:
    """By Cramer's rule, which numpy can do for all cells at once."""
    (xx, yy, zz), (xy, xz, yz), (x, y, z) = sums[:3] + np.float32(damping), sums[3:6], sums[6:]
    a, b, c = yy * zz - yz**2, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz**2, xy * xz - xx * yz, xx * yy - xy**2
    products = np.array([a * x + b * y + c * z, b * x + d * y + e * z, c * x + e * y + f * z])
    return products / (xx * a + xy * b + xz * c)
