"""Taking the rises e out of a Newton step, and putting them back. `newton` names the rows G and C."""

from typing import NamedTuple

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.kernels import kernel


class Rises(NamedTuple):
    """Their block of the Newton matrix."""

    theta: Floats  # of the rows of G
    cap_theta: Floats  # and of C
    inverse_e: Floats  # of its diagonal
    coupling: Floats  # within each leaf row
    neighbours: Integers
    leaf_row: Integers


@kernel
def _solved(right: Floats, block: Rises) -> Floats:
    """The block of e is diagonal, plus one rank for each leaf row's cap."""
    solved, sums = np.empty(len(right)), np.zeros(len(block.coupling))
    for rise in range(len(right)):
        solved[rise] = block.inverse_e[rise] * right[rise]
    for i, row in enumerate(block.leaf_row):
        sums[row] += solved[i]
    for i, row in enumerate(block.leaf_row):
        solved[i] -= block.inverse_e[i] * block.coupling[row] * sums[row]
    return solved


@kernel
def without_rises(g_w: Floats, g_e: Floats, h: Floats, block: Rises) -> tuple[Floats, Floats]:
    """The right sides of w and e, once the rows of G and C and then e are eliminated.

    A kernel, as is its twin, because a sparse product costs more to call than to do.
    """
    n, rises, on_w, on_e = len(g_w), len(g_e), g_w.copy(), g_e.copy()
    for rise in range(rises):
        on_e[rise] += block.theta[rise] * h[rise]
    for i, row in enumerate(block.leaf_row):
        on_e[i] -= block.cap_theta[row] * h[rises + row]
    solved = _solved(on_e, block)
    for rise, j in enumerate(block.neighbours):
        weighted = block.theta[rise] * (solved[rise] - h[rise])
        on_w[rise if rise < n else rise - n] += weighted
        if j >= 0:
            on_w[j] -= weighted
    return on_w, on_e


@kernel
def with_rises(dw: Floats, g_e: Floats, h: Floats, block: Rises) -> tuple[Floats, Floats]:
    """The step of e, and that of the multipliers of G and C."""
    n, rises, right, dy = len(dw), len(g_e), g_e.copy(), h[: len(g_e) + len(block.cap_theta)].copy()
    for rise, j in enumerate(block.neighbours):
        change = dw[rise if rise < n else rise - n] - (dw[j] if j >= 0 else 0.0)
        right[rise] += block.theta[rise] * change
        dy[rise] += change
    de = _solved(right, block)
    for rise in range(rises):
        dy[rise] = block.theta[rise] * (dy[rise] - de[rise])
    for i, row in enumerate(block.leaf_row):
        dy[rises + row] += de[i]
    for row in range(len(block.cap_theta)):
        dy[rises + row] *= block.cap_theta[row]
    return de, dy
