"""Leaves as one vector of parameters: its fluence, and what the machine's limits make it cost."""

from collections.abc import Callable, Sequence

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures import Apertures
from reopt.delivery.limits import brisk_mm_per_deg
from reopt.delivery.stage import Stage
from reopt.kernels import kernel

# One unit of a parameter changes the dose about equally, be it a weight or a tip.
WEIGHT_UNIT, TIP_UNIT_MM = 0.08, 5.0
STILLS = 4  # in an interval of an arc
STRAIN = 0.03  # for each squared mm by which a leaf passes a limit
# A pair's parameters are the middle and the width of its opening, so that a bound keeps it from crossing.
_TO_TIPS = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)

Cost = Callable[[Floats, float], tuple[float, Floats, float]]  # of a fluence and its weight, with slopes


class Layout:
    """Tips are in columns from their field's edge. Rows that only pad a field stay shut."""

    def __init__(self, stage: Stage, leaves: Sequence[Apertures]) -> None:
        self.stage, machine, rows = stage, stage.setup.machine, stage.shape[1]
        self.counts = [len(each.tips_mm) for each in leaves]
        self.beam = np.repeat(np.arange(len(leaves)), self.counts)
        self.origin_mm = np.array([field.x_edges_mm[0] for field in stage.fields])[self.beam, None, None]

        def padded(values: Floats) -> Floats:
            return np.concatenate([values, np.zeros((len(values), rows - values.shape[1], 2))], axis=1)

        def each_point(by_beam: Sequence[Floats]) -> Floats:
            return np.concatenate([padded(each[None]) for each in by_beam])[self.beam]

        firsts = [field.x_edges_mm[0] for field in stage.fields]
        tips = np.concatenate([padded(each.tips_mm - x) for each, x in zip(leaves, firsts, strict=True)])
        self.reach = each_point([reach - x for reach, x in zip(stage.reach_mm, firsts, strict=True)])
        self.heights_mm = each_point([np.diff(f.y_edges_mm)[:, None] * [1, 1] for f in stage.fields])[
            ..., 0
        ].copy()
        weights = np.concatenate([each.weights for each in leaves])
        self.exposures, self.shares = self._exposures()
        self.moves = np.flatnonzero(np.diff(self.beam) == 0) if stage.arcs else np.empty(0, int)

        low, high = np.full(len(weights), machine.mlc.min_mu), np.full(len(weights), np.inf)
        strength, self.most_travel_mm = np.maximum(weights, 0.08), np.empty(0)
        if stage.arcs:
            degrees = np.concatenate(
                [np.full(arc.intervals, abs(arc.span_deg) / arc.intervals) for arc in stage.arcs]
            )
            low, high = degrees * machine.motion.mu_per_deg[0], degrees * machine.motion.most_mu_per_deg
            strength, self.most_travel_mm = (
                np.full(len(tips), weights.mean()),
                0.97 * degrees * brisk_mm_per_deg(machine),
            )
        self.tip_unit = (TIP_UNIT_MM / strength)[:, None, None]
        parks = machine.mlc.interdigitation and not stage.arcs
        narrowest = 0 if parks else machine.mlc.gap_mm(bool(stage.arcs)) + machine.mlc.dosimetric_gap_mm
        live = np.diff(self.reach) > 0
        lowest = np.where(live, np.array([-np.inf, narrowest / np.sqrt(2)]), 0) / self.tip_unit
        self.count = len(weights)
        self.start = np.r_[weights / WEIGHT_UNIT, (live * tips / self.tip_unit @ _TO_TIPS.T).ravel()]
        self.low = np.r_[low / stage.mu_per_unit / WEIGHT_UNIT, lowest.ravel()]
        self.high = np.r_[high / stage.mu_per_unit / WEIGHT_UNIT, np.where(live, [np.inf, np.inf], 0).ravel()]

    def leaves(self, parameters: Floats) -> list[Apertures]:
        weights, tips = self._unscaled(parameters)
        ends, moving = np.cumsum(self.counts), bool(self.stage.arcs)
        by_beam = (
            np.split(weights, (ends - moving * np.arange(1, len(ends) + 1))[:-1]),
            np.split(tips + self.origin_mm, ends[:-1]),
        )
        return [
            Apertures(w, t[:, : len(field.open)])
            for w, t, field in zip(*by_beam, self.stage.fields, strict=True)
        ]

    def weight(self, parameters: Floats) -> float:
        return WEIGHT_UNIT * float(parameters[: self.count].sum())

    def fluence(self, parameters: Floats) -> Floats:
        return self._painted(*self._unscaled(parameters))

    def cost(self, parameters: Floats, of_fluence: Cost) -> tuple[float, Floats]:
        """With its gradient."""
        (weights, tips), mlc = self._unscaled(parameters), self.stage.setup.machine.mlc
        value, slope, by_total = of_fluence(self._painted(weights, tips), float(weights.sum()))
        by_weight, by_tip = _unpaint(
            self.exposures,
            self.shares,
            weights,
            tips,
            self.reach,
            mlc.transmission,
            slope.reshape(self.stage.shape),
        )
        limits = (
            0.0 if self.stage.arcs else 105.0 * mlc.min_area_cm2,
            mlc.max_span_mm - 1.0,
            mlc.past_axis_mm,
            -np.inf if mlc.interdigitation else float(mlc.min_gap_mm),
        )
        value += _strain(
            tips,
            self.reach,
            self.heights_mm,
            self.origin_mm[:, 0, 0].copy(),
            self.moves,
            self.most_travel_mm,
            limits,
            by_tip,
        )
        return value, np.concatenate(
            [
                WEIGHT_UNIT * (by_weight + by_total),
                ((self.tip_unit * by_tip).reshape(-1, 2) @ _TO_TIPS.T).ravel(),
            ]
        )

    def _unscaled(self, parameters: Floats) -> tuple[Floats, Floats]:
        tips = (parameters[self.count :].reshape(-1, 2) @ _TO_TIPS).reshape(self.reach.shape)
        return WEIGHT_UNIT * parameters[: self.count], self.tip_unit * tips

    def _painted(self, weights: Floats, tips: Floats) -> Floats:
        return _paint(
            self.exposures,
            self.shares,
            weights,
            tips,
            self.reach,
            self.stage.setup.machine.mlc.transmission,
            self.stage.shape,
        ).ravel()

    def _exposures(self) -> tuple[Integers, Floats]:
        """A view, a weight, and the control points before and after; and shares of weight and way."""
        if not self.stage.arcs:
            own = np.arange(len(self.beam))
            return np.column_stack([self.beam, own, own, own]), np.tile([1.0, 0.0], (len(own), 1))
        before = np.flatnonzero(np.diff(self.beam) == 0)
        own = np.arange(len(before))
        exposures = np.repeat(np.column_stack([own, own, before, before + 1]), STILLS, axis=0)
        return exposures, np.tile(
            np.column_stack([np.ones(STILLS), np.arange(STILLS) + 0.5]) / STILLS, (len(before), 1)
        )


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
def _paint(
    exposures: Integers,
    shares: Floats,
    weights: Floats,
    tips: Floats,
    reach: Floats,
    leak: float,
    shape: tuple[int, int, int],
) -> Floats:
    """Each edge is a step in its row, and the steps are summed. A kernel: every step needs it."""
    steps, heights = np.zeros((shape[0], shape[1], shape[2] + 2)), (leak, 1 - leak, leak - 1, -leak)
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
def _unpaint(
    exposures: Integers,
    shares: Floats,
    weights: Floats,
    tips: Floats,
    reach: Floats,
    leak: float,
    slope: Floats,
) -> tuple[Floats, Floats]:
    """The derivatives of slope . `_paint` by the weights and the tips."""
    (views, rows, columns), heights = slope.shape, (leak, 1 - leak, leak - 1, -leak)
    beyond = np.zeros((views, rows, columns + 2))
    for view, row in np.ndindex(views, rows):
        for column in range(columns - 1, -1, -1):
            beyond[view, row, column] = beyond[view, row, column + 1] + slope[view, row, column]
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
                    pull = -weights[own] * shares[n, 0] * heights[k] * here
                    by_tip[before, row, k - 1] += (1 - shares[n, 1]) * pull
                    by_tip[after, row, k - 1] += shares[n, 1] * pull
    return by_weight, by_tip


