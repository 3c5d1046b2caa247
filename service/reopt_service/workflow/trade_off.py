"""Exploring a case's trade-offs, and making one of them its reference plan."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.explore.pareto import MEANS, ParetoSet, pareto_set
from reopt_service.contract.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.store import Entry
from reopt_service.workflow.cases import get_fraction
from reopt_service.workflow.context import Context
from reopt_service.workflow.replan import replace_reference


@dataclass(frozen=True)
class TradeOffs:
    """The stored plans, as they are shown beside the reference plan.

    They are the LP's fluences, and leaves give an organ another dose than their fluence does. So each organ's
    means are scaled to be the reference plan's at its own blend, and are estimates elsewhere.
    """

    plans: ParetoSet
    reference_shares: Floats


def trade_offs(context: Context, case_id: str) -> TradeOffs | None:
    if not (stored := _stored(context, case_id)):
        return None
    found, shares = stored
    if found.measure == MEANS:
        reference = get_fraction(context, case_id, context.store.case(case_id).reference)
        means_gy = {dvh.structure: dvh.mean_gy for dvh in reference.dvhs}
        scale = [means_gy.get(organ, gy) / max(gy, 1e-9) for organ, gy in found.at(shares).items()]
        found = replace(found, values_gy=found.values_gy * scale)
    return TradeOffs(found, shares)


def explore(context: Context, case_id: str) -> TradeOffs:
    """Computed once for a phase, and then kept with it."""
    if known := trade_offs(context, case_id):
        return known
    case = context.store.case(case_id)
    context.call.on_stage("optimize")
    found = pareto_set(context.loaded(case), context.call.solver())
    answer = json.dumps({"reference": case.reference})
    context.store.add_entries(case, [Entry("pareto", lambda _: answer, pack(found), context.call.caller)])
    return explore(context, case_id)


def use_as_reference(context: Context, case_id: str, shares: Sequence[float]) -> Result:
    """Sequences a blend. The stored set stays with the case."""
    row, blend = context.store.case(case_id), np.array(shares, float)
    found, _ = _stored(context, case_id) or (None, None)
    if (
        not found
        or len(blend) != len(found.weights)
        or not (blend.min() >= -1e-9 and abs(blend.sum() - 1) < 1e-6)
    ):
        raise InputError("A blend gives each stored plan a share, and the shares sum to one.")
    protocol, blend = found.weighed(context.record(row).protocol, blend.clip(0)), blend.clip(0)
    before = get_fraction(context, case_id, 0)
    kept = Entry("pareto", lambda _: json.dumps({"shares": blend.tolist()}), pack(found), context.call.caller)
    result = replace_reference(context, row, protocol, blend @ found.fluences, [kept])
    with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
        text = _changes(before, result, found.organs)
        ledger.add("adopted", 0, "adapted", "", context.call.caller, plan_uid=result.plan_uid, text=text)
    return result


def _stored(context: Context, case_id: str) -> tuple[ParetoSet, Floats] | None:
    """With the shares that were adopted, or else those of the protocol's own plan."""
    for row in context.store.entries(case := context.store.case(case_id), "pareto"):
        if (answer := json.loads(row.answer)).get("reference", 0) == case.reference:
            found = unpack(ParetoSet, context.store.read(case, row))
            return found, np.array(answer.get("shares", found.first))
    return None


def _changes(before: Result, after: Result, organs: Sequence[str]) -> str:
    old, new = ({dvh.structure: dvh.mean_gy for dvh in each.dvhs} for each in (before, after))
    changes = (
        f"{name} from {old[name]:.1f} to {new[name]:.1f}" for name in organs if name in old and name in new
    )
    return f"Mean Gy: {', '.join(changes)}."
