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
    percent_of_gy: float | None = None  # if the goal has a dose in %
    is_empty: bool = False  # its structure has no volume, so it asks nothing

    @property
    def met(self) -> bool:
        return self.is_empty or self.goal.criterion.holds(self.value)

    @property
    def acceptable(self) -> bool:
        """Met, within the goal's acceptable variation, or only reported."""
        return self.met or self.goal.variation.holds(self.value) or not self.goal.optimize

    @property
    def shortfall(self) -> float:
        criterion = self.goal.criterion
        return 0.0 if self.met else criterion.value_sign * (self.value - criterion.limit.value)

    def __str__(self) -> str:
        goal, unit = self.goal, self.goal.criterion.limit.unit
        verdict = "met" if self.met else f"MISSED by {self.shortfall:.2g}{', mandatory' * goal.mandatory}"
        verdict += ", only reported" if not goal.optimize else ", acceptable" * (self.acceptable > self.met)
        whole = f" (100% = {self.percent_of_gy:g} Gy)" if self.percent_of_gy else ""
        return f"{goal!s:36}{self.value:7.{1 if unit else 2}f} {unit:2} {verdict}{whole}"


@dataclass(frozen=True)
class Scorecard:
    goals: tuple[GoalScore, ...]
    dvhs: Mapping[str, Dvh]

    @property
    def optimized(self) -> list[GoalScore]:
        """Those that an optimizer has a constraint for."""
        return [score for score in self.goals if score.goal.optimize and not score.is_empty]

    @property
    def missed(self) -> list[GoalScore]:
        return [score for score in self.optimized if not score.met]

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
        if goal.criterion.metric in ("min", "max") and tissue.samples_mm is not None and tissue.cc:
            return sign * float(np.max(sign * dose[tissue.voxels]))
        return None

    body = dvhs.get("body")
    scores = (
        score_goal(goal, dvhs[goal.structure], protocol, extreme_gy(goal), body) for goal in protocol.goals
    )
    return Scorecard(tuple(scores), dvhs)


def score_goal(
    goal: Goal, dvh: Dvh, protocol: Protocol, extreme_gy: float | None = None, body: Dvh | None = None
) -> GoalScore:
    """A CI or an R needs the `body`."""
    criterion = goal.criterion
    percent_of_gy = protocol.percent_gy(goal) if criterion.dose.unit == "%" else None
    if not dvh.cc:
        return GoalScore(goal, 0.0, 0.0, percent_of_gy, is_empty=True)
    counted = body if criterion.is_ratio else dvh
    assert counted
    if criterion.volume:
        gy = counted.dose_at(criterion.hot_cc(dvh.cc))
    elif criterion.is_mean:
        gy = uniform.of(*dvh.differential) if (uniform := protocol.uniform_dose(goal)) else dvh.mean_gy
    else:
        gy = float(dvh.dose_gy[-1 if criterion.sign > 0 else 0]) if extreme_gy is None else extreme_gy
    if not criterion.reports_volume:
        return GoalScore(goal, protocol.expressed(goal, gy), gy, percent_of_gy)
    cc = counted.volume_at(protocol.limit_gy(goal))
    if criterion.is_ratio:
        return GoalScore(goal, cc / dvh.cc, gy, percent_of_gy)
    cc = dvh.cc - cc if criterion.metric == "CV" else cc
    return GoalScore(goal, criterion.limit.expressed(cc, dvh.cc), gy, percent_of_gy)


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
