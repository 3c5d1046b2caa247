"""The banded part of the Newton matrix, and solving with its factor L. [j, i - j] holds entry (i, j)."""

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.kernels import kernel


@kernel
def assembled(
    diagonal: Floats,
    weight: Floats,
    share: Floats,
    coupling: Floats,
    neighbours: Integers,
    leaf_row: Integers,
    width: int,
) -> Floats:
    """diag + G' diag(weight) G + each leaf row's coupling u u', with u = G' share.

    A kernel because it is assembled from many small blocks at every step.
    """
    n = len(diagonal)
    band = np.zeros((n, width))
    for j in range(n):
        band[j, 0] = diagonal[j]
    u = share[:n].copy()
    for rise, j in enumerate(neighbours):
        i = rise % n
        band[i, 0] += weight[rise]
        if j >= 0:
            band[j, 0] += weight[rise]
            band[j, i - j] -= weight[rise]
            if rise < n:
                u[j] -= share[rise]
    for j in range(n):
        for i in range(j, min(j + width, n)):
            if leaf_row[i] == leaf_row[j]:
                band[j, i - j] += coupling[leaf_row[j]] * u[i] * u[j]
        band[j, 0] *= 1 + 1e-13
    return band


@kernel
def solve_band(factor: Floats, blocks: Integers, right: Floats) -> Floats:
    """(L L')^-1 right. `blocks` lists where the fields begin and end, which no entry joins.

    A kernel because it takes the fields in turn, so that no row waits for the one before. LAPACK's does.
    """
    width, longest = np.uint64(factor.shape[1]), 0
    x, one = np.zeros(len(right) + factor.shape[1]), np.uint64(1)
    for b in range(len(blocks) - 1):
        longest = max(longest, blocks[b + 1] - blocks[b])
    for n, value in enumerate(right):
        x[n] = value
    for place in range(longest):
        for b in range(len(blocks) - 1):
            if blocks[b] + place < blocks[b + 1]:
                j = np.uint64(blocks[b] + place)
                x[j] = value = x[j] / factor[j, 0]
                for k in range(one, width):
                    x[j + k] -= value * factor[j, k]
    for place in range(longest - 1, -1, -1):
        for b in range(len(blocks) - 1):
            if blocks[b] + place < blocks[b + 1]:
                j, total = np.uint64(blocks[b] + place), 0.0
                for k in range(one, width):
                    total += factor[j, k] * x[j + k]
                x[j] = (x[j] - total) / factor[j, 0]
    return x[: len(right)]


@kernel
def forward_substitute(band: Floats, rows: Floats, first: int, out: Floats) -> None:
    """Part of L^-1 rows'. A kernel because LAPACK's banded solver takes one right-hand side at a time."""
    width, factors = band.shape[1], np.zeros(band.shape[1] + 4, out.dtype)
    for start in range(0, len(out), 16):  # transposed in strips, which stay in the cache
        count = min(16, len(out) - start)
        for c in range(len(rows)):
            for i in range(count):
                out[np.uint64(start + i), c] = rows[c, np.uint64(first + start + i)]
        for i in range(start, start + count):
            reach, row = min(width - 1, i), out[i]
            for back in range(reach + 1):
                factors[back] = band[first + i - back, back]
            for back in range(1, reach + 1, 4):  # four earlier rows at a time; those past the reach count 0
                f, g, h, k = factors[back], factors[back + 1], factors[back + 2], factors[back + 3]
                p, q, r, s = i - back, max(i - back - 1, 0), max(i - back - 2, 0), max(i - back - 3, 0)
                for c in range(len(row)):
                    row[c] -= f * out[p, c] + g * out[q, c] + h * out[r, c] + k * out[s, c]
            factors[0] = 1 / band[first + i, 0]
            inverse = factors[0]
            for c in range(len(row)):
                row[c] *= inverse
