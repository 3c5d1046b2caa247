"""Patient QA of a stored plan."""

from dataclasses import asdict

from reopt.checks.measured import Criteria
from reopt.checks.phantom import DIAMETER_MM
from reopt_service.contract.requests import QaFiles, QaRequest
from reopt_service.contract.results import Gamma, Qa
from reopt_service.workflow.context import Context
from reopt_service.workflow.stored_plan import StoredPlan


def qa_fraction(context: Context, request: QaRequest) -> QaFiles:
    criteria = Criteria(
        **{name: value for name in asdict(Criteria()) if (value := getattr(request, name)) is not None}
    )
    diameter_mm = DIAMETER_MM if request.diameter_mm is None else request.diameter_mm
    stored = StoredPlan.of(context, request.case_id, request.fraction, request.plan)
    context.call.on_stage("phantom")
    from reopt.library.qa import patient_qa  # with matplotlib, which a server seldom needs

    found = patient_qa(
        stored.bundle, stored.case.machine, diameter_mm, request.measured, criteria, context.call.checkpoint
    )
    each, gamma = found.comparison, None
    if each:
        gamma = Gamma(
            passed=each.passed,
            verdict=each.verdict,
            gamma_pass_percent=each.pass_percent,
            points=len(each.passes),
            dose_ratio=each.dose_ratio,
            **asdict(criteria),
        )
    qa = Qa(plan_uid=stored.uid, diameter_mm=diameter_mm, isocenter_gy=found.isocenter_gy, gamma=gamma)
    return QaFiles(qa, found.files)
