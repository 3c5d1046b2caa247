"""Exploring a case's trade-offs, and making one of them its reference plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reopt import planning
from reopt.errors import InputError
from reopt.explore.pareto import ParetoSet, pareto_set
from reopt.optimize.closest import Solver
from reopt_service.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.store import Entry
from reopt_service.workflow.new_case import Planned, seconds
from reopt_service.workflow.release import release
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
    """Sequences a blend. The protocol takes the blend's sparing, so that later days keep its trade-off."""
    row, found, blend = workflow.store.case(case_id), stored_set(workflow, case_id), np.array(shares, float)
    if (
        not found
        or len(blend) != len(found.weights)
        or not (blend.min() >= -1e-9 and abs(blend.sum() - 1) < 1e-6)
    ):
        raise InputError("A blend gives each stored plan a share, and the shares sum to one.")
    workflow.store.require_untreated(row)
    loaded, blend, solver, watch = (
        workflow.loaded(row),
        blend.clip(0),
        Solver(checkpoint=workflow.call.checkpoint),
        workflow.call.stopwatch(),
    )
    old, before = loaded.record, workflow.get_fraction(case_id, 0)
    sparing = old.protocol.objective.sparing | dict(
        zip(found.organs, (blend @ found.weights).round(4).tolist(), strict=True)
    )
    protocol = old.protocol.model_copy(
        update={"objective": old.protocol.objective.model_copy(update={"sparing": sparing})}
    )
    case, outcome = planning.plan_on(
        loaded.case.setup,
        loaded.case.patient,
        old.structures,
        protocol,
        solver,
        watch,
        fluence=blend @ found.fluences,
    )
    outcome = replace(outcome, warnings=tuple(dict.fromkeys([*old.warnings, *outcome.warnings])))
    released = release(outcome, protocol, old.origin, old.structures, solver, case_id)
    result = released.result.model_copy(update={"roles": before.roles, "seconds": seconds(watch)})
    record = replace(
        old,
        protocol=protocol,
        reference=case.reference,
        reference_uid=result.plan_uid,
        warm_start=case.warm_start,
    )
    kept = Entry("pareto", lambda _: "{}", pack(found), workflow.call.caller)
    workflow.keep_case(Planned(case, record, replace(released, result=result)), replaces=row, others=[kept])
    return result
