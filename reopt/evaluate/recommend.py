"""Which plan to give. The scheduled one was reviewed, so adapting has to gain something that matters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal

from reopt.evaluate.changes import Change, amount, by_urgency, goal_changes, mean_changes
from reopt.evaluate.scorecard import GoalScore, Scorecard
from reopt.protocol.schema import Protocol

Choice = Literal["adapted", "scheduled", "neither"]


def recommend(
    adapted: Scorecard,
    scheduled: Scorecard,
    protocol: Protocol,
    reference: Callable[[], Scorecard] | None = None,
) -> tuple[Choice, str]:
    """With what decides it, every other gain and loss that matters, and what the plan still misses.

    The `reference` plan is scored only on a day when both plans miss the same goal.
    """
    changes = goal_changes(adapted, scheduled, protocol, reference)
    changes += mean_changes(adapted, scheduled, protocol)
    choice, reason, deciding = _decision(adapted, scheduled, changes, protocol)
    sentences, takes = [reason], "takes" if choice == "adapted" else "would take"
    others = sorted((each for each in changes if each is not deciding), key=by_urgency)
    for is_gain, heading in (True, "The gains"), (False, "The cost"):
        if texts := [each.text for each in others if each.is_gain == is_gain]:
            sentences.append(f"{heading}: adapting {takes} {_listed(texts)}.")
    plans = [("adapted", adapted), ("scheduled", scheduled)]
    (named, own), (other, theirs) = plans[::-1] if choice == "scheduled" else plans
    for sign, fault in (-1, "leaves a target short"), (1, "is over a limit"):
        if texts := [
            f"{_with_amount(score)} (the {other} plan {amount(beside)})"
            for score, beside in zip(own.goals, theirs.goals, strict=True)
            if score.goal.criterion.sign == sign and not score.acceptable
        ]:
            sentences.append(f"The {named} plan {fault}: {_listed(texts)}.")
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
