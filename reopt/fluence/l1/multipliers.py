"""The method of multipliers (Hestenes 1969, Powell 1969) on a programme of hinges.

It rounds each hinge's corner, and moves the corner until the rounding costs nothing. A step takes one product
with the dose matrix and one with its transpose, however many rows bind.
"""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.fluence.l1.programme import Programme
from reopt.kernels import kernel
from reopt.lbfgs import Lbfgs


@dataclass(frozen=True)
class Iteration:
    multipliers: Floats  # the next
    value: float  # of the Lagrangian
    decrease: float  # the share by which the Lagrangian fell
    averaged: Floats  # the multipliers over its later steps, which are less noisy and give a better bound


def iterate(
    lbfgs: Lbfgs, programme: Programme, penalties: Floats, multipliers: Floats, steps: int
) -> Iteration:
    """Some steps of `lbfgs` on the augmented Lagrangian."""
    seen = []

    def lagrangian(fluence: Floats) -> tuple[float, Floats]:
        value, slopes = rounded_hinges(programme.excess(fluence), programme.prices, penalties, multipliers)
        seen.append(slopes)
        return value + float(programme.cost @ fluence), programme.cost + programme.transposed(slopes)

    lbfgs.function, lbfgs.low, lbfgs.x = lagrangian, programme.low, np.maximum(lbfgs.x, programme.low)
    before, after = lbfgs.run(steps)
    updated = rounded_hinges(programme.excess(lbfgs.x), programme.prices, penalties, multipliers)[1]
    return Iteration(
        updated, after, (before - after) / max(abs(after), 1e-9), np.mean(seen[len(seen) // 2 :], axis=0)
    )


@kernel
def rounded_hinges(
    excess: Floats, prices: Floats, penalties: Floats, multipliers: Floats
) -> tuple[float, Floats]:
    """The sum of max over 0 <= y <= price of y excess - (y - multiplier)^2 / (2 penalty), and those y.

    A kernel to spare temporaries.
    """
    total, slopes = 0.0, np.empty(len(excess), np.float32)
    for n in range(len(excess)):
        y = min(max(multipliers[n] + penalties[n] * excess[n], np.float32(0)), prices[n])
        change = y - multipliers[n]
        total += y * excess[n] - change * change / (np.float32(2) * penalties[n])
        slopes[n] = y
    return total, slopes
