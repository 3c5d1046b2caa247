"""The LP's dose rows. Of a million, a few hundred bind: both solvers find those as they go."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, distinct
from reopt.optimize.problem import TOLERANCE, Problem, Solution, Start

CELL = 3  # voxels along the side of a cell. Rows within one are nearly parallel, so one at a time is enough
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
        self.sign = np.repeat(np.array([k.sign for k in problem.limits], float), counts)
        self.bound = np.repeat(np.array([k.sign * k.bound for k in problem.limits], float), counts)
        reachable, self.place = distinct(self.voxel, problem.grid.size)
        self.matrix = problem.matrix.restrict(reachable)

    def scan(self, fluence: Floats, slacks: Floats) -> Floats:
        """The excess of every row."""
        return self.excess(slice(None), self.matrix.dose(fluence)[self.place], slacks)

    def excess(self, rows: Integers | slice, dose: Floats, slacks: Floats) -> Floats:
        """`dose` is that of the rows' voxels."""
        return self.sign[rows] * dose - slacks[self.limit[rows]] - self.bound[rows]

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
                found.append(first + np.flatnonzero(np.isin(self.voxel[first:end], wanted)))
        floors = np.flatnonzero(self.sign < 0)
        count = min(len(floors), max(SEEDS - sum(map(len, found)), SEEDS // 4))
        return np.union1d(
            np.concatenate(found), np.random.default_rng(0).choice(floors, count, replace=False)
        )

    def likely(self) -> Integers:
        """Rows to watch from the first step: those that open fields bring near, and a sample of others."""
        nearness = self.problem.open_dose[self.voxel]
        sampled = (np.arange(len(nearness)) % 11 == 0) & (nearness > 0.4 * self.bound)
        return np.flatnonzero(sampled | (nearness > 0.85 * self.bound))

    def dense(self, rows: Integers) -> "DenseRows":
        coefficients = self.problem.matrix.rows(self.voxel[rows]) * self.sign[rows, None]
        return DenseRows(coefficients, self.limit[rows], self.bound[rows])

    def means(self) -> "DenseRows":
        means, beamlets = self.problem.means, self.problem.variation.beamlets
        return DenseRows(
            np.reshape([k.sign * k.row for k in means], (len(means), beamlets)),
            len(self.problem.limits) + np.arange(len(means)),
            np.array([k.sign * k.bound for k in means], float),
        )

    def solution(
        self, fluence: Floats, slacks: Floats, working: Integers, proof: "Proof", solver: str, steps: int
    ) -> Solution:
        """The shortfalls are measured afresh, on every voxel."""
        dose = self.problem.matrix.dose(fluence)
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

    coefficients: Floats
    slack: Integers
    bound: Floats

    def then(self, others: "DenseRows", kept: Integers | slice = slice(None)) -> "DenseRows":
        return DenseRows(
            np.concatenate([self.coefficients[kept], others.coefficients]),
            np.r_[self.slack[kept], others.slack],
            np.r_[self.bound[kept], others.bound],
        )


@dataclass(frozen=True)
class Proof:
    """What weak duality says of any multipliers, however a solver came by them."""

    duals: Floats
    lower_bound: float
    impossible: bool

    @classmethod
    def of(cls, problem: Problem, rows: DenseRows, duals: Floats, rise_duals: Floats) -> "Proof":
        """Price the dose rows and the rises across the leaves, and minimize exactly over each leaf row."""
        variation, prices = problem.variation, problem.prices
        duals = np.maximum(duals, 0)
        duals = duals / np.maximum(np.bincount(rows.slack, duals, len(prices)) / prices, 1)[rows.slack]
        pull, constant = duals @ rows.coefficients, -float(duals @ rows.bound)
        across = rise_duals.clip(0, variation.weights)
        across[: variation.beamlets] = 0
        cost = problem.cost + pull + across @ variation.differences
        # Without the objective, a positive bound says that every fluence breaks some row (Farkas 1902).
        least_violation = constant + variation.cheapest(pull, 0.0, problem.w_max)
        lower_bound = constant + variation.cheapest(cost, 1.0, problem.w_max)
        return cls(duals, lower_bound, bool(least_violation > 1e-6 * duals.sum()))
