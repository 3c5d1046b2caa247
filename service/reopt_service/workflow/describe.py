"""From the science's outcomes to the answers that callers get."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from reopt.daily.inputs import PLANNING_DENSITIES
from reopt.day import Day
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import Scorecard, indices
from reopt.findings import Finding, reported
from reopt.fluence.closest import Solver
from reopt.fluence.problem import TOLERANCE
from reopt.formats.dicom.origin import VERSION
from reopt.library.scored import ScoredPlan
from reopt.optimization import Outcome
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_service.contract import results
from reopt_service.store.ledger import now
from reopt_service.workflow.describe_beams import beams, listed

DVH_POINTS = 120


def result(
    case_id: str,
    plan: ScoredPlan,
    outcome: Outcome,
    findings: Sequence[Finding],
    solver: Solver,
    preview: bool = False,
) -> results.Result:
    """Without its number and its times. A preview has no beams, no RTPLAN and so no UID."""
    bundle, difference = (plan.context.bundle(), None) if preview else plan.checked
    protocol = plan.context.protocol
    return results.Result(
        **dict(score(plan)),
        **cast(dict[str, Any], reported(findings)),
        software_version=VERSION,
        case_id=case_id,
        patient_id=bundle.origin.patient_id,
        patient_name=" ".join(
            filter(None, bundle.origin.tags.get("PatientName", "").partition("=")[0].split("^"))
        ),
        created_at=now(),
        fraction=0,
        protocol=protocol.name,
        prescription_gy=protocol.dose_gy,
        fractions_planned=protocol.fractions,
        machine=plan.setup.machine.name,
        frame_of_reference_uid=bundle.origin.frame_uid,
        isocenter_mm=list(plan.isocenter_mm),
        density_sources=PLANNING_DENSITIES,
        indices=quality(outcome, protocol),
        optimum=optimum(outcome, protocol, solver),
        dose_engine=plan.dose_engine,
        check_difference_percent=difference,
        seconds={},
        roles=dict(bundle.names),
        plan_uid=bundle.plan_uid,
        beams=[] if preview else beams(outcome),
    )


def day(
    case_id: str, found: Day, registration: results.Registration | None, solver: Solver, preview: bool = False
) -> results.Result:
    changes = {
        "scheduled": score(found.scheduled),
        "recommended": found.recommended,
        "reason": found.reason,
        "couch_shift_mm": found.couch_shift_mm and list(found.couch_shift_mm),
        "couch_rotation_deg": found.couch_rotation_deg and list(found.couch_rotation_deg),
        "registration": registration,
        "density": registration.density if registration else "planning CT",
        "density_sources": found.density_sources,
        "depth_changes_mm": [round(mm, 1) + 0.0 for mm in found.depth_changes_mm],
        "volume_ratios": {role: round(ratio, 3) for role, ratio in found.volume_ratios.items()},
    }
    return result(case_id, found.adapted, found.outcome, found.findings, solver, preview).model_copy(
        update=changes
    )


def timed(untimed: results.Result, watch: Stopwatch, registered_earlier: float = 0.0) -> results.Result:
    spent = {"register": 0.0} | watch.seconds()
    seconds = spent | {stage: spent[stage] + registered_earlier for stage in ("register", "total")}
    return untimed.model_copy(update={"seconds": seconds})


def with_findings(result: results.Result, more: Iterable[Finding]) -> results.Result:
    both = reported([*result.findings, *more])
    return result.model_copy(update={"findings": list(both["findings"]), "warnings": list(both["warnings"])})


def goals(card: Scorecard, protocol: Protocol) -> list[results.Goal]:
    described = []
    for score in card.goals:
        goal, criterion, cc = score.goal, score.goal.criterion, card.dvhs[score.goal.structure].cc
        percent = (
            100 * criterion.hot_cc(cc) / cc
            if criterion.volume and cc and not criterion.is_ratio
            else {"min": 100, "max": 0}.get(criterion.metric)
        )
        described.append(
            results.Goal(
                structure=goal.structure,
                goal=goal.goal,
                value=score.value,
                unit=criterion.limit.unit,
                met=score.met,
                shortfall=score.shortfall,
                priority=goal.priority,
                mandatory=goal.mandatory,
                limit_gy=protocol.limit_gy(goal),
                volume_percent=percent,
                acceptable_limit=goal.variation.limit.value if goal.acceptable else None,
                acceptable=score.acceptable,
                only_reported=not goal.optimize,
                percent_of_gy=score.percent_of_gy,
            )
        )
    return described


def dvhs(histograms: Mapping[str, Dvh]) -> list[results.Dvh]:
    described = []
    for name, dvh in histograms.items():
        doses = np.r_[0, np.linspace(dvh.dose_gy[0], dvh.dose_gy[-1], DVH_POINTS)]
        percent = 100 * np.interp(doses, dvh.dose_gy, dvh.volume_cc) / (dvh.cc or 1)
        described.append(
            results.Dvh(
                structure=name,
                volume_cc=dvh.cc,
                mean_gy=dvh.mean_gy,
                dose_gy=listed(doses),
                volume_percent=listed(percent),
            )
        )
    return described


def score(plan: ScoredPlan) -> results.Score:
    return results.Score(
        status=plan.status,
        goals=goals(plan.delivered.scorecard, plan.context.protocol),
        segments=plan.segments,
        monitor_units=plan.monitor_units,
        delivery_seconds=plan.delivery_seconds,
        complexity=(figures := plan.complexity) and results.Complexity(**vars(figures)),
        dvhs=dvhs(plan.dvhs),
    )


def quality(outcome: Outcome, protocol: Protocol) -> results.Indices:
    found = indices(
        outcome.delivered.dose_gy, outcome.delivered.scorecard, outcome.patient.tissues["body"], protocol
    )
    return results.Indices(**vars(found))


def optimum(outcome: Outcome, protocol: Protocol, solver: Solver) -> results.Optimum:
    solution, card = outcome.optimum.solution, outcome.optimum.scorecard
    assert card
    shortfalls = {
        str(score.goal): 100 * abs(score.dose_gy - protocol.limit_gy(score.goal)) / protocol.dose_gy
        for score in card.missed
    }
    return results.Optimum(
        model=protocol.objective.model,
        solver=cast(Any, solution.solver),
        fell_back=solver.failure is not None,
        steps=solver.steps,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        shortfalls_percent={name: size for name, size in shortfalls.items() if size > 2 * TOLERANCE},
        impossible=solution.impossible,
        method=outcome.optimum.method or solution.solver,
        goals=goals(card, protocol),
        cold=solver.cold,
    )
