"""Adapting, on each day of treatment.

today's image and contours -> checks -> the reference plan's dose on them (the scheduled plan)
                                     -> LP -> leaves -> dose (the adapted plan) -> which to give
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal

from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.case import Case
from reopt.checks.carried import unconfirmed_organs
from reopt.checks.couch_shift import shift_findings
from reopt.checks.course import History, course_findings
from reopt.checks.coverage import lost_coverage
from reopt.checks.plan import beam_model
from reopt.daily.anatomy import DailyAnatomy
from reopt.daily.contours import Outlines
from reopt.daily.inputs import read_inputs
from reopt.daily.scheduled import Today, score_scheduled
from reopt.errors import InputError, SolverError
from reopt.evaluate.recommend import recommend
from reopt.findings import Finding, reported, stored
from reopt.fluence.closest import Solver
from reopt.heartbeat import watched
from reopt.kernels import one_blas_thread
from reopt.library.anatomy import Anatomy, Files
from reopt.library.scored import ScoredPlan
from reopt.objective.linear import Linear, daily_terms, verdicts
from reopt.optimization import Outcome, Reference, optimize
from reopt.stopwatch import Stopwatch

Recommendation = Literal["adapted", "scheduled", "neither"]


@dataclass(frozen=True, repr=False)
class Day:
    recommended: Recommendation
    reason: str
    findings: tuple[Finding, ...]  # those for review first
    adapted: ScoredPlan
    scheduled: ScoredPlan  # the reference plan, on today's anatomy
    couch_shift_mm: Point | None  # (left, posterior, superior), where the patient's position is known
    density_sources: str
    depth_changes_mm: tuple[float, ...]  # by beam, against planning
    volume_ratios: Mapping[str, float]  # of the contours that were used, against planning
    drawn: Structures  # as they came, before any margin was grown
    outcome: Outcome
    couch_rotation_deg: Point | None = None  # (pitch, roll, yaw), where the couch has them

    def export(
        self, folder: str | PathLike[str], plan: Literal["adapted", "scheduled"] = "adapted"
    ) -> list[Path]:
        """Write one plan's rtplan.dcm and rtdose.dcm, for one fraction, and rtstruct.dcm.

        An image with a frame of reference of its own also gets reg.dcm, its match to the planning frame.
        """
        if plan not in ("adapted", "scheduled"):
            raise InputError(f"`plan` is 'adapted' or 'scheduled', not {plan!r}.")
        return (self.adapted if plan == "adapted" else self.scheduled).export(folder)

    def __repr__(self) -> str:
        verdict = f"Recommended: {self.recommended}. {self.reason} {self.density_sources}"
        return "\n".join([*map(str, self.findings), verdict, repr(self.scheduled), repr(self.adapted)])


class NoAdaptedPlan(SolverError):
    def __init__(self, cause: SolverError, scheduled: ScoredPlan) -> None:
        missed = len(scheduled.delivered.scorecard.missed)
        verdict = f"misses {missed} goal(s)" if missed else "meets every goal"
        super().__init__(f"No adapted plan could be had: {cause}. The scheduled plan {verdict} today.")
        self.scheduled = scheduled


def adapt(
    case: Case,
    today: DailyAnatomy | Anatomy | None = None,
    contours: Outlines | Files | None = None,
    *,
    roles: Mapping[str, str] | None = None,
    structure_set: str = "",
    history: History | None = None,
    terms: Sequence[Linear] | None = None,
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
    preview: bool = False,
) -> Day:
    """Re-optimize for today, and score the reference plan beside it.

    `today` is what `reopt_registration.follow` found, or another anatomy with its own contours. `contours`
    replace its structures role by role. Without `today` they are in the planning frame, and all are needed.
    `terms` are linear terms and constraints of your own. A case that was planned with some asks for them.
    A `preview` is checked as an RTPLAN only when it is exported.
    """
    with watched(watch) as watch, one_blas_thread():
        with watch.stage("read"):
            inputs = read_inputs(case, today, contours, roles or {}, structure_set)
        terms = daily_terms(terms, case.terms, imaged=bool(inputs.image))
        findings = [
            *inputs.findings,
            *course_findings(history or History(), case.protocol.fractions, inputs.seen),
        ]

        memo = inputs.anatomy.memo if inputs.anatomy else None
        on_couch = score_scheduled(case, inputs.structures, inputs.image, inputs.match, watch, memo)
        context = replace(
            inputs.dicom_context(case, on_couch), boli=(inputs.image or case.anatomy.image).boli
        )
        scheduled = ScoredPlan("scheduled", context, on_couch.setup, on_couch.scheduled, own_segments=False)
        try:
            outcome = reoptimize(case, on_couch, solver or Solver(), watch, terms)
            adapted = ScoredPlan("adapted", context, on_couch.setup, outcome.delivered)
            with watch.stage("check"):
                _ = None if preview else adapted.checked
        except SolverError as error:
            raise NoAdaptedPlan(error, scheduled) from error

    shift_mm = inputs.couch_shift_mm(on_couch.setup.isocenter_mm)
    findings += [*(shift_findings(shift_mm) if inputs.image else ()), *outcome.findings]
    findings += verdicts(terms, on_couch.patient, on_couch.scheduled.dose_gy, "The scheduled plan")
    findings += beam_model(case.machine)
    if inputs.match:
        plans = outcome.delivered, on_couch.scheduled
        findings += unconfirmed_organs(inputs.match.carried, on_couch.patient, case.protocol, plans)
    planned, used = case.anatomy.structures, on_couch.patient.structures
    scorecards = outcome.delivered.scorecard, on_couch.scheduled.scorecard
    return Day(
        *recommend(*scorecards, case.protocol, lambda: case.reference.delivered.scorecard),
        findings=reported(findings)["findings"],
        adapted=adapted,
        scheduled=scheduled,
        couch_shift_mm=shift_mm,
        couch_rotation_deg=on_couch.couch_rotation_deg,
        density_sources=inputs.density_sources,
        depth_changes_mm=on_couch.depth_changes_mm,
        volume_ratios={
            role: used[role].volume_cc / planned[role].volume_cc for role in planned if role != "body"
        },
        drawn=inputs.structures,
        outcome=outcome,
    )


def reoptimize(
    case: Case, today: Today, solver: Solver, watch: Stopwatch, terms: Sequence[Linear] = ()
) -> Outcome:
    """The LP starts from the reference plan's fluence, and the leaves from its leaves."""
    plan, correction = case.reference_plan.on(case.setup), today.scheduled.correction
    reference = Reference(
        plan,
        case.setup,
        case.patient.target_mm,
        case.warm_start,
        correction,
        lambda: case.reference.delivered.scorecard,
    )
    outcome = optimize(case.protocol, today.setup, today.patient, solver, watch, reference, terms=terms)
    adapted, scheduled = outcome.delivered.scorecard, today.scheduled.scorecard
    lost = lost_coverage(adapted, scheduled, reference.scorecard, case.protocol)
    return replace(outcome, **reported([*stored(today.findings, today.warnings), *outcome.findings, *lost]))
