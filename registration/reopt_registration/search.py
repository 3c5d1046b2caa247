"""Deformable registration by a search over discrete moves, which no local minimum can trap.

Each cell of the image takes the move that matches it best, drawn ever harder towards its neighbours' moves
(Steinbrücker et al. 2009; Siebert et al. 2021). A field is (x, y, z) by (z, y, x), in voxels, and says where
each voxel of today's picture lies in the planning one.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats, Integers, Mask
from reopt.kernels import kernel, on_all_cores
from reopt_registration.picture import Picture, box_sum, describe, enlarged

LEVELS = ((3, 4), (2, 2), (2, 1))  # voxels along a cell, and cells searched each way
COUPLINGS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
SMOOTHING = 1.5  # cells
POLISHES, POLISH_SMOOTHING, POLISH_DAMPING = 3, 1.2, 0.02


def search(planning: Picture, today: Picture, checkpoint: Callable[[], None]) -> Floats:
    field = np.zeros((3, *today.grid.shape), np.float32)
    for cell, reach in LEVELS:
        checkpoint()
        theirs, weight = _as_moved(planning, today, field)
        moves = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
        costs = _costs(pooled(today.descriptors, cell), pooled(theirs, cell), pooled(weight, cell), moves)
        step = cell * enlarged(_coupled(costs, moves), cell, today.grid.shape, (cell - 1) / 2)
        field = composed(field, step)
    return field


def polish(planning: Picture, today: Picture, field: Floats) -> Floats:
    """Steps of less than a voxel, by local least squares (Lucas and Kanade 1981)."""
    for _ in range(POLISHES):
        theirs, weight = _as_moved(planning, today, field)
        sums = _normal_equations(today.descriptors, theirs, weight)
        sums = np.array(on_all_cores(lambda each: ndimage.gaussian_filter(each, POLISH_SMOOTHING), sums))
        step = smoothed(_solved(sums, 8 * POLISH_DAMPING).clip(-1, 1), 0.8)
        field = composed(field, enlarged(step, 2, today.grid.shape, 0.5))
    return field


def pulled(values: Floats | Mask, field: Floats) -> Floats:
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
    return step + pulled(field, step)


def smoothed(field: Floats, sigma: float) -> Floats:
    return np.array(
        on_all_cores(lambda component: ndimage.gaussian_filter(component, sigma, truncate=3), field)
    )


def pooled(values: Floats, cell: int) -> Floats:
    """Means over cubes, along the last three axes."""
    for axis in -3, -2, -1:
        rows = np.moveaxis(values, axis, 0)
        end = len(rows) // cell * cell
        values = np.moveaxis(sum((rows[k:end:cell] for k in range(1, cell)), rows[:end:cell]), 0, axis)
    return np.ascontiguousarray(values / np.float32(cell**3))


def _as_moved(planning: Picture, today: Picture, field: Floats) -> tuple[Floats, Floats]:
    """The planning picture's descriptors under a field, and where both pictures show tissue."""
    if not field.any():
        return planning.descriptors, (today.tissue & planning.tissue).astype(np.float32)
    relief, tissue = pulled(np.array([planning.relief, planning.tissue]), field)
    return describe(relief), (today.tissue & (tissue > 0.5)).astype(np.float32)


def _costs(ours: Floats, theirs: Floats, weight: Floats, moves: Integers) -> Floats:
    reach = int(moves.max())
    padded = np.pad(theirs, [(0, 0)] + [(reach, reach)] * 3, "edge")
    costs = np.empty((len(moves), *weight.shape), np.float32)

    def fill(move: int) -> None:
        costs[move] = box_sum(_unlike(ours, padded, *(moves[move] + reach)) * weight) / 27

    on_all_cores(fill, range(len(moves)))
    return costs


def _coupled(costs: Floats, moves: Integers) -> Floats:
    step = np.zeros((3, *costs.shape[1:]), np.float32)
    for coupling in COUPLINGS:
        best = _cheapest(
            costs.reshape(len(moves), -1), moves.astype(np.float32), step.reshape(3, -1), coupling
        )
        step = smoothed(moves.T.astype(np.float32)[:, best].reshape(step.shape), SMOOTHING)
    return step


