"""Which plan to give. The scheduled one was reviewed, so adapting has to gain something that matters."""

from collections.abc import Iterable, Sequence
from typing import Literal

from reopt.evaluate.changes import Change, amount, by_urgency, goal_changes, mean_changes
from reopt.evaluate.scorecard import GoalScore, Scorecard
from reopt.protocol.schema import Protocol

Choice = Literal["adapted", "scheduled", "neither"]


def recommend(adapted: Scorecard, scheduled: Scorecard, protocol: Protocol) -> tuple[Choice, str]:
    """With what decides it, adapting's largest gain, its every loss, and any target that is left short."""
    changes = [*goal_changes(adapted, scheduled, protocol), *mean_changes(adapted, scheduled, protocol)]
    choice, reason, deciding = _decision(adapted, scheduled, changes, protocol)
    sentences, takes = [reason], "takes" if choice == "adapted" else "would take"
    largest = max((each for each in changes if each.is_gain), key=lambda each: each.percent, default=None)
    if largest and largest is not deciding:
        sentences.append(f"The largest gain: adapting {takes} {largest.text}.")
    if losses := [each for each in changes if not each.is_gain and each is not deciding]:
        texts = (each.text for each in sorted(losses, key=by_urgency))
        sentences.append(f"The cost: adapting {takes} {_listed(texts)}.")
    named = "scheduled" if choice == "scheduled" else "adapted"
    scores = (scheduled if choice == "scheduled" else adapted).goals
    if short := [score for score in scores if score.goal.criterion.sign < 0 and not score.acceptable]:
        sentences.append(f"The {named} plan leaves a target short: {_listed(map(_with_amount, short))}.")
    return choice, " ".join(sentences)


def _decision(
    adapted: Scorecard, scheduled: Scorecard, changes: Sequence[Change], protocol: Protocol
) -> tuple[Choice, str, Change | None]:
    """A mandatory goal decides first, then a missed goal by its priority, and last an organ's mean dose."""
    new, old = (
        [s for s in card.goals if s.goal.mandatory and not s.acceptable] for card in (adapted, scheduled)
    )
    if new and old:
        each = f"the adapted one {_with_amount(new[0])}, the scheduled one {_with_amount(old[0])}"
        return "neither", f"Both plans break a mandatory goal: {each}.", None
    if deciding := min((each for each in changes if each.priority is not None), key=by_urgency, default=None):
        if deciding.is_gain:
            return "adapted", f"Adapting takes {deciding.text}.", deciding
        return "scheduled", f"Adapting would take {deciding.text}.", deciding
    if organ := _spared_organ(adapted, scheduled, protocol):
        spared_gy = scheduled.dvhs[organ].mean_gy - adapted.dvhs[organ].mean_gy
        deciding = next((each for each in changes if each.mean_of == organ), None)
        return "adapted", f"Adapting lowers the mean dose of '{organ}' by {spared_gy:.1f} Gy.", deciding
    if not scheduled.missed:
        state = "meets every goal"
    elif all(score.acceptable for score in scheduled.goals):
        state = "is within every goal's acceptable variation"
    else:
        state = f"misses {len(scheduled.missed)} goal(s)"
    gain = "too little" if any(each.is_gain for each in changes) else "nothing that matters"
    return "scheduled", f"The scheduled plan {state}, and adapting would gain {gain}.", None


def _spared_organ(adapted: Scorecard, scheduled: Scorecard, protocol: Protocol) -> str | None:
    """An organ that is hardly priced does not decide, nor does one that is spared at the others' cost."""
    least_gy = protocol.worthwhile_gain.organ_percent * protocol.dose_gy / 100
    spared_gy = {name: scheduled.dvhs[name].mean_gy - adapted.dvhs[name].mean_gy for name in protocol.sparing}
    priced = {name: price * spared_gy[name] for name, price in protocol.sparing.items()}
    highest = max(protocol.sparing.values(), default=0)
    organs = [
        name
        for name, price in protocol.sparing.items()
        if price >= highest / 4 and spared_gy[name] >= least_gy
    ]
    if organs and sum(priced.values()) >= highest * least_gy / 2:
        return max(organs, key=priced.__getitem__)
    return None


def _with_amount(score: GoalScore) -> str:
    return f"'{score.goal}' with {amount(score)}"


def _listed(texts: Iterable[str]) -> str:
    *others, last = texts
    return f"{', '.join(others)} and {last}" if others else last
