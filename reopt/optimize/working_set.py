"""The few hundred dose rows that the interior point carries, and the thousands that it watches."""

import numpy as np

from reopt.arrays import Floats, Integers, distinct
from reopt.optimize.newton import Constraints
from reopt.optimize.rows import VoxelRows
from reopt.optimize.step import Iterate

ADD_PER_STEP, KEEP = 110, 220  # rows
IDLE = 0.7  # % of the prescription from its bound
WATCH_WITHIN = 3.0  # likewise
MOST_DROPS = 2  # of one row, so that none cycles
SETTLED_GAP = 0.05  # from here on the dose moves little, and fewer rows need watching


class WorkingSet:
    def __init__(self, every: VoxelRows, seeds: Integers) -> None:
        self.every, self.rows = every, seeds
        self.constraints = Constraints(every.problem, every.means().then(every.dense(seeds)))
        self.drops = np.zeros(len(every.voxel), np.int8)
        watched = every.likely()
        watched[seeds] = True
        self._watch(np.flatnonzero(watched))

    def scan(self, fluence: Floats, slacks: Floats) -> Floats:
        """The excess of each watched row."""
        return self.every.excess(self.limit, self.matrix.dose(fluence), self.place, fluence, slacks)

    def scan_all(self, fluence: Floats, slacks: Floats, gap: float) -> Floats:
        """A sample misses hot spots: from now on watch whatever this fluence brings near a bound."""
        excess = self.every.scan(fluence, slacks)
        near = excess > -min(WATCH_WITHIN, 0.3 + 10 * gap**0.5)
        near[self.rows if gap < SETTLED_GAP else self.watched] = True
        self._watch(np.flatnonzero(near))
        return excess[self.watched]

    def outside(self, excess: Floats) -> Floats:
        """With the rows that are in the set struck out."""
        outside = excess.copy()
        outside[self.watched.searchsorted(self.rows)] = -np.inf
        return outside

    def exchange(self, now: Iterate, outside: Floats, near: float) -> Iterate:
        """Take in the worst rows, centred, and let go of as many idle ones."""
        a, candidates = self.constraints, np.flatnonzero(outside > -near)
        new = candidates[
            self.every.worst_of_each_cell(self.watched[candidates], outside[candidates])[:ADD_PER_STEP]
        ]

        first = len(now.primal) - len(self.rows)
        s, y = now.primal[first:], now.dual[first:]
        idle = np.argsort(y / s)[: np.clip(len(self.rows) - KEEP, 0, ADD_PER_STEP)]
        idle = idle[(s[idle] > IDLE) & (self.drops[self.rows[idle]] < MOST_DROPS)]
        self.drops[self.rows[idle]] += 1

        kept = np.delete(np.arange(len(a.dense.bound)), len(self.every.problem.means) + idle)
        a.dense = a.dense.then(self.every.dense(self.watched[new]), kept)
        self.rows = np.append(np.delete(self.rows, idle), self.watched[new])
        slack = np.maximum(np.abs(outside[new], dtype=float), np.clip(10 * now.mu**0.5, 0.05, 1))
        primal, dual = np.delete(now.primal, first + idle), np.delete(now.dual, first + idle)
        return Iterate(np.append(primal, slack), np.append(dual, now.mu / slack))

    def _watch(self, rows: Integers) -> None:
        self.watched, self.limit = rows, self.every.limit[rows]
        places, self.place = distinct(self.every.place[rows], len(self.every.voxel))
        self.matrix = self.every.matrix.restrict(places)
