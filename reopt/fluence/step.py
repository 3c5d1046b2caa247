"""One step along the central path: Mehrotra's (1992) predictor and corrector, then Gondzio's (1996)."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.fluence.newton import Constraints, Newton
from reopt.kernels import kernel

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
    primal_residual, dual_residual = a.residual(x) + s, a.gradient(x) + a.transposed(y) - z
    newton = Newton(a, z / x, y / s, rough)

    def towards(change: Floats, residuals: float = 1.0) -> Iterate:
        """The direction that changes the products primal * dual by `change`, to first order."""
        on_x, on_s = change[:size], change[size:]
        dx, dy = newton.solve(on_x / x - residuals * dual_residual, on_s / y + residuals * primal_residual)
        return Iterate(*_completed(change, now.primal, now.dual, dx, dy))

    products = now.primal * now.dual
    predictor = towards(-products)
    lengths = now.room(predictor)
    target = now.mu * max((now.moved(predictor, lengths).mu / now.mu) ** 3, least_centring)
    direction = towards(target - products - lengths[0] * lengths[1] * predictor.primal * predictor.dual)
    lengths = now.room(direction)

    for _ in range(CORRECTORS):
        if min(lengths) > 0.9:
            break
        further = min(1.0, 1.3 * lengths[0] + 0.2), min(1.0, 1.3 * lengths[1] + 0.2)
        correction = _correction(now.primal, now.dual, direction.primal, direction.dual, *further, target)
        corrected = direction.moved(towards(correction, residuals=0.0), (1, 1))
        longer = now.room(corrected)
        if sum(longer) < sum(lengths) + 0.02:
            break
        direction, lengths = corrected, longer
    if a.problem.smoothing:  # the gradient moves with the primal
        lengths = min(lengths), min(lengths)
    return now.moved(direction, (TO_BOUNDARY * lengths[0], TO_BOUNDARY * lengths[1])), lengths[0]


@kernel
def _completed(change: Floats, primal: Floats, dual: Floats, dx: Floats, dy: Floats) -> tuple[Floats, Floats]:
    """With the steps of the slacks and of the variables' multipliers. A kernel to spare temporaries."""
    on_primal, on_dual, size = np.empty(len(change)), np.empty(len(change)), np.uint64(len(dx))
    for n in range(len(dx)):
        on_primal[n], on_dual[n] = dx[n], (change[n] - dual[n] * dx[n]) / primal[n]
    for k in range(np.uint64(len(dy))):
        at = size + k
        on_primal[at], on_dual[at] = (change[at] - primal[at] * dy[k]) / dual[at], dy[k]
    return on_primal, on_dual


@kernel
def _correction(
    primal: Floats,
    dual: Floats,
    on_primal: Floats,
    on_dual: Floats,
    far: float,
    dual_far: float,
    target: float,
) -> Floats:
    """What would bring each product, so far along a direction, within a decade of the target. Likewise."""
    correction = np.empty(len(primal))
    for n in range(len(correction)):
        product = (primal[n] + far * on_primal[n]) * (dual[n] + dual_far * on_dual[n])
        correction[n] = max(min(max(product, 0.1 * target), 10 * target) - product, -10 * target)
    return correction
