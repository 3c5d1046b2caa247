"""Leaves and MU as one vector of variables: its bounds, its fluence, and a penalty on the limits."""

from collections.abc import Callable, Sequence

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.technique import Apertures, ApertureTechnique
from reopt.kernels import kernel

# One unit of a variable changes the dose about equally, be it a weight or a tip.
WEIGHT_UNIT, TIP_UNIT_MM = 0.08, 7.0
LIMIT_PENALTY = 0.03  # for each squared mm by which a leaf passes a limit
# Of a beam's weight, if all its rows were open by just so much. A millimetre's error in the leaves' model is
# a quarter of such an opening's dose.
NARROW_PRICE, NARROW_MM = 2.0, 4.0
# A pair's variables are the middle and the width of its opening, so that a bound keeps it from crossing.
_TO_TIPS = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)

# Of a fluence and its total weight: a value, and its gradients by the two.
FluenceFunction = Callable[[Floats, float], tuple[float, Floats, float]]


class Variables:
    """The weights come first. Tips are in columns from their field's edge, and padding stays closed."""

    def __init__(self, technique: ApertureTechnique, apertures: Sequence[Apertures]) -> None:
        self.technique, self.mlc, rows = technique, technique.setup.machine.mlc, technique.shape[1]
        self.exposures, self.limits = technique.exposures(apertures), technique.limits(apertures)
        self.sizes = np.array([(len(each.weights), len(each.tips_mm)) for each in apertures])
        beam = np.repeat(np.arange(len(apertures)), self.sizes[:, 1])
        edges_mm = np.array([field.x_edges_mm[0] for field in technique.fields])
        self.origin_mm = edges_mm[beam]

        def padded(by_beam: Sequence[Floats], origins_mm: Floats) -> Floats:
            whole = np.zeros((sum(map(len, by_beam)), rows, 2))
            for each, x, end in zip(by_beam, origins_mm, np.cumsum(list(map(len, by_beam))), strict=True):
                whole[end - len(each) : end, : each.shape[1]] = each - x
            return whole

        tips = padded([each.tips_mm for each in apertures], edges_mm)
        self.reach = padded([each[None] for each in technique.reach_mm], edges_mm)[beam]
        heights_mm = [np.diff(field.y_edges_mm)[None, :, None] for field in technique.fields]
        self.heights_mm = padded(heights_mm, 0 * edges_mm)[beam, :, 0].copy()
        weights = np.concatenate([each.weights for each in apertures])
        self.count, self.tip_unit = (
            len(weights),
            (TIP_UNIT_MM / technique.tip_weights(weights))[:, None, None],
        )

        # How far each bank's leaves may go towards the other's. A carriage that stands still keeps them near
        # their own side of the field.
        sides_mm = np.array([field.x_edges_mm[[0, -1]] for field in technique.fields])[beam] * [1, -1]
        is_held = self.mlc.span_holds_throughout(bool(len(self.limits.moving)))
        furthest_mm = sides_mm + (self.mlc.max_span_mm - 1.0 if is_held else np.inf)
        self.furthest = np.minimum(furthest_mm, self.mlc.past_axis_mm) - self.origin_mm[:, None] * [1, -1]

        scale = technique.protocol.objective.narrow_openings * technique.setup.is_calibrated
        self.narrow_price = NARROW_PRICE * scale / len(technique.setup.beams)

        live, mu_unit = np.diff(self.reach) > 0, technique.mu_per_unit * WEIGHT_UNIT
        lowest = np.where(live, np.array([-np.inf, self.limits.min_gap_mm / np.sqrt(2)]), 0) / self.tip_unit
        self.start = np.r_[weights / WEIGHT_UNIT, (live * tips / self.tip_unit @ _TO_TIPS.T).ravel()]
        self.low = np.r_[self.limits.min_mu / mu_unit, lowest.ravel()]
        self.high = np.r_[self.limits.max_mu / mu_unit, np.where(live, [np.inf, np.inf], 0).ravel()]

    def apertures(self, x: Floats) -> list[Apertures]:
        (weights, tips), (weight_ends, tip_ends) = self._unscaled(x), self.sizes.cumsum(axis=0)[:-1].T
        by_beam = np.split(weights, weight_ends), np.split(tips + self.origin_mm[:, None, None], tip_ends)
        return [
            Apertures(w, t[:, : len(field.open)])
            for w, t, field in zip(*by_beam, self.technique.fields, strict=True)
        ]

    def total_weight(self, x: Floats) -> float:
        return WEIGHT_UNIT * float(x[: self.count].sum())

    def fluence(self, x: Floats) -> Floats:
        return _fluence(*self._arguments(*self._unscaled(x)), self.technique.shape).ravel()

    def evaluate(self, x: Floats, function: FluenceFunction) -> tuple[float, Floats]:
        """A function of the fluence, plus the penalty on the limits. With its gradient by the variables."""
        (weights, tips), mlc, shape = self._unscaled(x), self.mlc, self.technique.shape
        arguments = self._arguments(weights, tips)
        value, by_fluence, by_total = function(_fluence(*arguments, shape).ravel(), float(weights.sum()))
        by_weight, by_tip = _fluence_gradient(*arguments, by_fluence.reshape(shape))
        bounds = (
            100.0 * self.limits.min_area_cm2,
            mlc.max_span_mm - 1.0,
            -np.inf if mlc.interdigitation else float(mlc.min_gap_mm),
        )
        moving, travel_mm = self.limits.moving, self.limits.max_travel_mm
        value += _limit_penalty(
            tips, self.reach, self.heights_mm, self.furthest, moving, travel_mm, bounds, by_tip
        )
        value += _narrow_price(
            *arguments[:4],
            self.heights_mm,
            float(self.limits.min_gap_mm),
            self.narrow_price,
            by_weight,
            by_tip,
        )
        if mlc.layers == 2:
            value += _shared_leaf_penalty(tips, self.heights_mm, by_tip)
        by_pair = (self.tip_unit * by_tip).reshape(-1, 2) @ _TO_TIPS.T
        return value, np.concatenate([WEIGHT_UNIT * (by_weight + by_total), by_pair.ravel()])

    def _unscaled(self, x: Floats) -> tuple[Floats, Floats]:
        tips = (x[self.count :].reshape(-1, 2) @ _TO_TIPS).reshape(self.reach.shape)
        return WEIGHT_UNIT * x[: self.count], self.tip_unit * tips

    def _arguments(
        self, weights: Floats, tips: Floats
    ) -> tuple[Integers, Floats, Floats, Floats, Floats, float]:
        return self.exposures.indices, self.exposures.shares, weights, tips, self.reach, self.mlc.leakage


