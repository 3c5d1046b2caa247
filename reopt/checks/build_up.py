"""A target that reaches the skin."""

from collections.abc import Iterator, Sequence

from reopt.anatomy.build_up import BUILD_UP_MM
from reopt.evaluate.scorecard import Scorecard
from reopt.findings import Finding, note, review
from reopt.objective.constraints import Constraint
from reopt.protocol.patient import Patient


def at_the_skin(constraints: Sequence[Constraint], patient: Patient, card: Scorecard) -> Iterator[Finding]:
    """For review where it costs a goal."""
    missed = {score.goal for score in card.missed}
    cropped = [each for each in constraints if each.is_cropped]
    for name, deep in {each.goal.structure: each.tissue for each in cropped}.items():
        shallow_cc = patient.tissues[name].cc - deep.cc
        text = (
            f"{shallow_cc:.1f} cc of '{name}' lies within {BUILD_UP_MM:g} mm of the skin, or outside it. The "
            "fluence is not raised for that part, and the goals still count it. Draw a bolus, or crop the "
            "structure from the skin."
        )
        costs_a_goal = any(each.goal in missed for each in cropped if each.goal.structure == name)
        yield (review if costs_a_goal else note)("plan", text, name)
