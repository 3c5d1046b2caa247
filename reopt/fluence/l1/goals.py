"""A goal as hinges, at the points where it is scored. Dose is in % of the prescription.

A dose-volume goal is not convex. It exempts the points that are now furthest past its bound, and chooses
again at each iteration. Every other point has a hinge, so an impossible goal gives up only what it must.
"""

import numpy as np

from reopt.arrays import Floats, Integers, lottery
from reopt.dose.matrix import DoseMatrix
from reopt.evaluate.dvh import Dvh
from reopt.fluence.l1.programme import Hinges
from reopt.objective.constraints import Constraint
from reopt.objective.objective import Objective

# Of missing a goal by 1%, shared among the points that miss it. 1% more dose to the targets costs about 1.
PRICES, MANDATORY_PRICE = {1: 240.0, 2: 40.0, 3: 8.0}, 5000.0
FEWEST = 0.002  # of the targets' volume: fewer points than this do not share a whole price
TAIL = 0.08  # a goal that exempts less is decided by few points
NEAR, FAR = 4.0, 30.0  # a point this near to its bound has a row; from afar, if its dose is computed anyway
WATCHED = 20.0  # a goal or a voxel that is further from its bound is looked at only now and then
WORST_POINTS, OTHER_POINTS = 1500, 2500  # the worst that are held have a row each; so many, the others
# The first penalties: for as much volume as the targets have, for a structure's bulk, and for a mean.
VOXEL_PENALTY, TAIL_PENALTY, BULK_PENALTY, MEAN_PENALTY = 150.0, 400.0, 20.0, 3.0
# By which goals are to be met. Another program's mean differs with how it counts a structure's surface.
MARGIN, VOXEL_MARGIN, MEAN_MARGIN = 0.35, 0.55, 0.7
SATURATED = 0.4  # of its price: a goal has given way once points at their full price hold this much
EXEMPT = 0.75  # of a tail that a goal could exempt: with all of it, points only take turns

Sampled = tuple[Floats, Dvh]  # the dose at a structure's points, and its histogram


def price_of(constraint: Constraint) -> float:
    return MANDATORY_PRICE if constraint.goal.mandatory else PRICES[constraint.priority]


