"""The LP's dose rows. Of a million, a few hundred bind: both solvers find those as they go."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Mask
from reopt.fluence.problem import GAP, TOLERANCE, Problem, Solution, Start
from reopt.kernels import kernel

CELL = 4  # voxels along the side of a cell. Rows within one are nearly parallel, so one at a time is enough
SEEDS = 120


class VoxelRows:
    """Every voxel row that can be violated, numbered: sign dose[voxel] - t[limit] <= bound."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # No beamlet passes w_max, so no voxel gets more than w_max times its open dose.
        voxels = [
            k.voxels if k.sign < 0 else k.voxels[problem.open_dose[k.voxels] > k.bound / problem.w_max]
            for k in problem.limits
        ]
        counts = [len(each) for each in voxels]
        self.voxel = np.concatenate([np.empty(0, int), *voxels])
        self.limit = np.repeat(np.arange(len(voxels)), counts)
        self.signs = np.array([k.sign for k in problem.limits], float)
        self._latest: tuple[Floats, Floats] = np.empty(0), np.empty(0)

    def dose(self, fluence: Floats) -> Floats:
        """On every voxel. The latest is kept, for the last scan is of the solution."""
        if not np.array_equal(fluence, self._latest[0]):
            self._latest = fluence.copy(), self.problem.matrix.dose(fluence)
        return self._latest[1]

    def scan(self, fluence: Floats, slacks: Floats) -> Floats:
        """The excess of every row."""
        return self.excess(self.limit, self.dose(fluence), self.voxel, fluence, slacks)

    def excess(
        self, limit: Integers, dose: Floats, place: Integers, fluence: Floats, slacks: Floats
    ) -> Floats:
        """Of some rows, given by their limit and their place in `dose`."""
        allowed = self.signs * self.problem.bounds(fluence) + slacks[self.problem.slack_of[: len(self.signs)]]
        return _excess(limit, dose, place, self.signs, allowed)

    def worst_of_each_cell(self, rows: Integers, excess: Floats) -> Integers:
        """Places in `rows`, worst first."""
        ranked = np.argsort(-excess, kind="stable")
        shape = self.problem.grid.shape
        z, y, x = np.unravel_index(self.voxel[rows[ranked]], shape)
        cell = ((self.limit[rows[ranked]] * shape[0] + z // CELL) * shape[1] + y // CELL) * shape[
            2
        ] + x // CELL
        return ranked[np.sort(np.unique(cell, return_index=True)[1])]

    def seeds(self, start: Start | None) -> Integers:
        """The first working set: rows where the start binds, and an even spread over the floors."""
        grid, found = self.problem.grid, [np.empty(0, int)]
        for index, limit in enumerate(self.problem.limits):
            first, end = self.limit.searchsorted([index, index + 1])
            if start and limit.name in start.binding_mm and end > first:
                nearest = np.rint(grid.position(start.binding_mm[limit.name])).astype(int)
                wanted = np.ravel_multi_index(tuple(nearest.T[::-1]), grid.shape, mode="clip")
                found.append(first + np.flatnonzero(np.isin(self.voxel[first:end], wanted, kind="table")))
        floors = np.flatnonzero((self.signs < 0)[self.limit])
        count = min(len(floors), max(SEEDS - sum(map(len, found)), SEEDS // 4))
        return np.union1d(
            np.concatenate(found), np.random.default_rng(0).choice(floors, count, replace=False)
        )

    def first_watched(self) -> Mask:
        """The floors, and a sample of the rows that open fields give much of their ceiling."""
        watched, some = (self.signs < 0)[self.limit], slice(None, None, 11)
        bound = np.array([k.sign * k.bound for k in self.problem.limits], np.float32)[self.limit[some]]
        watched[some] = self.problem.open_dose[self.voxel[some]] > 0.4 * bound
        return watched

    def dense(self, rows: Integers) -> "DenseRows":
        problem, limit = self.problem, self.limit[rows]
        coefficients = problem.matrix.rows(self.voxel[rows]).astype(np.float32, copy=False)
        for index, each in enumerate(problem.limits):
            if each.relative is not None:
                coefficients[limit == index] -= each.relative
        coefficients *= self.signs[limit, None].astype(np.float32)
        bounds = np.array([k.sign * k.bound for k in problem.limits], float)
        return DenseRows(coefficients, problem.slack_of[limit], bounds[limit])

    def means(self) -> "DenseRows":
        means, beamlets = self.problem.means, self.problem.variation.beamlets
        return DenseRows(
            np.array([k.sign * k.row for k in means], np.float32).reshape(len(means), beamlets),
            self.problem.slack_of[len(self.problem.limits) :],
            np.array([k.sign * k.bound for k in means], float),
        )

    def solution(
        self, fluence: Floats, slacks: Floats, working: Integers, proof: "Proof", solver: str, steps: int
    ) -> Solution:
        """The shortfalls are measured afresh, on every voxel."""
        dose = self.dose(fluence)
        shortfalls = self.problem.shortfalls(fluence, dose)
        return Solution(
            fluence=fluence,
            dose=dose,
            shortfalls=shortfalls,
            objective=self.problem.objective(fluence, np.clip(slacks, shortfalls - TOLERANCE, None)),
            lower_bound=proof.lower_bound,
            impossible=proof.impossible,
            limit=self.limit[working],
            voxel=self.voxel[working],
            dual=proof.duals[len(self.problem.means) :],
            solver=solver,
            steps=steps,
        )


@dataclass(frozen=True)
class DenseRows:
    """coefficients @ w - t[slack] <= bound. The means come first."""

    coefficients: Floats  # in single precision, as the matrix is. Sums over them are in double
    slack: Integers
    bound: Floats

    def times(self, fluence: Floats) -> Floats:
        return _times(self.coefficients, fluence)

    def weighted(self, duals: Floats) -> Floats:
        return _weighted(self.coefficients, duals)

    def then(self, others: "DenseRows", kept: Integers | None = None) -> "DenseRows":
        kept = np.arange(len(self.bound)) if kept is None else kept
        coefficients = np.empty((len(kept) + len(others.bound), others.coefficients.shape[1]), np.float32)
        self.coefficients.take(kept, axis=0, out=coefficients[: len(kept)], mode="clip")
        coefficients[len(kept) :] = others.coefficients
        slack, bound = np.append(self.slack[kept], others.slack), np.append(self.bound[kept], others.bound)
        return DenseRows(coefficients, slack, bound)


@dataclass(frozen=True)
class Proof:
    """What weak duality says of any multipliers, however a solver came by them."""

    duals: Floats
    lower_bound: float
    impossible: bool

    @classmethod
    def of(
        cls, problem: Problem, rows: DenseRows, duals: Floats, rise_duals: Floats, near: Floats
    ) -> "Proof":
        """Price the dose rows and the rises across the leaves, and minimize exactly over each leaf row.

        Any smoothing is replaced by its tangent at the fluence `near`, which lies below it.
        """
        variation, prices = problem.variation, problem.prices
        duals = np.maximum(duals, 0)
        duals = duals / np.maximum(np.bincount(rows.slack, duals, len(prices)) / prices, 1)[rows.slack]
        weighted, constant = rows.weighted(duals), -float(duals @ rows.bound)
        across = rise_duals.clip(0, variation.weights)
        across[: variation.beamlets] = 0
        gradient = problem.gradient(near)
        cost = gradient + weighted + across @ variation.differences
        # Without the objective, a positive bound says that every fluence breaks some row (Farkas 1902).
        least_violation = constant + variation.cheapest(weighted, 0 * weighted, problem.w_max)
        constant -= float((gradient - problem.cost) @ near) / 2
        lower_bound = constant + variation.cheapest(cost, variation.weights, problem.w_max)
        return cls(duals, lower_bound, bool(least_violation > 1e-6 * duals.sum()))

    def closes(self, objective: float) -> bool:
        return abs(objective - self.lower_bound) <= GAP * max(abs(objective), 1.0)


@kernel
def _excess(limit: Integers, dose: Floats, place: Integers, signs: Floats, allowed: Floats) -> Floats:
    """A kernel because numpy would gather four arrays of this length at every step."""
    excess = np.empty(len(limit), np.float32)
    for n in range(len(limit)):
        k = np.uint64(limit[n])  # unsigned indices spare the checks for negative ones
        excess[n] = signs[k] * dose[np.uint64(place[n])] - allowed[k]
    return excess


@kernel
def _times(rows: Floats, fluence: Floats) -> Floats:
    """rows @ fluence. A kernel because BLAS does not mix precisions."""
    out = np.empty(len(rows))
    for m in range(len(rows)):
        total = 0.0
        for n in range(len(fluence)):
            total += rows[m, n] * fluence[n]
        out[m] = total
    return out


@kernel
def _weighted(rows: Floats, duals: Floats) -> Floats:
    """duals @ rows, likewise."""
    out = np.zeros(rows.shape[1])
    for m, dual in enumerate(duals):
        for n in range(len(out)):
            out[n] += dual * rows[m, n]
    return out