@kernel
def _edges(
    tips: Floats, reach: Floats, before: int, after: int, row: int, later: float
) -> tuple[float, float, float, float]:
    """The two jaws and the two leaves, from left to right."""
    low, high = reach[before, row, 0], reach[before, row, 1]
    left = tips[before, row, 0] + later * (tips[after, row, 0] - tips[before, row, 0])
    right = tips[before, row, 1] + later * (tips[after, row, 1] - tips[before, row, 1])
    return low, min(max(left, low), high), min(max(right, low), high), high


@kernel
def _fluence(
    exposures: Integers,
    shares: Floats,
    weights: Floats,
    tips: Floats,
    reach: Floats,
    transmission: float,
    shape: tuple[int, int, int],
) -> Floats:
    """Each edge is a step in its row, and the steps are summed. A kernel: every step needs it."""
    steps, heights = (
        np.zeros((shape[0], shape[1], shape[2] + 2)),
        (transmission, 1 - transmission, transmission - 1, -transmission),
    )
    for n in range(len(exposures)):
        view, weight = exposures[n, 0], weights[exposures[n, 1]] * shares[n, 0]
        for row in range(shape[1]):
            edges = _edges(tips, reach, exposures[n, 2], exposures[n, 3], row, shares[n, 1])
            for k in range(4):
                column = int(edges[k])
                steps[view, row, column] += weight * heights[k] * (column + 1 - edges[k])
                steps[view, row, column + 1] += weight * heights[k] * (edges[k] - column)
    fluence = np.empty(shape, np.float32)
    for view, row in np.ndindex(shape[:2]):
        level = 0.0
        for column in range(shape[2]):
            level += steps[view, row, column]
            fluence[view, row, column] = level if level > 1e-9 else 0.0
    return fluence


@kernel
def _fluence_gradient(
    exposures: Integers,
    shares: Floats,
    weights: Floats,
    tips: Floats,
    reach: Floats,
    transmission: float,
    by_fluence: Floats,
) -> tuple[Floats, Floats]:
    """The derivatives of by_fluence . `_fluence` by the weights and the tips."""
    (views, rows, columns), heights = (
        by_fluence.shape,
        (transmission, 1 - transmission, transmission - 1, -transmission),
    )
    beyond = np.zeros((views, rows, columns + 2))
    for view, row in np.ndindex(views, rows):
        for column in range(columns - 1, -1, -1):
            beyond[view, row, column] = beyond[view, row, column + 1] + by_fluence[view, row, column]
    by_weight, by_tip = np.zeros(len(weights)), np.zeros_like(tips)
    for n in range(len(exposures)):
        view, own, before, after = exposures[n, 0], exposures[n, 1], exposures[n, 2], exposures[n, 3]
        for row in range(rows):
            edges = _edges(tips, reach, before, after, row, shares[n, 1])
            for k in range(4):
                column = int(edges[k])
                here = beyond[view, row, column] - beyond[view, row, column + 1]
                by_weight[own] += (
                    shares[n, 0] * heights[k] * (beyond[view, row, column] - (edges[k] - column) * here)
                )
                if k in (1, 2) and edges[0] < edges[k] < edges[3]:
                    by_edge = -weights[own] * shares[n, 0] * heights[k] * here
                    by_tip[before, row, k - 1] += (1 - shares[n, 1]) * by_edge
                    by_tip[after, row, k - 1] += shares[n, 1] * by_edge
    return by_weight, by_tip


