"""L-BFGS within bounds (Nocedal 1980), by projection.

SciPy's spends as long on a step as the dose does, and forgets the curvature whenever a multiplier changes.
"""

from collections.abc import Callable

import numpy as np

from reopt.arrays import Floats
from reopt.kernels import kernel

MEMORY, TRIES = 24, 6
FIRST_STEP = 0.05  # the most that any variable moves, while no curvature is known


class Lbfgs:
    def __init__(
        self, function: Callable[[Floats], tuple[float, Floats]], start: Floats, low: Floats, high: Floats
    ) -> None:
        self.function, self.low, self.high, self.x = function, low, high, start.clip(low, high)
        self.moves, self.changes = np.zeros((2, MEMORY, len(start)), np.float32)
        self.known = 0

    def run(self, steps: int) -> tuple[float, float]:
        """Returns the value before and after. The function may have changed since the last call."""
        value, gradient = self.function(self.x)
        first = value
        for _ in range(steps):
            free = ~(((self.x <= self.low) & (gradient > 0)) | ((self.x >= self.high) & (gradient < 0)))
            direction, length = _direction(gradient * free, self.moves, self.changes, self.known) * free, 1.0
            for _ in range(TRIES):
                trial = np.minimum(np.maximum(self.x + length * direction, self.low), self.high)
                (new_value, new_gradient), predicted = (
                    self.function(trial),
                    float(gradient @ (trial - self.x)),
                )
                if new_value <= value + 1e-4 * predicted:
                    break
                length *= min(max(-predicted / (2 * (new_value - value - predicted)), 0.1), 0.5)
            else:
                if not self.known:
                    break
                self.known = 0
                continue
            move, change = trial - self.x, (new_gradient - gradient) * free
            if move @ change > 1e-6 * np.sqrt((move @ move) * (change @ change)):
                self.moves[self.known % MEMORY], self.changes[self.known % MEMORY] = move, change
                self.known += 1
            self.x, value, gradient = trial, new_value, new_gradient
        return first, value


@kernel
def _direction(gradient: Floats, moves: Floats, changes: Floats, known: int) -> Floats:
    """The two-loop recursion. A kernel because it is a hundred short vector operations."""
    direction = -gradient.astype(np.float32)
    if not known:
        return direction * np.float32(FIRST_STEP / max(np.abs(direction).max(), 1e-30))
    order = [(known - 1 - back) % MEMORY for back in range(min(known, MEMORY))]
    curvatures, shares = np.empty(MEMORY, np.float32), np.empty(MEMORY, np.float32)
    for k in order:
        curvatures[k] = moves[k] @ changes[k]
        shares[k] = moves[k] @ direction / curvatures[k]
        _add(direction, -shares[k], changes[k])
    direction *= curvatures[order[0]] / (changes[order[0]] @ changes[order[0]])
    for k in order[::-1]:
        _add(direction, shares[k] - changes[k] @ direction / curvatures[k], moves[k])
    return direction


@kernel
def _add(total: Floats, factor: np.float32, values: Floats) -> None:
    for n in range(len(total)):
        total[n] += factor * values[n]
