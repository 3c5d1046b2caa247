"""The few hundred dose rows that the interior point carries, and the others that it keeps an eye on.

At every step it scans some thousand watched rows; now and then all that are likely; and every row at the end.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt.arrays import Floats, Integers, distinct
from reopt.dose.matrix import DoseMatrix
from reopt.fluence.newton import Constraints
from reopt.fluence.rows import VoxelRows
from reopt.fluence.step import Iterate

ADD_PER_STEP, KEEP = 110, 260  # rows
IDLE = 0.7  # % of the prescription from its bound; less as the gap closes
WATCH_WITHIN, LIKELY_WITHIN = 6.0, 25.0  # likewise
MOST_DROPS = 2  # of one row, so that none cycles
SETTLED_GAP = 0.2  # from here on the dose moves little, and fewer rows need watching


@dataclass
class Scanned:
    """Some rows, with a matrix that is quick to apply to them."""

    every: VoxelRows
    rows: Integers

    @cached_property
    def _parts(self) -> tuple[Integers, DoseMatrix, Integers]:
        every = self.every
        voxels, place = distinct(every.voxel[self.rows], every.problem.grid.size)
        return every.limit[self.rows], every.problem.matrix.restrict(voxels), place

    def excess(self, fluence: Floats, slacks: Floats) -> Floats:
        limit, matrix, place = self._parts
        return self.every.excess(limit, matrix.dose(fluence), place, fluence, slacks)


class WorkingSet:
    def __init__(self, every: VoxelRows, seeds: Integers) -> None:
        self.every, self.rows = every, seeds
        self.constraints = Constraints(every.problem, every.means().then(every.dense(seeds)))
        self.drops = np.zeros(len(every.voxel), np.int8)
        first = every.first_watched()
        first[seeds] = True
        self.watched = Scanned(every, np.flatnonzero(first))
        self.likely: Scanned | None = None

    def scan_widely(self, fluence: Floats, slacks: Floats, gap: float) -> Floats:
        """A sample misses hot spots: from now on watch whatever this fluence brings near a bound.

        Returns the excess of those. It looks at every row until the dose has settled, and then at the likely.
        """
        if self.likely:
            rows, excess = self.likely.rows, self.likely.excess(fluence, slacks)
        else:
            excess = self.every.scan(fluence, slacks)
            likely = excess > -LIKELY_WITHIN
            likely[self.watched.rows] = True
            rows, excess = np.flatnonzero(likely), excess[likely]
            self.likely = Scanned(self.every, rows) if gap < SETTLED_GAP else None
        near = excess > -min(WATCH_WITHIN, 0.3 + 10 * gap**0.5)
        near[rows.searchsorted(self.rows if gap < SETTLED_GAP else self.watched.rows)] = True
        self.watched = Scanned(self.every, rows[near])
        return excess[near]

    def worst_of_all(self, fluence: Floats, slacks: Floats) -> float:
        """The largest excess of any row. The next wide scan finds the likely rows again."""
        self.likely = None
        return float(self.every.scan(fluence, slacks).max(initial=0))

    def outside(self, excess: Floats) -> Floats:
        """With the rows that are in the set struck out."""
        outside = excess.copy()
        outside[self.watched.rows.searchsorted(self.rows)] = -np.inf
        return outside

    def exchange(self, now: Iterate, outside: Floats, gap: float, residual: float) -> Iterate:
        """Take in the worst rows, centred, and let go of as many idle ones."""
        sway = 2 * gap**0.5  # about as far as a row's dose still moves
        a, candidates = self.constraints, np.flatnonzero(outside > 0.5 * residual - min(0.5, sway))
        new = candidates[
            self.every.worst_of_each_cell(self.watched.rows[candidates], outside[candidates])[:ADD_PER_STEP]
        ]

        first = len(now.primal) - len(self.rows)
        s, y = now.primal[first:], now.dual[first:]
        idle = np.argsort(y / s)[: np.clip(len(self.rows) - KEEP, 0, ADD_PER_STEP)]
        idle = idle[(s[idle] > min(IDLE, sway)) & (self.drops[self.rows[idle]] < MOST_DROPS)]
        self.drops[self.rows[idle]] += 1

        kept = np.delete(np.arange(len(a.dense.bound)), len(self.every.problem.means) + idle)
        a.dense = a.dense.then(self.every.dense(self.watched.rows[new]), kept)
        self.rows = np.append(np.delete(self.rows, idle), self.watched.rows[new])
        slack = np.maximum(np.abs(outside[new], dtype=float), np.clip(10 * now.mu**0.5, 0.05, 1))
        primal, dual = np.delete(now.primal, first + idle), np.delete(now.dual, first + idle)
        return Iterate(np.append(primal, slack), np.append(dual, now.mu / slack))
