"""How phases are stored.

The first is the case's own row. A later one is an entry of the kind "phase", named by the number of its
reference plan's result. Its file takes the place of the case's, and its answer is a `PhaseStart`. A result
belongs to the last phase that is not named by a higher number.
"""

from typing import Any

import sqlalchemy as sa

from reopt_service.contract.results import CaseDetails
from reopt_service.store.schema import cases, entries


class PhaseStart(CaseDetails):
    """The case as it is from then on. The names are part of the format."""

    number: int = 1
    change: str = ""
    own_fractions: int | None = None  # None if it gives those that are left of the phase before


def cases_in_phase(of_result: int | None = None) -> sa.Select[Any]:
    """With the `details`, `blob` and `reference` of that result's phase, or else of the last."""
    phase, each = entries.alias(), entries.alias()
    number = sa.case((each.c.kind == "phase", sa.cast(each.c.name, sa.Integer)))
    last = sa.select(sa.func.max(number)).where(each.c.case_key == cases.c.key, each.c.kind == "phase")
    last = last if of_result is None else last.where(number <= of_result)
    is_last = phase.c.name == sa.cast(last.correlate(cases).scalar_subquery(), sa.String)
    return sa.select(
        *cases.c["key", "case_id", "patient_id", "patient_name"],
        sa.func.coalesce(phase.c.answer, cases.c.details).label("details"),
        sa.func.coalesce(phase.c.blob, cases.c.blob).label("blob"),
        sa.cast(sa.func.coalesce(phase.c.name, "0"), sa.Integer).label("reference"),
    ).outerjoin_from(cases, phase, (phase.c.case_key == cases.c.key) & (phase.c.kind == "phase") & is_last)


def phase_of(case: sa.Row[Any]) -> int:
    """The number of the phase in which `cases_in_phase` gave it."""
    return PhaseStart.model_validate_json(case.details).number
