"""A few weighted apertures that fit a fluence map in least squares."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import optimize

from reopt.arrays import Floats, Integers, Mask
from reopt.delivery.technique import Apertures
from reopt.dose.beams import Field
from reopt.kernels import kernel

GOOD_FIT = 0.01  # of the map's norm: no aperture is added past this
JOINTLY = 4  # apertures that are placed at once; the work triples with each
TRIALS = 4


def fit_apertures(field: Field, fluence: Floats, count: int) -> Apertures:
    """Up to `count` apertures, added one at a time. Weights and leaves are fitted in turn."""
    jumps = np.abs(np.diff(fluence, prepend=0, append=0)).ravel()
    jumps = jumps[jumps > 0.01 * fluence.max()]
    best = _Fit(np.zeros(0), np.zeros((0, len(fluence), 2), np.int64), float(np.linalg.norm(fluence)))
    enough, rng = GOOD_FIT * best.error, np.random.default_rng(0)
    for size in range(1, count + 1):
        if best.error <= enough:
            break
        # Where a leaf ends, the fluence jumps by its aperture's weight: so jumps are good guesses.
        guesses = [
            np.r_[best.weights, jump] for jump in np.quantile(jumps, np.linspace(0.1, 0.7, TRIALS // 2))
        ]
        guesses += [rng.choice(jumps, size) for _ in range(TRIALS // 2)]
        levels = np.unique(np.round(jumps / fluence.max(), 3)) * fluence.max()
        if size <= 3 and len(levels) <= 13:  # no more than three apertures can make: try them all
            guesses += [np.array(weights) for weights in combinations(levels, size)]
        for weights in guesses:
            fit = _alternate(fluence, field.open, weights, best.columns)
            best = fit if not len(best.weights) or fit.cost < best.cost else best
            if best.error <= enough:
                break
    used = best.weights > 0
    return Apertures(best.weights[used], field.x_edges_mm[best.columns[used]])


@dataclass(frozen=True)
class _Fit:
    weights: Floats
    columns: Integers  # (aperture, row, bank)
    error: float

    @property
    def cost(self) -> float:
        """A slightly better fit is not worth many more MU, but an exact one is."""
        return self.error * float(self.weights.sum()) ** 1.5


def _alternate(fluence: Floats, open_: Mask, weights: Floats, earlier: Integers) -> _Fit:
    count = len(weights)
    columns = np.zeros((count, len(fluence), 2), np.int64)
    columns[: len(earlier)] = earlier
    cells, error = np.arange(fluence.shape[1]), np.inf
    for turn in range(3):
        moving = np.unique((count - 1 - turn * (JOINTLY - 1) - np.arange(JOINTLY)) % count)
        _place(fluence, open_, weights, moving, columns)
        cover = (cells >= columns[..., :1]) & (cells < columns[..., 1:])
        before, (weights, error) = error, optimize.nnls(cover.reshape(count, -1).T, fluence.ravel())
        if error > 0.99 * before:
            break
    return _Fit(weights, columns, error)


@kernel
def _place(fluence: Floats, open_: Mask, weights: Floats, moving: Integers, columns: Integers) -> None:
    """Move some apertures' leaves to the exact least squares, row by row, by dynamic programming.

    Along a row each aperture is first shut, then open, then shut for good: a state is one such digit for
    each. A kernel because that is thousands of tiny steps.
    """
    states, width = 3 ** len(moving), fluence.shape[1]
    digits, level = np.empty((states, len(moving)), np.int64), np.zeros(states)
    for state, m in np.ndindex(digits.shape):
        digits[state, m] = state // 3**m % 3
        level[state] += weights[moving[m]] * (digits[state, m] == 1)
    steps = np.array([(s - 3**m, s) for m in range(len(moving)) for s in range(states) if digits[s, m]])
    came_from = np.empty((width, states), np.int64)
    for row in range(len(fluence)):
        rest = fluence[row].copy()
        for k in range(len(weights)):
            if k not in moving:
                for column in range(columns[k, row, 0], columns[k, row, 1]):
                    rest[column] -= weights[k]
        cost = np.zeros(states)
        for column in range(width):
            origin = came_from[column]
            for state in range(states):
                origin[state] = state
            for n in range(len(steps)):
                before, after = np.uint64(steps[n, 0]), np.uint64(steps[n, 1])
                origin[after] = origin[before if cost[before] < cost[after] else after]
                cost[after] = min(cost[before], cost[after])
            for state in range(states):
                cost[state] += (rest[column] - level[state]) ** 2 * (1 if open_[row, column] else 4)
        state = int(cost.argmin())
        for k in moving:
            columns[k, row, 0] = columns[k, row, 1] = 0
        for column in range(width - 1, -1, -1):
            for m, k in enumerate(moving):
                if digits[state, m] == 1:
                    columns[k, row, 0], columns[k, row, 1] = column, max(columns[k, row, 1], column + 1)
            state = came_from[column, state]
