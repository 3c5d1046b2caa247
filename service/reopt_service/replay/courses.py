"""Many courses from a few replayed days: each has errors of its own, and its summed dose is scored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Integers
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import score_goal
from reopt.evaluate.uncertainty import Error, summed_gy
from reopt.protocol.goals import Criterion, parse_criterion
from reopt.protocol.schema import Goal, Protocol
from reopt_service.replay.days import margin_volumes
from reopt_service.replay.errors import DEFAULTS, error_of
from reopt_service.replay.points import Points, Treated, covered_targets

COVERAGE = "min >= 95%"  # van Herk's
AT_ONCE = 200  # courses, for the memory of their doses


@dataclass(frozen=True)
class Resampling:
    errors: Mapping[str, Error] = field(default_factory=DEFAULTS.copy)
    courses: int = 200
    coverage: Criterion = field(default_factory=lambda: parse_criterion(COVERAGE))  # of every CTV
    seed: int = 0


@dataclass(frozen=True)
class Courses:
    """Of one plan at one margin. Every array has an entry for each course."""

    seeds: Integers  # of its days
    values: Mapping[Goal, Floats]
    met: Mapping[Goal, Floats]
    on_margins: frozenset[str]  # the structures whose goals a course need not meet
    coverage: Floats | None  # of the CTV that fares worst; None without one
    covered: Floats | None
    mean_gy: Mapping[str, Floats]  # by organ

    @property
    def figures(self) -> dict[str, Any]:
        goals = [
            {
                "goal": str(goal),
                "unit": goal.criterion.limit.unit,
                **_spread(values),
                "met_percent": _percent(self.met[goal]),
                "on_margin": goal.structure in self.on_margins,
            }
            for goal, values in self.values.items()
        ]
        return {
            "courses": len(self.seeds),
            "coverage": None if self.coverage is None else _spread(self.coverage),
            "covered_percent": None if self.covered is None else _percent(self.covered),
            "goals": goals,
            "mean_gy": {name: _spread(gy) for name, gy in self.mean_gy.items()},
        }


def parse_coverage(text: str) -> Criterion:
    try:
        criterion = parse_criterion(text)
    except ValueError as error:
        raise InputError(f"--coverage: {error}.") from None
    if criterion.sign > 0 or criterion.metric not in ("min", "D", "V") or criterion.dose.unit != "%":
        raise InputError(f"--coverage asks for a dose in %, like 'D99% >= 95%', and not {text!r}.")
    return criterion


def resample(
    protocol: Protocol,
    drawn: Structures,
    points: Points,
    days: Mapping[int, Sequence[Treated]],
    plan: str,
    how: Resampling,
) -> Courses:
    """`days` are by seed, and the seeds share the courses equally."""
    fractions, count = max(protocol.fractions, *map(len, days.values())), max(how.courses, len(days))
    errors_mm = error_of(plan, how.errors).draw_mm(count, fractions, how.seed)
    seeds = np.array(list(days))[np.arange(count) * len(days) // count]
    targets = covered_targets(protocol, drawn)
    goals = [*protocol.goals, *(Goal(structure=name, goal=str(how.coverage)) for name in targets)]
    organs = [name for name in drawn if name not in ("body", *targets, *protocol.drawn_targets(drawn))]
    scores, means = [], []
    for seed, treated in days.items():
        doses, own_mm = [day.by(plan) for day in treated], errors_mm[seeds == seed]
        for start in range(0, len(own_mm), AT_ONCE):
            for gy in summed_gy(doses, own_mm[start : start + AT_ONCE], points.planned_gy):
                dvhs = histograms(points, gy)
                scores.append([score_goal(g, dvhs[g.structure], protocol, body=dvhs["body"]) for g in goals])
                means.append([dvhs[name].mean_gy for name in organs])
    values = np.array([[each.value for each in course] for course in scores]).T
    met, own = np.array([[each.met for each in course] for course in scores]).T, len(protocol.goals)
    return Courses(
        seeds,
        dict(zip(protocol.goals, values, strict=False)),
        dict(zip(protocol.goals, met, strict=False)),
        frozenset(margin_volumes(protocol, drawn)),
        values[own:].min(axis=0) if targets else None,
        met[own:].min(axis=0) if targets else None,
        dict(zip(organs, np.array(means).T, strict=True)),
    )


def histograms(points: Points, gy: Floats) -> dict[str, Dvh]:
    return {
        name: Dvh.from_samples(gy[span], points.cc[span], float(points.cc[span].sum()))
        for name, span in points.spans.items()
    }


def _spread(values: Floats) -> dict[str, float]:
    """Nine courses in ten lie from `low` to `high`."""
    return dict(
        zip(("median", "low", "high"), np.percentile(values, [50, 5, 95]).round(2).tolist(), strict=True)
    )


def _percent(holds: Floats) -> float:
    return round(100 * float(holds.mean()), 1)
