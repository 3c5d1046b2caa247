"""Exploring a case's trade-offs, and making one of them its reference plan."""

from collections.abc import Sequence

import numpy as np

from reopt.errors import InputError
from reopt.explore.pareto import ParetoSet, pareto_set
from reopt.optimize.closest import Solver
from reopt_service.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.store import Entry
from reopt_service.workflow.replan import replan
from reopt_service.workflow.workflow import Workflow


def stored_set(workflow: Workflow, case_id: str) -> ParetoSet | None:
    rows = workflow.store.entries(case := workflow.store.case(case_id), "pareto")
    return unpack(ParetoSet, workflow.store.read(case, rows[0])) if rows else None


def explore(workflow: Workflow, case_id: str) -> ParetoSet:
    """Computed once for a case, and then kept with it."""
    if found := stored_set(workflow, case_id):
        return found
    case = workflow.store.case(case_id)
    workflow.call.on_stage("optimize")
    found = pareto_set(workflow.loaded(case).case, Solver(checkpoint=workflow.call.checkpoint))
    workflow.store.add_entries(case, [Entry("pareto", lambda _: "{}", pack(found), workflow.call.caller)])
    return found


def use_as_reference(workflow: Workflow, case_id: str, shares: Sequence[float]) -> Result:
    """Sequences a blend. The stored set stays with the case."""
    row, found, blend = workflow.store.case(case_id), stored_set(workflow, case_id), np.array(shares, float)
    if (
        not found
        or len(blend) != len(found.weights)
        or not (blend.min() >= -1e-9 and abs(blend.sum() - 1) < 1e-6)
    ):
        raise InputError("A blend gives each stored plan a share, and the shares sum to one.")
    protocol, blend = found.weighed(workflow.record(row).protocol, blend.clip(0)), blend.clip(0)
    kept = Entry("pareto", lambda _: "{}", pack(found), workflow.call.caller)
    return replan(workflow, row, protocol, blend @ found.fluences, [kept])