class GoalRows:
    """One goal's rows, with the multipliers of all its points."""

    def __init__(self, constraint: Constraint, objective: Objective, matrix: DoseMatrix) -> None:
        self.constraint, self.sign, tissue = constraint, constraint.sign, constraint.tissue
        self.price = price_of(constraint)
        self.sample_cc = tissue.sample_cc if constraint.share else None  # None for a goal on voxels
        count = 1 if constraint.is_mean else len(tissue.voxels if self.sample_cc is None else self.sample_cc)
        self.multipliers, target_cc = (
            np.zeros(count, np.float32),
            len(objective.target_voxels) * tissue.grid.voxel_cc,
        )
        self.reach: Floats | np.float32 = np.float32(NEAR)
        if not (constraint.share or constraint.is_mean):
            self.reach = np.where(objective.sampled[tissue.voxels], np.float32(FAR), self.reach)
        point_cc = tissue.grid.voxel_cc if self.sample_cc is None else tissue.cc / count
        self.fewest = max(FEWEST * target_cc / point_cc, 1)
        self.margin = MEAN_MARGIN if constraint.is_mean else MARGIN if constraint.share else VOXEL_MARGIN
        if constraint.is_mean:
            self.penalty, self.fewest, self.row = MEAN_PENALTY, 1, matrix.mean_row(*tissue.shares)
            self.matrix = matrix
        elif constraint.share > TAIL:
            self.penalty = BULK_PENALTY / count
        else:
            self.penalty = (TAIL_PENALTY if constraint.share else VOXEL_PENALTY) * point_cc / target_cc
        self.past: Floats = np.empty(0)
        self.excess, self.is_saturated = np.inf, False
        # All else in the objective lowers the dose, so without its rows a lower limit would lose it at once.
        self.is_binding = self.sign < 0

    @property
    def is_settled(self) -> bool:
        """Met, or missed at its full price."""
        return self.excess <= 0 or self.is_saturated

    @property
    def is_idle(self) -> bool:
        return not (self.is_binding or len(self.rows)) and self.excess < -WATCHED / 2

    @property
    def _nearest(self) -> float:
        """From where nearness counts: the bound, or the value of a binding goal that is met for now."""
        return min(self.excess, 0.0) if self.is_binding else 0.0

    def watched(self, dose: Floats | None) -> Integers:
        """The voxels that its rows may need, some iterations after this dose."""
        tissue = self.constraint.tissue
        if dose is not None and self.is_idle:
            return np.empty(0, int)
        if self.constraint.is_mean or self.sample_cc is not None:
            return tissue.shares[0]
        if dose is None:  # the objective's sample stands for a structure as large as the body
            return tissue.voxels[: 0 if tissue.samples_mm is None and self.sign > 0 else None]
        past = self.sign * (dose[tissue.voxels] - np.float32(self.constraint.bound))
        return tissue.voxels[past > self._nearest - WATCHED]

    def hinges(self, dose: Floats, fluence: Floats, known: dict[int, Sampled] | None = None) -> Hinges:
        """Near this dose, on the whole grid. It also measures `excess`. Goals share what is `known` of it."""
        constraint, tissue, sign = self.constraint, self.constraint.tissue, self.sign
        bound, total = sign * constraint.bound - self.margin, float(self.multipliers.sum())
        entries: Integers
        if constraint.is_mean:
            mean, gradient = constraint.mean(dose)
            if constraint.uniform:  # its row is the tangent at this dose
                self.row = self.matrix.mean_row(*gradient)
            self.excess, self.rows, self.counts = (
                sign * (mean - constraint.bound),
                np.zeros(1, int),
                np.ones(1),
            )
            self.past, entries, shares = np.zeros(1), np.arange(len(fluence))[None], self.row[None]
            bound -= sign * (mean - float(self.row @ fluence))
        else:
            known = {} if known is None else known
            if not constraint.share:
                doses, dvh = dose[tissue.voxels], None
            elif (name := id(tissue)) in known:
                doses, dvh = known[name]
            else:
                doses = tissue.doses(dose)
                known[name] = doses, (dvh := Dvh.from_samples(doses, self.sample_cc, 1.0))
            self._choose(sign * (doses - np.float32(constraint.bound)), dvh)
            if self.sample_cc is None:
                entries, shares = tissue.voxels[self.rows, None], np.ones((len(self.rows), 1), np.float32)
            else:
                entries, shares = tissue.corners(self.rows)
        # What the points that are now exempt held, the others take over.
        multipliers = self.multipliers[self.rows]
        multipliers *= min(total / max(float(multipliers.sum()), 1e-12), 2)
        self.prices, bounds = self._prices(), np.full(len(self.rows), bound, np.float32)
        penalties = (self.penalty * self.counts).astype(np.float32)
        return Hinges(
            entries, sign * shares, bounds, self.prices, penalties, multipliers.clip(0, self.prices)
        )

    def curvature(self, dose: Floats) -> Hinges:
        """A gEUD's tangent flatters every change. These rows restore its second derivative at each voxel.

        Their corners are at this dose, so they cost nothing once it has settled.
        """
        assert self.constraint.uniform
        voxels, slopes = self.constraint.tissue.shares[0], np.zeros(len(dose))
        slopes[voxels] = self.constraint.tissue.shares[1]
        np.maximum.at(slopes, *self.constraint.mean(dose)[1])
        multiplier = max(float(self.multipliers[0]), 1.0 * (self.sign < 0))
        second = abs(self.constraint.uniform.a - 1) * slopes[voxels] / max(self.constraint.bound, 1.0)
        penalties = np.maximum(multiplier * second, 1e-12).astype(np.float32)
        signs = np.full((len(voxels), 1), self.sign, np.float32)
        return Hinges(
            voxels[:, None], signs, self.sign * dose[voxels], FAR * penalties, penalties, 0 * penalties
        )

    def update(self, multipliers: Floats) -> None:
        self.multipliers = np.zeros_like(self.multipliers)
        self.multipliers[self.rows] = multipliers
        self.is_binding = self.is_binding or bool(self.excess > 0 and multipliers.any())
        self.is_saturated = bool(multipliers[multipliers >= self.prices].sum() > SATURATED * self.price)

    def _choose(self, past: Floats, dvh: Dvh | None) -> None:
        """The points that have a row, how far each is past the bound, and how many it stands for."""
        share, worst, hopeless = self.constraint.share, -np.inf, np.inf
        if dvh:

            def past_at(share: float) -> float:
                return self.sign * (
                    dvh.dose_at(share if self.sign > 0 else 1 - share) - self.constraint.bound
                )

            self.excess, last = past_at(share), past_at(share - (1 - EXEMPT) * min(share, TAIL))
            worst = past_at(share + WORST_POINTS / len(past))
            if self.excess > 0 and self.is_saturated and self.constraint.counts_volume:
                # It cannot be met, so no point is given up in advance. Those around the bound decide.
                missing, band = np.count_nonzero(past > 0) / len(past), WORST_POINTS / len(past)
                last, hopeless, worst = np.inf, past_at(missing - band), past_at(missing + 2 * band)
        else:
            self.excess = last = float(past.max(initial=-np.inf))
        near = np.flatnonzero((past <= last) & (past > np.float32(self._nearest) - self.reach))
        others, kept = (past[near] < worst) | (past[near] > hopeless), min(OTHER_POINTS / len(past), 1)
        chosen = ~others | (lottery(len(past))[near] < kept)
        self.rows, self.counts = near[chosen], np.where(others[chosen], 1 / kept, 1)
        self.past = past[self.rows]

    def _prices(self) -> Floats:
        weights = self.counts * self.constraint.point_weights(self.past)
        missing = float(weights[self.past > 0].sum())
        return (self.price / max(missing, self.fewest) * weights).astype(np.float32)
