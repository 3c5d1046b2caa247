"""Moving leaf tips and weights continuously down a penalty (direct aperture optimization, by L-BFGS-B)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures import Apertures
from reopt.dose.beams import Field
from reopt.kernels import kernel

# One unit of a parameter changes the dose about equally, be it a weight or a tip.
WEIGHT_UNIT, TIP_UNIT_MM = 0.12, 5.0
MU_STIFFNESS = 6.0
# A pair's parameters are the middle and the width of its opening, so that a bound keeps it from crossing.
_TO_TIPS = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)


@dataclass(frozen=True)
class Room:
    """What the apertures must keep to. Weights are in the units of the fluence."""

    transmission: float
    least_weight: float
    most_total_weight: float
    least_area_mm2: float


class Layout:
    """Apertures as flat arrays of their open leaf pairs, over fields of 1 mm columns."""

    def __init__(self, fields: Sequence[Field], apertures: Sequence[Apertures], transmission: float) -> None:
        self.fields, self.apertures, self.transmission = fields, apertures, transmission
        self.sizes = np.array([field.open.size for field in fields])
        self.starts = np.cumsum(self.sizes) - self.sizes
        counts = [len(each.weights) for each in apertures]
        self.beam = np.repeat(np.arange(len(fields)), counts)
        self.weights = np.concatenate([each.weights for each in apertures])
        self.open = [np.nonzero(np.ones(each.tips_mm.shape[:2])) for each in apertures]
        pairs, tips, heights = [], [], []
        for b, (field, each, (aperture, row)) in enumerate(zip(fields, apertures, self.open, strict=True)):
            width = field.open.shape[1]
            pairs.append(
                np.column_stack([sum(counts[:b]) + aperture, self.starts[b] + width * row, 0 * row + width])
            )
            tips.append(each.tips_mm[aperture, row] - field.x_edges_mm[0])
            heights.append(np.diff(field.y_edges_mm)[row])
        self.pairs = np.concatenate(pairs)  # aperture, first place in the fluence, columns
        self.tips, self.heights_mm = np.concatenate(tips), np.concatenate(heights)

    def fluence(self, weights: Floats, tips: Floats) -> Floats:
        leak = np.repeat(self.transmission * np.bincount(self.beam, weights, len(self.sizes)), self.sizes)
        return leak + _paint(self.pairs, (1 - self.transmission) * weights, tips, len(leak))

    def gradient(self, weights: Floats, tips: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """The chain rule through `fluence`."""
        by_weight, by_tip = _unpaint(self.pairs, weights, tips, (1 - self.transmission) * slope)
        return by_weight + self.transmission * np.add.reduceat(slope, self.starts)[self.beam], by_tip

    def unpacked(self, weights: Floats, tips: Floats) -> list[Apertures]:
        unpacked = []
        for b, (field, each, places) in enumerate(zip(self.fields, self.apertures, self.open, strict=True)):
            tips_mm = each.tips_mm.copy()
            tips_mm[places] = (
                np.maximum.accumulate(tips[self.beam[self.pairs[:, 0]] == b], axis=1) + field.x_edges_mm[0]
            )
            unpacked.append(Apertures(weights[self.beam == b], tips_mm))
        return unpacked


def refine(
    layout: Layout,
    penalty: Callable[[Floats], tuple[float, Floats]],
    room: Room,
    steps: int,
    checkpoint: Callable[[], None],
) -> list[Apertures]:
    count, aperture = len(layout.weights), layout.pairs[:, 0]
    tip_unit = TIP_UNIT_MM / np.maximum(layout.weights, 0.05)[aperture, None]  # weak segments move further

    def unscaled(p: Floats) -> tuple[Floats, Floats]:
        return WEIGHT_UNIT * p[:count], tip_unit * (p[count:].reshape(-1, 2) @ _TO_TIPS)

    def objective(p: Floats) -> tuple[float, Floats]:
        checkpoint()
        weights, tips = unscaled(p)
        value, slope = penalty(layout.fluence(weights, tips))
        by_weight, by_tip = layout.gradient(weights, tips, slope)
        too_much = MU_STIFFNESS * max(weights.sum() - room.most_total_weight, 0)
        widths = np.maximum(tips[:, 1] - tips[:, 0], 0)
        too_small = (
            np.maximum(room.least_area_mm2 - np.bincount(aperture, widths * layout.heights_mm, count), 0) / 50
        )
        by_tip += (2 / 50 * too_small[aperture] * layout.heights_mm)[:, None] * [1, -1]
        gradient = np.concatenate(
            [
                WEIGHT_UNIT * (by_weight + 2 * MU_STIFFNESS * too_much),
                (tip_unit * by_tip @ _TO_TIPS.T).ravel(),
            ]
        )
        return value + too_much**2 + too_small @ too_small, gradient

    start = np.r_[layout.weights / WEIGHT_UNIT, (layout.tips / tip_unit @ _TO_TIPS.T).ravel()]
    lowest = np.r_[np.full(count, room.least_weight / WEIGHT_UNIT), np.tile([-np.inf, 0], len(aperture))]
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5}
    found = optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(lowest, np.inf), options=options
    )
    return layout.unpacked(*unscaled(found.x))


@kernel
def _paint(pairs: Integers, weights: Floats, tips: Floats, size: int) -> Floats:
    """Add each opening to its row. A kernel because it runs hundreds of times on hundreds of short rows."""
    fluence = np.zeros(size)
    for n, (aperture, first, width) in enumerate(pairs):
        left, right = max(tips[n, 0], 0.0), min(tips[n, 1], width)
        for column in range(int(left), int(np.ceil(right))):
            fluence[first + column] += weights[aperture] * max(
                min(right, column + 1) - max(left, column), 0.0
            )
    return fluence


@kernel
def _unpaint(pairs: Integers, weights: Floats, tips: Floats, slope: Floats) -> tuple[Floats, Floats]:
    """The derivatives of slope . `_paint` by the weights and the tips."""
    by_weight, by_tip = np.zeros(len(weights)), np.zeros_like(tips)
    for n, (aperture, first, width) in enumerate(pairs):
        left, right = max(tips[n, 0], 0.0), min(tips[n, 1], width)
        if left <= right and left < width and right > 0:
            for column in range(int(left), int(np.ceil(right))):
                by_weight[aperture] += slope[first + column] * (min(right, column + 1) - max(left, column))
            # Behind a jaw a tip changes nothing, but it should still feel a pull back into the field.
            at_left, at_right = slope[first + int(left)], slope[first + int(np.ceil(right)) - 1]
            by_tip[n, 0] = -weights[aperture] * (at_left if tips[n, 0] > 0 else max(at_left, 0.0))
            by_tip[n, 1] = weights[aperture] * (at_right if tips[n, 1] < width else max(at_right, 0.0))
    return by_weight, by_tip
