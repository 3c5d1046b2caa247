"""What a valid protocol may still say by mistake."""

from collections.abc import Iterator

from reopt.findings import Finding, note, review
from reopt.protocol.schema import Goal, Protocol


def remarks(protocol: Protocol) -> Iterator[Finding]:
    doses_gy = protocol.target_doses_gy
    if protocol.dose_gy not in doses_gy.values():
        given = ", ".join(f"'{name}' {gy:g} Gy" for name, gy in doses_gy.items())
        text = f"The prescription is {protocol.dose_gy:g} Gy, and no target has that dose: `targets` gives"
        yield review("input", f"{text} {given}. Those are planned.")
    yield from _never_binding(protocol)
    for goal in protocol.goals:
        yield from _other_percentage(goal, protocol)


def _never_binding(protocol: Protocol) -> Iterator[Finding]:
    """No dose passes the body's maximum. Without one, the hottest lies in a target."""
    maxima = [goal for goal in protocol.optimized_goals if goal.criterion.metric == "max"]
    in_body = [protocol.limit_gy(goal) for goal in maxima if goal.structure == "body"]
    in_targets = {
        goal.structure: protocol.limit_gy(goal)
        for goal in sorted(maxima, key=protocol.limit_gy, reverse=True)
        if goal.structure in protocol.target_doses_gy
    }
    if not in_body and in_targets.keys() != protocol.target_doses_gy.keys():
        return
    ceiling_gy = min(in_body) if in_body else max(in_targets.values())
    for goal in protocol.goals:
        is_twin = goal in maxima and (goal.structure == "body" or not in_body) and goal.mandatory
        gy = protocol.limit_gy(goal)
        if goal.criterion.sign > 0 and gy > ceiling_gy and not (is_twin or goal.whole_course):
            text = f"The goal '{goal}' can never bind: the protocol allows no dose over {ceiling_gy:.1f} Gy."
            yield note("input", f"{text} Check that it belongs to this prescription.", goal.structure)


def _other_percentage(goal: Goal, protocol: Protocol) -> Iterator[Finding]:
    """A structure that is related to a target of another dose, and yet takes its % from the prescription."""
    name, doses_gy = goal.structure, protocol.target_doses_gy
    if goal.criterion.dose.unit != "%" or goal.percent_of or name == "body" or name in doses_gy:
        return
    related = protocol.lineage.related_targets(name)
    if related and (gy := protocol.percent_gy(goal)) not in [doses_gy[target] for target in related]:
        target = max(related, key=doses_gy.__getitem__)
        text = (
            f"In '{goal}', 100% is {gy:g} Gy, and not the {doses_gy[target]:g} Gy of '{target}'. "
            "Say which is meant with the goal's `percent_of`."
        )
        yield (review if goal.criterion.sign < 0 else note)("input", text, name)
