"""A dose, judged goal by goal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Point
from reopt.evaluate.dvh import Dvh
from reopt.kernels import on_all_cores
from reopt.protocol.schema import Goal, Protocol


@dataclass(frozen=True)
class GoalScore:
    goal: Goal
    value: float  # in the unit of the goal's limit
    dose_gy: float  # where the histogram crosses the goal's volume; for min, max and mean, that dose

    @property
    def met(self) -> bool:
        return self.goal.criterion.holds(self.value)

    @property
    def acceptable(self) -> bool:
        """Met, or within the goal's acceptable variation."""
        return self.goal.variation.holds(self.value)

    @property
    def shortfall(self) -> float:
        criterion = self.goal.criterion
        return max(0.0, criterion.sign * (self.value - criterion.limit.value))

    def __str__(self) -> str:
        verdict = (
            "met"
            if self.met
            else (
                "MISSED by "
                f"{self.shortfall:.2g}{', mandatory' * self.goal.mandatory}{', acceptable' * self.acceptable}"
            )
        )
        return f"{self.goal!s:36}{self.value:7.1f} {self.goal.criterion.limit.unit:3}{verdict}"


@dataclass(frozen=True)
class Scorecard:
    goals: tuple[GoalScore, ...]
    dvhs: Mapping[str, Dvh]

    @property
    def missed(self) -> list[GoalScore]:
        return [score for score in self.goals if not score.met]

    @property
    def is_acceptable(self) -> bool:
        return not any(score.goal.mandatory for score in self.missed)


@dataclass(frozen=True)
class Indices:
    conformity: float  # Paddick (2000), for the first target at 95% of its dose; 1 is perfect
    homogeneity: float  # (D2% - D98%) / D50% of that target, as in ICRU 83; 0 is perfect
    hot_spot_gy: float  # D1cc of the body
    hottest_mm: Point


def score(dose: Floats, tissues: Mapping[str, Tissue], protocol: Protocol) -> Scorecard:
    dvhs = dict(
        zip(tissues, on_all_cores(lambda tissue: Dvh.of(tissue, dose), tissues.values()), strict=True)
    )

    def extreme_gy(goal: Goal) -> float | None:
        """A min or a max is that of the voxels, as the LP bounds them."""
        sign, tissue = goal.criterion.sign, tissues[goal.structure]
        if goal.criterion.metric in ("min", "max") and tissue.samples_mm is not None:
            return sign * float(np.max(sign * dose[tissue.voxels]))
        return None

    return Scorecard(
        tuple(score_goal(goal, dvhs[goal.structure], protocol, extreme_gy(goal)) for goal in protocol.goals),
        dvhs,
    )


def score_goal(goal: Goal, dvh: Dvh, protocol: Protocol, extreme_gy: float | None = None) -> GoalScore:
    criterion = goal.criterion
    if criterion.volume:
        gy = dvh.dose_at(criterion.volume.absolute(dvh.cc))
    elif criterion.metric == "mean":
        gy = dvh.mean_gy
    else:
        gy = float(dvh.dose_gy[-1 if criterion.sign > 0 else 0]) if extreme_gy is None else extreme_gy
    if criterion.metric == "V":
        return GoalScore(goal, criterion.limit.expressed(dvh.volume_at(protocol.limit_gy(goal)), dvh.cc), gy)
    return GoalScore(goal, criterion.limit.expressed(gy, protocol.reference_gy(goal.structure)), gy)


def indices(dose: Floats, card: Scorecard, body: Tissue, protocol: Protocol) -> Indices:
    name, gy = next(iter(protocol.target_doses_gy.items()))
    target, patient = card.dvhs[name], card.dvhs["body"]
    covered, treated = target.volume_at(0.95 * gy), patient.volume_at(0.95 * gy)
    high, median, low = (target.dose_at_percent(percent) for percent in (2, 50, 98))
    return Indices(
        conformity=covered**2 / (target.cc * max(treated, covered)) if covered else 0.0,
        homogeneity=(high - low) / median if median else 0.0,
        hot_spot_gy=patient.dose_at(1.0),
        hottest_mm=as_point(body.grid.centres_mm(np.array([dose.argmax()]))[0]),
    )
