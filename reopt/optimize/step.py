"""One step along the central path: Mehrotra's (1992) predictor and corrector, then Gondzio's (1996)."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.optimize.newton import Constraints, Newton

TO_BOUNDARY = 0.98
CORRECTORS = 3


@dataclass(frozen=True)
class Iterate:
    """All positive: the variables then the rows' slacks, and the multiplier of each."""

    primal: Floats
    dual: Floats

    @property
    def mu(self) -> float:
        return float(self.primal @ self.dual) / len(self.primal)

    def moved(self, direction: "Iterate", lengths: tuple[float, float]) -> "Iterate":
        return Iterate(self.primal + lengths[0] * direction.primal, self.dual + lengths[1] * direction.dual)

    def room(self, direction: "Iterate") -> tuple[float, float]:
        """How far, up to 1, the primal and the dual can go and stay positive."""
        primal, dual = (direction.primal / self.primal).min(), (direction.dual / self.dual).min()
        return 1 / max(1.0, -primal), 1 / max(1.0, -dual)


def step(now: Iterate, a: Constraints, least_centring: float, rough: bool) -> tuple[Iterate, float]:
    """The next iterate, and the share of the primal residual that the step removed."""
    size = a.size
    x, s, z, y = now.primal[:size], now.primal[size:], now.dual[:size], now.dual[size:]
    primal_residual, dual_residual = a.residual(x) + s, a.slope(x) + a.transposed(y) - z
    newton = Newton(a, z / x, y / s, rough)

    def towards(change: Floats, residuals: float = 1.0) -> Iterate:
        """The direction that changes the products primal * dual by `change`, to first order."""
        on_x, on_s = change[:size], change[size:]
        dx, dy = newton.solve(on_x / x - residuals * dual_residual, on_s / y + residuals * primal_residual)
        return Iterate(np.concatenate([dx, (on_s - s * dy) / y]), np.concatenate([(on_x - z * dx) / x, dy]))

    products = now.primal * now.dual
    predictor = towards(-products)
    lengths = now.room(predictor)
    target = now.mu * max((now.moved(predictor, lengths).mu / now.mu) ** 3, least_centring)
    direction = towards(target - products - lengths[0] * lengths[1] * predictor.primal * predictor.dual)
    lengths = now.room(direction)

    for _ in range(CORRECTORS):
        if min(lengths) > 0.9:
            break
        trial = now.moved(direction, (min(1, 1.3 * lengths[0] + 0.2), min(1, 1.3 * lengths[1] + 0.2)))
        products = trial.primal * trial.dual
        pull = np.maximum(products.clip(0.1 * target, 10 * target) - products, -10 * target)
        corrected = direction.moved(towards(pull, residuals=0.0), (1, 1))
        longer = now.room(corrected)
        if sum(longer) < sum(lengths) + 0.02:
            break
        direction, lengths = corrected, longer
    if a.problem.smoothing:  # the gradient moves with the primal
        lengths = min(lengths), min(lengths)
    return now.moved(direction, (TO_BOUNDARY * lengths[0], TO_BOUNDARY * lengths[1])), lengths[0]
