"""The linear algebra of one interior-point step.

The variables are x = (w, t, e), with e the rises. The rows A x <= b are, in order,

    G w - e <= 0        C e <= w_max        the dense dose rows

Eliminating e leaves a matrix on w that is banded, one leaf row wide, plus a few hundred dense rows.
So the step is solved in the space of those rows (Woodbury 1950).
"""

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs

from reopt.arrays import Floats, Integers
from reopt.errors import SolverError
from reopt.kernels import kernel
from reopt.optimize.problem import Problem
from reopt.optimize.rows import DenseRows


class Constraints:
    """A and b, for the dose rows now in the working set."""

    def __init__(self, problem: Problem, dense: DenseRows) -> None:
        variation = problem.variation
        self.variation, self.dense, self.w_max = variation, dense, problem.w_max
        self.g, self.c = variation.differences, variation.row_sums
        self.g_transposed, self.c_transposed = self.g.T.tocsr(), self.c.T.tocsr()
        n, slacks, rises = variation.beamlets, len(problem.prices), len(variation.weights)
        self.w, self.t, self.e = slice(n), slice(n, n + slacks), slice(n + slacks, None)
        self.fixed = rises + variation.leaf_rows
        self.rises, self.caps, self.doses = slice(rises), slice(rises, self.fixed), slice(self.fixed, None)
        self.slacks = slacks
        reach = (np.arange(rises) % n - variation.neighbours)[variation.neighbours >= 0]
        self.band = int(max(reach.max(initial=0) + 1, np.bincount(variation.leaf_row).max()))

    def residual(self, x: Floats) -> Floats:
        """A x - b."""
        doses = self.dense.coefficients @ x[self.w] - x[self.t][self.dense.slack] - self.dense.bound
        return np.concatenate([self.g @ x[self.w] - x[self.e], self.c @ x[self.e] - self.w_max, doses])

    def transposed(self, y: Floats) -> Floats:
        """A' y."""
        on_w = self.g_transposed @ y[self.rises] + y[self.doses] @ self.dense.coefficients
        on_t = -np.bincount(self.dense.slack, y[self.doses], self.slacks)
        return np.concatenate([on_w, on_t, self.c_transposed @ y[self.caps] - y[self.rises]])


class Newton:
    """Factors for: diagonal dx + A' dy = g, and dy = theta (A dx + h)."""

    def __init__(self, a: Constraints, diagonal: Floats, theta: Floats) -> None:
        self.a, self.theta, self.cap_theta = a, theta[a.rises], theta[a.caps]
        self.inverse_t, self.inverse_e = 1 / diagonal[a.t], 1 / (self.theta + diagonal[a.e])
        self.coupling = 1 / (1 / self.cap_theta + a.c @ self.inverse_e)
        share = self.theta * self.inverse_e
        band = _band(
            diagonal[a.w],
            share * diagonal[a.e],
            share,
            self.coupling,
            a.variation.neighbours,
            a.variation.leaf_row,
            a.band,
        )
        self.band, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)

        slack = a.dense.slack
        schur = dsyrk(1.0, _forward_substitute(self.band.T, a.dense.coefficients).T, lower=1)
        schur += np.where(slack[:, None] == slack, self.inverse_t[slack], 0.0).T
        # The relative term keeps duplicate rows, which are singular once they bind, positive definite.
        schur[np.diag_indices(len(slack))] += 1 / theta[a.doses] + 1e-13 * schur.diagonal()
        self.schur, singular = dpotrf(schur, lower=1, overwrite_a=1, clean=0)
        if failed or singular:
            raise SolverError("the Newton matrix is not positive definite")

    def solve(self, g: Floats, h: Floats) -> tuple[Floats, Floats]:
        a, rows = self.a, self.a.dense
        pushed = self.theta * h[a.rises]
        g_e = g[a.e] + pushed - a.c_transposed @ (self.cap_theta * h[a.caps])
        g_w = g[a.w] + a.g_transposed @ (self.theta * self._solve_rises(g_e) - pushed)
        free_dose = (
            rows.coefficients @ dpbtrs(self.band, g_w, lower=1)[0] - (self.inverse_t * g[a.t])[rows.slack]
        )
        dy_dose = dpotrs(self.schur, free_dose + h[a.doses], lower=1)[0]

        dw = dpbtrs(self.band, g_w - dy_dose @ rows.coefficients, lower=1)[0]
        dt = self.inverse_t * (g[a.t] + np.bincount(rows.slack, dy_dose, a.slacks))
        rise = a.g @ dw
        de = self._solve_rises(g_e + self.theta * rise)
        dy = [self.theta * (rise - de + h[a.rises]), self.cap_theta * (a.c @ de + h[a.caps]), dy_dose]
        return np.concatenate([dw, dt, de]), np.concatenate(dy)

    def _solve_rises(self, right: Floats) -> Floats:
        """The block of e is diagonal, plus one rank for each leaf row's cap."""
        plain = self.inverse_e * right
        return plain - self.inverse_e * (self.a.c_transposed @ (self.coupling * (self.a.c @ plain)))


@kernel
def _band(
    diagonal: Floats,
    weight: Floats,
    share: Floats,
    coupling: Floats,
    neighbours: Integers,
    leaf_row: Integers,
    width: int,
) -> Floats:
    """diag + G' diag(weight) G + each leaf row's coupling u u', u = G' share; [j, i - j] holds entry (i, j).

    A kernel because it is assembled from many small blocks at every step.
    """
    n = len(diagonal)
    band = np.zeros((n, width))
    band[:, 0] = diagonal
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
def _forward_substitute(band: Floats, rows: Floats) -> Floats:
    """L^-1 rows'. A kernel because LAPACK's banded solver takes one right-hand side at a time."""
    n, width = band.shape
    out = np.empty((n, len(rows)))
    for i in range(n):
        row = out[i]
        for c in range(len(row)):
            row[c] = rows[c, i]
        for j in range(max(0, i - width + 1), i):
            factor, earlier = band[j, i - j], out[j]
            if factor != 0.0:
                for c in range(len(row)):
                    row[c] -= factor * earlier[c]
        row *= 1 / band[i, 0]
    return out
