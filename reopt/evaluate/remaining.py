"""What is left of a limit for the whole course, as a goal for one phase."""

from dataclasses import replace

from reopt.errors import InputError
from reopt.protocol.goals import Criterion
from reopt.protocol.schema import Goal


def remainder(limit: Goal, used_gy: float, share: float) -> Goal:
    """`share` is the part of the phase's protocol that is to be given: its goals are for all its fractions.

    `used_gy` is in the unit of the limit's dose.
    The subtraction is exact for a mean, and safe for a maximum. For a dose to a volume it is an estimate.
    """
    if used_gy >= limit.criterion.dose.value:
        raise InputError(
            f"Nothing is left of the limit '{limit}' for the whole course: "
            f"{used_gy:.1f} {limit.criterion.dose.unit} are used. "
            "Give a protocol with another limit."
        )

    def less(criterion: Criterion) -> Criterion:
        gy = int(100 * (criterion.dose.value - used_gy) / share) / 100
        return replace(criterion, dose=replace(criterion.dose, value=gy))

    acceptable = (
        limit.acceptable and str(less(limit.variation)).partition(limit.criterion.relation)[2].strip()
    )
    return Goal(**limit.model_dump() | {"goal": str(less(limit.criterion)), "acceptable": acceptable})