@kernel
def _limit_penalty(
    tips: Floats,
    reach: Floats,
    heights_mm: Floats,
    furthest: Floats,
    moving: Integers,
    max_travel_mm: Floats,
    limits: tuple[float, float, float],
    by_tip: Floats,
) -> float:
    """The squared excess over each limit. `by_tip` gains its gradient. A kernel: nearly all terms are 0."""
    (least_area_mm2, span_mm, neighbours_gap_mm), total = limits, 0.0
    for n in range(len(tips)):
        rows = int(np.count_nonzero(heights_mm[n]))
        small = max(least_area_mm2 - ((tips[n, :, 1] - tips[n, :, 0]) * heights_mm[n]).sum(), 0.0) / 10
        total += small**2
        for bank, sign in enumerate((1.0, -1.0)):  # towards the other bank
            hindmost = (sign * tips[n, :rows, bank]).argmin()
            for row in range(rows):
                tip = tips[n, row, bank]
                outside = tip - min(max(tip, reach[n, row, 0] + 0.01), reach[n, row, 1] - 0.01)
                past = max(sign * tip - furthest[n, bank], 0.0)
                spread = max(sign * (tip - tips[n, hindmost, bank]) - span_mm, 0.0)
                total += outside**2 + past**2 + spread**2
                by_tip[n, row, bank] += (
                    2 * LIMIT_PENALTY * (outside + sign * (past + spread + small * heights_mm[n, row] / 10))
                )
                by_tip[n, hindmost, bank] -= 2 * LIMIT_PENALTY * sign * spread
                crossed = sign * (tip - tips[n, min(row + 1, rows - 1), 1 - bank]) + neighbours_gap_mm
                if row + 1 < rows and crossed > 0:
                    total += crossed**2
                    by_tip[n, row, bank] += 2 * LIMIT_PENALTY * sign * crossed
                    by_tip[n, row + 1, 1 - bank] -= 2 * LIMIT_PENALTY * sign * crossed
    for k, n in enumerate(moving):
        for row, bank in np.ndindex(tips.shape[1:]):
            move = tips[n + 1, row, bank] - tips[n, row, bank]
            fast = move - min(max(move, -max_travel_mm[k]), max_travel_mm[k])
            total += fast**2
            by_tip[n + 1, row, bank] += 2 * LIMIT_PENALTY * fast
            by_tip[n, row, bank] -= 2 * LIMIT_PENALTY * fast
    return LIMIT_PENALTY * total


@kernel
def _narrow_price(
    exposures: Integers,
    shares: Floats,
    weights: Floats,
    tips: Floats,
    heights_mm: Floats,
    closed_mm: float,
    price: float,
    by_weight: Floats,
    by_tip: Floats,
) -> float:
    """For each row, x^2 exp(2 - 2x) of its width x over NARROW_MM: 0 when closed, and little when wide."""
    total = 0.0
    for n in range(len(exposures)):
        own, point = exposures[n, 1], exposures[n, 2] if shares[n, 1] < 0.5 else exposures[n, 3]
        length_mm = heights_mm[point].sum()
        for row in range(tips.shape[1]):
            x = (tips[point, row, 1] - tips[point, row, 0] - closed_mm) / NARROW_MM
            if 0 < x < 8:
                each = price * shares[n, 0] * heights_mm[point, row] / length_mm * x * np.exp(2 - 2 * x)
                total += weights[own] * each * x
                by_weight[own] += each * x
                by_width = weights[own] * each * 2 * (1 - x) / NARROW_MM
                by_tip[point, row, 0] -= by_width
                by_tip[point, row, 1] += by_width
    return total


@kernel
def _shared_leaf_penalty(tips: Floats, heights_mm: Floats, by_tip: Floats) -> float:
    """The same for staggered layers, in which no row's tip can stand out past both its neighbours'."""
    total = 0.0
    for n in range(len(tips)):
        for row in range(1, np.count_nonzero(heights_mm[n]) - 1):
            for bank, sign in enumerate((1.0, -1.0)):
                foremost = (
                    row - 1 if sign * (tips[n, row - 1, bank] - tips[n, row + 1, bank]) > 0 else row + 1
                )
                ahead = max(sign * (tips[n, row, bank] - tips[n, foremost, bank]), 0.0)
                total += ahead**2
                by_tip[n, row, bank] += 2 * LIMIT_PENALTY * sign * ahead
                by_tip[n, foremost, bank] -= 2 * LIMIT_PENALTY * sign * ahead
    return LIMIT_PENALTY * total
