"""Adapting a case to a day."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from reopt.daily.contours import Canvas
from reopt.day import NoAdaptedPlan, adapt
from reopt.errors import InputError
from reopt.findings import Finding, review
from reopt.fluence.closest import SolverName
from reopt_service.contract.errors import NoPlan
from reopt_service.contract.requests import Day, fingerprint
from reopt_service.contract.results import Result
from reopt_service.store.phases import phase_of
from reopt_service.store.records import ResultRecord
from reopt_service.workflow import describe
from reopt_service.workflow.context import Context
from reopt_service.workflow.deliveries import history
from reopt_service.workflow.edits import Edit, edit_on
from reopt_service.workflow.images import imaged, imaged_in_phase, registered


def reoptimize(context: Context, request: Day, edit: Edit | None = None) -> Result:
    """The edits that are saved for the image count, unless the request's own contours replace them."""
    row = context.store.case(request.case_id)
    if request.image and (request.registration_id or request.image.case_id != request.case_id):
        raise InputError("An image must be for the same case, and comes in place of a registration's id.")
    if request.contours and request.contour_files:
        raise InputError("Give today's contours as polygons or as files, not both.")

    def work(mark: str) -> str:
        context.call.on_stage("load")
        case, entries = context.loaded(row), []
        image = imaged_in_phase(context, row, request.registration_id) if request.registration_id else None
        earlier, watch = image.summary.seconds if image else 0.0, context.call.stopwatch()
        if request.image:
            image = registered(context, request.image, row, watch)
            entries.append(image.entry(context.call.caller))
        saved = edit or (edit_on(context, row, image.summary) if image else Edit(0, "", {}))
        seen, solver = (
            image.record if image else case.anatomy,
            context.call.solver(request.solver, request.cold),
        )
        seen.origin.require_patient("The request", request.patient_id or None)
        Canvas(seen.image, seen.origin, bool(image)).require_frame(
            request.frame_of_reference_uid or seen.origin.frame_uid
        )
        previewed = context.editing.peek(request.registration_id)
        context.editing.drop(request.registration_id)  # it is large
        with _with_the_scheduled_score():
            day = adapt(
                case,
                previewed or (image.anatomy(case) if image else None),
                request.contour_files or {**saved.contours, **request.contours} or None,
                roles=request.roles,
                structure_set=request.structure_set,
                history=history(context, row),
                solver=solver,
                watch=watch,
            )
        summary = image.summary if image else None
        result = describe.timed(describe.day(request.case_id, day, summary, solver), watch, earlier)
        result = describe.with_findings(result, _set_aside(saved, request))
        result = result.model_copy(update={"phase": phase_of(row), "edit_revision": saved.revision})
        record = ResultRecord.of(
            day.adapted, day.drawn, solver.name, summary.registration_id if summary else "", day.scheduled
        )
        return context.store.add_entries(
            row, [*entries, context.result_entry(result, record, request.request_id, mark)]
        )

    return Result.model_validate_json(context.once(request, work))


def rerun_fraction(context: Context, case_id: str, fraction: int) -> Result:
    row = context.store.case(case_id, fraction)
    stored, record = context.result(row, fraction)
    if stored.is_reference:
        raise InputError(f"Result {fraction} is a reference plan. To make it again, use `reopt replan`.")
    image = imaged(context, row, record.registration_id) if record.registration_id else None
    case, solver, watch = (
        context.loaded(row),
        context.call.solver(cast(SolverName, record.solver), stored.optimum.cold),
        context.call.stopwatch(),
    )
    with _with_the_scheduled_score():
        day = adapt(case, image.anatomy(case) if image else None, record.drawn, solver=solver, watch=watch)
    result = describe.timed(describe.day(case_id, day, stored.registration, solver), watch)
    return result.model_copy(update={"fraction": fraction, "phase": stored.phase, "roles": stored.roles})


def _set_aside(saved: Edit, request: Day) -> Iterator[Finding]:
    for role, outlines in saved.contours.items():
        if request.contour_files or fingerprint(request.contours.get(role, outlines)) != fingerprint(
            outlines
        ):
            text = (
                f"{saved.caller} has edited '{role}' on this image, and this plan is made without that edit, "
                "from the contours that came with the request. Check which are right."
            )
            yield review("contour", text, role)


@contextmanager
def _with_the_scheduled_score() -> Iterator[None]:
    try:
        yield
    except NoAdaptedPlan as error:
        kind = type(error.__cause__) if isinstance(error.__cause__, NoPlan) else NoPlan
        raise kind(str(error), describe.score(error.scheduled)) from error