@kernel
def _unlike(ours: Floats, theirs: Floats, dx: int, dy: int, dz: int) -> Floats:
    """The squared distance of descriptors under one move. A kernel to spare temporaries."""
    channels, nz, ny, nx = ours.shape
    total = np.zeros((nz, ny, nx), np.float32)
    for c, k, j in np.ndindex(channels, nz, ny):
        row, here, there = total[k, j], ours[c, k, j], theirs[c, k + dz, j + dy, dx : dx + nx]
        for i in range(nx):
            row[i] += (here[i] - there[i]) ** 2
    return total


@kernel
def _cheapest(costs: Floats, moves: Floats, near: Floats, coupling: float) -> Integers:
    """For each cell, the move with the least cost plus coupling |move - near|^2."""
    least, best = np.full(costs.shape[1], np.inf, np.float32), np.zeros(costs.shape[1], np.int32)
    weight, near_x, near_y, near_z = np.float32(coupling), near[0], near[1], near[2]
    for move in range(len(moves)):
        x, y, z, row = moves[move, 0], moves[move, 1], moves[move, 2], costs[move]
        for n in range(len(row)):
            total = row[n] + weight * ((x - near_x[n]) ** 2 + (y - near_y[n]) ** 2 + (z - near_z[n]) ** 2)
            best[n] = np.int32(move) if total < least[n] else best[n]
            least[n] = min(total, least[n])
    return best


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
                    low = _mix(flat[c, at], flat[c, at + right], x)
                    low = _mix(low, _mix(flat[c, at + back], flat[c, at + back + right], x), y)
                    high = _mix(flat[c, at + up], flat[c, at + up + right], x)
                    high = _mix(high, _mix(flat[c, at + up + back], flat[c, at + up + back + right], x), y)
                    out[c, k, j, i] = _mix(low, high, z)


@kernel
def _mix(start: float, end: float, share: float) -> float:
    return start + share * (end - start)


@kernel
def _normal_equations(ours: Floats, theirs: Floats, weight: Floats) -> Floats:
    """Sums over cubes of two voxels: xx, yy, zz, xy, xz and yz of the slopes, then slopes times residual."""
    channels, nz, ny, nx = ours.shape
    sums, row = np.zeros((9, nz // 2, ny // 2, nx // 2), np.float32), np.zeros((9, nx), np.float32)
    quarter = np.float32(0.25)
    for k in range(1, nz - 1):
        for j in range(1, ny - 1):
            row[:] = 0
            for c in range(channels):
                a, b = ours[c], theirs[c]
                for i in range(1, nx - 1):
                    x = quarter * (a[k, j, i + 1] + b[k, j, i + 1] - a[k, j, i - 1] - b[k, j, i - 1])
                    y = quarter * (a[k, j + 1, i] + b[k, j + 1, i] - a[k, j - 1, i] - b[k, j - 1, i])
                    z = quarter * (a[k + 1, j, i] + b[k + 1, j, i] - a[k - 1, j, i] - b[k - 1, j, i])
                    residual = a[k, j, i] - b[k, j, i]
                    terms = x * x, y * y, z * z, x * y, x * z, y * z, x * residual, y * residual, z * residual
                    for n in range(9):
                        row[n, i] += terms[n]
            for n in range(9):
                for i in range(1, nx - 1):
                    sums[n, k // 2, j // 2, i // 2] += weight[k, j, i] * row[n, i]
    return sums


def _solved(sums: Floats, damping: float) -> Floats:
    """By Cramer's rule, which numpy can do for all cells at once."""
    (xx, yy, zz), (xy, xz, yz), (x, y, z) = sums[:3] + np.float32(damping), sums[3:6], sums[6:]
    a, b, c = yy * zz - yz**2, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz**2, xy * xz - xx * yz, xx * yy - xy**2
    products = np.array([a * x + b * y + c * z, b * x + d * y + e * z, c * x + e * y + f * z])
    return products / (xx * a + xy * b + xz * c)
