"""Exploring a case's trade-offs, and making one of them its reference plan."""

from collections.abc import Sequence

import numpy as np

from reopt.errors import InputError
from reopt.explore.pareto import ParetoSet, pareto_set
from reopt_service.contract.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.store import Entry
from reopt_service.workflow.context import Context
from reopt_service.workflow.replan import replan


def stored_set(context: Context, case_id: str) -> ParetoSet | None:
    rows = context.store.entries(case := context.store.case(case_id), "pareto")
    return unpack(ParetoSet, context.store.read(case, rows[0])) if rows else None


def explore(context: Context, case_id: str) -> ParetoSet:
    """Computed once for a case, and then kept with it."""
    if found := stored_set(context, case_id):
        return found
    case = context.store.case(case_id)
    context.call.on_stage("optimize")
    found = pareto_set(context.loaded(case), context.call.solver())
    context.store.add_entries(case, [Entry("pareto", lambda _: "{}", pack(found), context.call.caller)])
    return found


def use_as_reference(context: Context, case_id: str, shares: Sequence[float]) -> Result:
    """Sequences a blend. The stored set stays with the case."""
    row, found, blend = context.store.case(case_id), stored_set(context, case_id), np.array(shares, float)
    if (
        not found
        or len(blend) != len(found.weights)
        or not (blend.min() >= -1e-9 and abs(blend.sum() - 1) < 1e-6)
    ):
        raise InputError("A blend gives each stored plan a share, and the shares sum to one.")
    protocol, blend = found.weighed(context.record(row).protocol, blend.clip(0)), blend.clip(0)
    kept = Entry("pareto", lambda _: "{}", pack(found), context.call.caller)
    return replan(context, row, protocol, blend @ found.fluences, [kept])