@kernel
def _strain(
    tips: Floats,
    reach: Floats,
    heights_mm: Floats,
    origin_mm: Floats,
    moves: Integers,
    most_travel_mm: Floats,
    limits: tuple[float, float, float, float],
    by_tip: Floats,
) -> float:
    """The squared excess over each limit. `by_tip` gains its slope. A kernel: nearly all terms are 0."""
    (least_area_mm2, span_mm, past_axis_mm, neighbours_gap_mm), total = limits, 0.0
    for n in range(len(tips)):
        rows = int(np.count_nonzero(heights_mm[n]))
        small = max(least_area_mm2 - ((tips[n, :, 1] - tips[n, :, 0]) * heights_mm[n]).sum(), 0.0) / 10
        total += small**2
        for bank, sign in enumerate((1.0, -1.0)):  # towards the other bank
            hindmost = (sign * tips[n, :rows, bank]).argmin()
            for row in range(rows):
                tip = tips[n, row, bank]
                outside = tip - min(max(tip, reach[n, row, 0] + 0.01), reach[n, row, 1] - 0.01)
                past = max(sign * (tip + origin_mm[n]) - past_axis_mm, 0.0)
                spread = max(sign * (tip - tips[n, hindmost, bank]) - span_mm, 0.0)
                total += outside**2 + past**2 + spread**2
                by_tip[n, row, bank] += (
                    2 * STRAIN * (outside + sign * (past + spread + small * heights_mm[n, row] / 10))
                )
                by_tip[n, hindmost, bank] -= 2 * STRAIN * sign * spread
                crossed = sign * (tip - tips[n, min(row + 1, rows - 1), 1 - bank]) + neighbours_gap_mm
                if row + 1 < rows and crossed > 0:
                    total += crossed**2
                    by_tip[n, row, bank] += 2 * STRAIN * sign * crossed
                    by_tip[n, row + 1, 1 - bank] -= 2 * STRAIN * sign * crossed
    for k, n in enumerate(moves):
        for row, bank in np.ndindex(tips.shape[1:]):
            move = tips[n + 1, row, bank] - tips[n, row, bank]
            fast = move - min(max(move, -most_travel_mm[k]), most_travel_mm[k])
            total += fast**2
            by_tip[n + 1, row, bank] += 2 * STRAIN * fast
            by_tip[n, row, bank] -= 2 * STRAIN * fast
    return STRAIN * total
