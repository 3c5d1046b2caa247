"""The linear algebra of one interior-point step.

The variables are x = (w, t, e), with e the rises. The rows A x <= b are, in order,

    G w - e <= 0        C e <= w_max        the dense dose rows

Eliminating e leaves a matrix on w that is banded, one leaf row wide, plus a few hundred dense rows.
So the step is solved in the space of those rows (Woodbury 1950).
"""

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpbtrf, dpotrf

from reopt.arrays import Floats, Integers
from reopt.errors import SolverError
from reopt.fluence.band import assembled, forward_substitute, solve_band
from reopt.fluence.problem import Problem
from reopt.fluence.rises import Rises, with_rises, without_rises
from reopt.fluence.rows import DenseRows
from reopt.kernels import kernel, on_all_cores


class Constraints:
    """A and b, for the dose rows now in the working set."""

    def __init__(self, problem: Problem, dense: DenseRows) -> None:
        variation = problem.variation
        self.problem, self.variation, self.dense = problem, variation, dense
        self.g, self.c = variation.differences, variation.row_sums
        self.g_transposed, self.c_transposed = self.g.T.tocsr(), self.c.T.tocsr()
        n, slacks, rises = variation.beamlets, len(problem.prices), len(variation.weights)
        self.w, self.t, self.e = slice(n), slice(n, n + slacks), slice(n + slacks, None)
        self.fixed = rises + variation.leaf_rows
        self.rises, self.caps, self.doses = slice(rises), slice(rises, self.fixed), slice(self.fixed, None)
        self.slacks, self.size = slacks, n + slacks + rises
        reach = (np.arange(rises) % n - variation.neighbours)[variation.neighbours >= 0]
        self.band = int(max(reach.max(initial=0) + 1, np.bincount(variation.leaf_row).max()))
        self.blocks = np.r_[variation.firsts, n]
        middle = int(variation.firsts[np.abs(variation.firsts - n / 2).argmin()])
        # No rise joins two fields. The larger half is first, for the caller's own thread.
        self.halves = [(0, middle), (middle, n)][:: 1 if 2 * middle >= n else -1]

    def gradient(self, x: Floats) -> Floats:
        """The objective's gradient."""
        return np.concatenate([self.problem.gradient(x[self.w]), self.problem.prices, self.variation.weights])

    def residual(self, x: Floats) -> Floats:
        """A x - b."""
        doses = self.dense.times(x[self.w]) - x[self.t][self.dense.slack] - self.dense.bound
        return np.concatenate(
            [self.g @ x[self.w] - x[self.e], self.c @ x[self.e] - self.problem.w_max, doses]
        )

    def transposed(self, y: Floats) -> Floats:
        """A' y."""
        on_w = self.g_transposed @ y[self.rises] + self.dense.weighted(y[self.doses])
        on_t = -np.bincount(self.dense.slack, y[self.doses], self.slacks)
        return np.concatenate([on_w, on_t, self.c_transposed @ y[self.caps] - y[self.rises]])


class Newton:
    """Factors for: diagonal dx + A' dy = g, and dy = theta (A dx + h).

    `rough` factors take the dose rows' products in single precision, which is twice as fast.
    """

    def __init__(self, a: Constraints, diagonal: Floats, theta: Floats, rough: bool = False) -> None:
        self.a, self.inverse_t, variation = a, 1 / diagonal[a.t], a.variation
        inverse_e = 1 / (theta[a.rises] + diagonal[a.e])
        coupling, share = 1 / (1 / theta[a.caps] + a.c @ inverse_e), theta[a.rises] * inverse_e
        self.rises = Rises(
            theta[a.rises], theta[a.caps], inverse_e, coupling, variation.neighbours, variation.leaf_row
        )
        band = assembled(
            diagonal[a.w] + a.problem.smoothing * a.variation.edge_weights,
            share * diagonal[a.e] + a.problem.smoothing * a.variation.weights,
            share,
            coupling,
            a.variation.neighbours,
            a.variation.leaf_row,
            a.band,
        )
        factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
        self.band = factor.T
        if failed or not ((rough and self._factor(theta, True)) or self._factor(theta, False)):
            raise SolverError("the Newton matrix is not positive definite")

    def _factor(self, theta: Floats, rough: bool) -> bool:
        """The dose rows' Schur complement, if it is definite. With many alike, a rough one may not be."""
        a = self.a

        def products(half: tuple[int, int]) -> Floats:
            solved = np.empty((half[1] - half[0], len(a.dense.bound)), np.float32 if rough else np.float64)
            forward_substitute(self.band, a.dense.coefficients, half[0], solved)
            return solved.T @ solved

        first, second = on_all_cores(products, a.halves)
        schur = _schur(first, second, a.dense.slack, self.inverse_t, theta[a.doses], 2e-6 if rough else 1e-13)
        self.schur, singular = dpotrf(schur.T, lower=1, overwrite_a=1, clean=0)
        return not singular

    def solve(self, g: Floats, h: Floats) -> tuple[Floats, Floats]:
        a, rows = self.a, self.a.dense
        g_w, g_e = without_rises(g[a.w], g[a.e], h, self.rises)
        free_dose = rows.times(solve_band(self.band, a.blocks, g_w)) - (self.inverse_t * g[a.t])[rows.slack]
        half = dtrsv(self.schur, free_dose + h[a.doses], lower=1)
        dy_dose = dtrsv(self.schur, half, lower=1, trans=1)

        dw = solve_band(self.band, a.blocks, g_w - rows.weighted(dy_dose))
        dt = self.inverse_t * (g[a.t] + np.bincount(rows.slack, dy_dose, a.slacks))
        de, dy = with_rises(dw, g_e, h, self.rises)
        return np.concatenate([dw, dt, de]), np.concatenate([dy, dy_dose])


@kernel
def _schur(
    first: Floats, second: Floats, slack: Integers, inverse_t: Floats, theta: Floats, rounding: float
) -> Floats:
    """The upper triangle. `rounding` keeps duplicate rows, which are singular once they bind, definite."""
    schur = np.empty((len(slack), len(slack)))
    for i in range(len(slack)):
        row, shared, these, those, others = (
            schur[i, i:],
            inverse_t[slack[i]],
            first[i, i:],
            second[i, i:],
            slack[i:],
        )
        for j in range(len(row)):
            row[j] = np.float64(these[j]) + those[j] + shared * (others[j] == others[0])
        row[0] += 1 / theta[i] + rounding * (these[0] + those[0]) + 1e-13 * shared
    return schur
