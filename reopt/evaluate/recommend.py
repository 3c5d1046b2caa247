"""Which plan to give. The scheduled one was reviewed, so adapting has to gain something that matters."""

from typing import Literal

from reopt.evaluate.scorecard import GoalScore, Scorecard
from reopt.protocol.schema import Protocol

Choice = Literal["adapted", "scheduled", "neither"]
POINT_CC = 0.03


def recommend(adapted: Scorecard, scheduled: Scorecard, protocol: Protocol) -> tuple[Choice, str]:
    """With the reason, in a sentence."""
    broken = [
        [s for s in card.goals if s.goal.mandatory and not s.acceptable] for card in (adapted, scheduled)
    ]
    if all(broken):
        new, old = (f"'{each[0].goal}' with {_amount(each[0])}" for each in broken)
        return (
            "neither",
            f"Both plans break a mandatory goal: the adapted one {new}, the scheduled one {old}.",
        )

    percent, least = 100 / protocol.dose_gy, protocol.worthwhile_gain
    differences = []
    for new_score, old_score in zip(adapted.goals, scheduled.goals, strict=True):
        goal = new_score.goal
        gain = percent * goal.criterion.sign * (_dose_gy(old_score, scheduled) - _dose_gy(new_score, adapted))
        worse, other = (old_score, new_score) if gain > 0 else (new_score, old_score)
        if (
            not worse.acceptable
            and worse.shortfall >= other.shortfall
            and (goal.mandatory or abs(gain) >= least.goal_percent)
        ):
            differences.append(
                (0 if goal.mandatory else goal.priority, -abs(gain), gain > 0, new_score, old_score)
            )
    if differences:
        _, _, better, new_score, old_score = min(differences, key=lambda each: each[:2])
        change = f"'{new_score.goal}' from {_amount(old_score)} to {_amount(new_score)}"
        return (
            ("adapted", f"Adapting takes {change}.")
            if better
            else ("scheduled", f"Adapting would take {change}.")
        )

    spared_gy = {name: scheduled.dvhs[name].mean_gy - adapted.dvhs[name].mean_gy for name in protocol.sparing}
    priced = {name: price * spared_gy[name] for name, price in protocol.sparing.items()}
    # An organ that is hardly priced does not decide, nor does one that is spared at the others' cost.
    weight = max(protocol.sparing.values(), default=0)
    organs = [
        name
        for name, price in protocol.sparing.items()
        if price >= weight / 4 and percent * spared_gy[name] >= least.organ_percent
    ]
    if organs and percent * sum(priced.values()) >= weight * least.organ_percent / 2:
        organ = max(organs, key=priced.__getitem__)
        return "adapted", f"Adapting lowers the mean dose of '{organ}' by {spared_gy[organ]:.1f} Gy."
    if not scheduled.missed:
        standing = "meets every goal"
    elif all(score.acceptable for score in scheduled.goals):
        standing = "is within every goal's acceptable variation"
    else:
        standing = f"misses {len(scheduled.missed)} goal(s)"
    return "scheduled", f"The scheduled plan {standing}, and adapting would gain nothing that matters."


def _dose_gy(score: GoalScore, card: Scorecard) -> float:
    """A min or a max is one voxel's, and favours the plan that was made on today's voxels.

    So it is compared by a small volume, as ICRU 83 has it. A mandatory goal is taken at its word.
    """
    goal, dvh = score.goal, card.dvhs[score.goal.structure]
    if goal.mandatory or goal.criterion.metric not in ("min", "max"):
        return score.dose_gy
    return dvh.dose_at(POINT_CC if goal.criterion.sign > 0 else dvh.cc - POINT_CC)


def _amount(score: GoalScore) -> str:
    unit = score.goal.criterion.limit.unit
    return f"{score.value:.1f}{' ' * (unit != '%')}{unit}"
