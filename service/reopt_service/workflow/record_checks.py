"""Doubts about the record of deliveries."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import pairwise

from reopt.findings import Finding, review
from reopt_service.store.ledger import Details, Ledger, local_date

LONGEST_PAUSE = timedelta(days=330)  # between two fractions: a slip of the year gives more


def counted_twice(ledger: Ledger) -> list[Finding]:
    dates = Counter(row.date for row in ledger.deliveries)
    return [
        review(
            "course",
            f"{count} deliveries are dated {day}. "
            "If the patient was treated once that day, withdraw the others.",
        )
        for day, count in dates.items()
        if count > 1
    ]


def far_apart(ledger: Ledger) -> Iterator[Finding]:
    for before, after in pairwise(row.date for row in ledger.deliveries):
        if date.fromisoformat(after) - date.fromisoformat(before) > LONGEST_PAUSE:
            yield review("course", f"One delivery is dated {before}, and the next {after}. Check the year.")


def never_left(ledger: Ledger) -> Iterator[Finding]:
    """A plan that is recorded as given, where the machine got only another of that day."""
    left = [row for row in ledger.history if row.kind == "sent" or Details.of(row).plan_left]
    for given in ledger.deliveries:
        plans = [(row.fraction, row.plan) for row in left if row.session == given.session]
        if plans and given.plan != "neither" and (given.fraction, given.plan) not in plans:
            yield review(
                "course",
                f"The {given.plan} plan of result {given.fraction} is recorded as given on {given.date}, "
                f"but the plan that left was the {plans[-1][1]} one of result {plans[-1][0]}. "
                "Check the record.",
            )


def after_their_phase(ledger: Ledger) -> Iterator[Finding]:
    """A plan that is recorded as given when a later phase had taken its place."""
    for given in ledger.deliveries:
        for reference, phase in ledger.phases.items():
            dates = [row.date for row in ledger.deliveries if row.fraction >= reference]
            began = min([local_date(phase.summary.created_at), *dates])
            if given.fraction < reference and given.date > began:
                yield review(
                    "course",
                    f"A plan of result {given.fraction} is recorded as given on {given.date}, "
                    f"but phase {phase.number} had begun on {began}. Check the record.",
                )
                break


def against_the_second_image(ledger: Ledger) -> Iterator[Finding]:
    for given in ledger.deliveries:
        checks = ledger.position_checks.get(given.session)
        if checks and checks[-1].verdict == "adapt" and given.plan != "neither":
            yield review(
                "course",
                f"A plan of result {given.fraction} is recorded as given on {given.date}, though the "
                "second image said to adapt again. Its dose is counted on the first image.",
            )
