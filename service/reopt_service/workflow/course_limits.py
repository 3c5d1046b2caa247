"""Planning a phase within what is left of the limits for the whole course."""

from collections.abc import Callable

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import filled, largest_part
from reopt.anatomy.structure import Structures
from reopt.case import Case
from reopt.evaluate.course import CourseDose, Report
from reopt.evaluate.remaining import remainder
from reopt.evaluate.scorecard import score
from reopt.findings import Finding, note, review
from reopt.protocol.patient import derive
from reopt.protocol.schema import Protocol
from reopt_service.workflow.summation import Deliveries

TRIES = 3
BEYOND = 1.5  # a limit that the sum passes is lowered by this many times the excess


def carried_limits(protocol: Protocol, before: Protocol) -> tuple[Protocol, list[Finding]]:
    """A limit outlives its protocol, unless the next one sets its own on that structure."""
    own = {goal.structure for goal in protocol.goals if goal.whole_course}
    limits = [goal for goal in before.goals if goal.whole_course and goal.structure not in own]
    kept = [
        goal
        for goal in limits
        if goal.structure in {"body", *protocol.roles, *protocol.structures, *before.roles}
    ]
    findings = [
        review(
            "course",
            f"The limit '{goal}' for the whole course is dropped: the protocol lacks that structure.",
        )
        for goal in limits
        if goal not in kept
    ]
    return protocol.model_copy(update={"goals": (*protocol.goals, *kept)}), findings


def within_limits(
    course: Deliveries, protocol: Protocol, drawn: Structures, left: int, plan: Callable[[Protocol], Case]
) -> tuple[Case, list[Finding]]:
    """The phase's plan for `left` fractions. Doses to a volume do not add, so the sum itself is checked."""
    limits = tuple(goal for goal in protocol.goals if goal.whole_course)
    if not limits:
        return plan(protocol), []
    summed = _summed(course, protocol.model_copy(update={"goals": limits}), drawn) if course.given else None
    given_gy = (
        {each.goal: protocol.expressed(each.goal, each.dose_gy) for each in summed.delivered().goals}
        if summed
        else dict.fromkeys(limits, 0.0)
    )
    used_gy, passed = dict(given_gy), []
    for _ in range(TRIES):
        goals = {goal: remainder(goal, gy, left / protocol.fractions) for goal, gy in used_gy.items()}
        case = plan(
            protocol.changed(
                {"goals": [goals.get(g, g).model_dump() for g in protocol.goals]},
                "What is left of the limits",
            )
        )
        if not summed:
            break
        found = case.reference
        report = Report([np.nan] * len(limits), found.dvhs)
        summed.plan_on(summed.share(lambda points_mm: points_mm, found.grid, found.delivered.dose_gy, report))
        passed, missed = (
            summed.projected(left).missed,
            {each.goal for each in found.delivered.scorecard.missed},
        )
        lowered = {
            each.goal: gy
            for each in passed
            if goals[each.goal] not in missed
            and (
                gy := used_gy[each.goal]
                + BEYOND * (protocol.expressed(each.goal, each.dose_gy) - each.goal.criterion.dose.value)
            )
            < each.goal.criterion.dose.value
        }
        if not lowered:
            break
        used_gy |= lowered
    findings = [
        note(
            "course",
            f"Of the limit '{goal}' for the whole course, {given_gy[goal]:.1f} {goal.criterion.dose.unit} "
            "are used. The rest, for "
            f"{left} fractions and scaled to the protocol's {protocol.fractions}, is this phase's '{own}'.",
            goal.structure,
        )
        for goal, own in goals.items()
    ]
    return case, findings + [
        review(
            "course",
            f"With this plan the course comes to {each.value:.1f} {each.goal.criterion.limit.unit} "
            f"in its limit '{each.goal}'.",
            each.goal.structure,
        )
        for each in passed
        if not each.acceptable
    ]


def _summed(course: Deliveries, limits: Protocol, drawn: Structures) -> CourseDose:
    """The new phase has no plan yet, so the earlier ones stand in for it."""
    course.context.call.on_stage("accumulate")
    grid = Grid.covering(*drawn["body"].box_mm, limits.voxel_mm)
    tissues = derive(drawn, limits, grid, largest_part(filled(drawn["body"].mask(grid)))).tissues
    earlier_gy = course.earlier_gy(tissues["body"], limits.dose_gy)
    assert earlier_gy is not None
    limited = {goal.structure: tissues[goal.structure] for goal in limits.goals}
    report = Report([np.nan] * len(limits.goals), score(earlier_gy, limited, limits).dvhs)
    course.add_to(summed := CourseDose(limits, limited, earlier_gy, report), limits, tissues)
    return summed
