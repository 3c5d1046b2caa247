"""What adapting gains and loses, as far as it matters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from reopt.evaluate.scorecard import GoalScore, Scorecard
from reopt.protocol.goals import with_unit
from reopt.protocol.schema import Protocol

POINT_CC = 0.03
# Within a goal's limit, a change matters from:
TARGET_PERCENT = 2.0  # of the prescription, in a target's dose
VOLUME_SHARE = 0.2  # of the limit, in an organ's volume
MEAN_SHARE = 0.5  # of the gain that is worthwhile, in an organ's mean that has a goal


@dataclass(frozen=True)
class Change:
    """From the scheduled plan to the adapted one."""

    is_gain: bool
    percent: float  # its size as a dose, of the prescription
    text: str
    priority: int | None = None  # of a goal that the worse plan does not acceptably meet; 0 if mandatory
    mean_of: str = ""  # the structure, if it is a change in its mean dose
    has_goal: bool = True


def goal_changes(
    adapted: Scorecard, scheduled: Scorecard, protocol: Protocol, reference: Callable[[], Scorecard] | None
) -> list[Change]:
    """Of two goals on one figure, like a limit and its mandatory twin, the more pressing one."""
    least, targets = protocol.worthwhile_gain, {goal.structure for goal in protocol.coverage_goals}
    by_figure: dict[tuple[str, str], list[Change]] = {}
    for n, (new, old) in enumerate(zip(adapted.goals, scheduled.goals, strict=True)):
        goal, criterion = new.goal, new.goal.criterion
        if not goal.optimize or not (gain := criterion.value_sign * (old.value - new.value)):
            continue
        worse, better = (old, new) if gain > 0 else (new, old)
        gain_gy = (
            criterion.sign * (a - b)
            for a, b in zip(_doses_gy(old, scheduled), _doses_gy(new, adapted), strict=True)
        )
        percent = 100 * max(0.0, min(gy if gain > 0 else -gy for gy in gain_gy)) / protocol.dose_gy
        missed = not worse.acceptable and (goal.mandatory or percent >= least.goal_percent)
        if criterion.reports_volume:
            large = abs(gain) >= VOLUME_SHARE * criterion.limit.value
        else:
            large = percent >= (TARGET_PERCENT if goal.structure in targets else least.organ_percent)
        if missed and reference and gain > 0 and not (large or goal.mandatory or better.acceptable):
            missed = not _is_as_planned(old, reference().goals[n], protocol)
        large |= criterion.is_mean and percent >= MEAN_SHARE * least.organ_percent
        if missed or large or (better.acceptable and not worse.acceptable):
            text = f"'{goal}' from {amount(old)} to {amount(new)}"
            priority = (0 if goal.mandatory else goal.priority) if missed else None
            mean_of = goal.structure if criterion.metric == "mean" else ""
            figure = goal.structure, criterion.name
            by_figure.setdefault(figure, []).append(Change(gain > 0, percent, text, priority, mean_of))
    return [min(each, key=by_urgency) for each in by_figure.values()]


def _is_as_planned(today: GoalScore, planned: GoalScore, protocol: Protocol) -> bool:
    """A miss that was accepted with the reference plan is no reason to adapt on every day."""
    worse_gy = today.goal.criterion.sign * (today.dose_gy - planned.dose_gy)
    return not planned.met and 100 * worse_gy / protocol.dose_gy < TARGET_PERCENT


def mean_changes(adapted: Scorecard, scheduled: Scorecard, protocol: Protocol) -> Iterator[Change]:
    """Of the organs that are spared or limited, unless a goal is on that mean."""
    drawn = adapted.dvhs.keys() - protocol.structures.keys()
    goals, treated = protocol.optimized_goals, protocol.coverage_goals
    limited = (name for goal in goals for name in protocol.drawn_sources(goal.structure, drawn))
    others = {"body", *(name for goal in treated for name in protocol.drawn_sources(goal.structure, drawn))}
    others |= {goal.structure for goal in goals if goal.criterion.metric == "mean"}
    for name in dict.fromkeys([*protocol.sparing, *limited]):
        new_gy, old_gy = adapted.dvhs[name].mean_gy, scheduled.dvhs[name].mean_gy
        percent = 100 * abs(new_gy - old_gy) / protocol.dose_gy
        if name not in others and percent and percent >= protocol.worthwhile_gain.organ_percent:
            text = f"the mean dose of '{name}' from {old_gy:.1f} Gy to {new_gy:.1f} Gy"
            yield Change(new_gy < old_gy, percent, text, mean_of=name, has_goal=False)


def by_urgency(change: Change) -> tuple[int, bool, float]:
    return 4 if change.priority is None else change.priority, not change.has_goal, -change.percent


def amount(score: GoalScore) -> str:
    unit = score.goal.criterion.limit.unit
    return with_unit(f"{score.value:.{1 if unit else 2}f}", unit)


def _doses_gy(score: GoalScore, card: Scorecard) -> tuple[float, ...]:
    """A min or a max is one voxel's, and favours the plan that was made on today's voxels.

    So it has to change in a small volume too, as ICRU 83 has it. A mandatory goal is taken at its word.
    """
    goal, dvh = score.goal, card.dvhs[score.goal.structure]
    if goal.mandatory or goal.criterion.metric not in ("min", "max"):
        return (score.dose_gy,)
    return score.dose_gy, dvh.dose_at(POINT_CC if goal.criterion.sign > 0 else dvh.cc - POINT_CC)
