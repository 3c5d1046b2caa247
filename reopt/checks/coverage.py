"""A plan that gives up much of a target to keep an organ's limit is a decision for a person."""

from collections.abc import Callable, Iterator

from reopt.evaluate.scorecard import Scorecard
from reopt.findings import Finding, note, review
from reopt.protocol.schema import Protocol

LOST_PERCENT = 5.0  # of a target's volume, against the scheduled or the reference plan
LEAST_PERCENT = 50.0  # less is for review whatever the other plans cover


def empty_structures(card: Scorecard) -> Iterator[Finding]:
    for name in dict.fromkeys(score.goal.structure for score in card.goals if score.is_empty):
        yield note("contour", f"'{name}' has no volume in this anatomy, so its goals ask nothing.", name)


def lost_coverage(
    adapted: Scorecard, scheduled: Scorecard, reference: Callable[[], Scorecard], protocol: Protocol
) -> Iterator[Finding]:
    """Coverage is V95%, or the volume at a missed goal's dose where that is lower.

    The reference plan is scored only on a day that misses such a goal.
    """
    missed = [s.goal for s in adapted.missed if s.goal.criterion.sign < 0 and not s.acceptable]
    for name in dict.fromkeys(goal.structure for goal in missed):
        asked_gy = max(protocol.limit_gy(goal) for goal in missed if goal.structure == name)
        gy = min(0.95 * protocol.reference_gy(name), asked_gy)
        dvhs = (card.dvhs[name] for card in (adapted, scheduled, reference()))
        today, unadapted, planned = (100 * dvh.volume_at(gy) / dvh.cc for dvh in dvhs)
        if today < max(unadapted - LOST_PERCENT, planned - LOST_PERCENT, LEAST_PERCENT):
            text = (
                f"The adapted plan covers {today:.0f}% of '{name}' with {gy:.1f} Gy. The scheduled plan "
                f"covers {unadapted:.0f}% today, and {planned:.0f}% was covered at planning. "
                "Check the contours, and whether to treat today."
            )
            yield review("plan", text, name)
