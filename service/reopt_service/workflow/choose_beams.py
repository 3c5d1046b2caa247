"""Choosing a case's beams, and planning on them."""

from collections.abc import Sequence
from dataclasses import dataclass

from reopt.arrays import Point
from reopt.explore import selection
from reopt.explore.survey import Survey
from reopt.kernels import one_blas_thread
from reopt.optimize.closest import Solver, SolverName
from reopt_service.results import Result
from reopt_service.workflow.replan import as_text, replan, replanned, variant
from reopt_service.workflow.workflow import Workflow


@dataclass(frozen=True)
class Wish:
    method: str = "informed"
    count: int = 7
    step_deg: float = 5
    couch_deg: Sequence[float] = (0,)
    isocenters_mm: Sequence[Point] = ()  # beside the case's own
    allowance: float = 5
    solver: SolverName = "interior"


def choose_beams(
    workflow: Workflow, case_id: str, wish: Wish, use: bool
) -> tuple[str, list[dict[str, float]], Result]:
    """The angles, the steps that led to them, and their plan at full resolution, by the case's own model."""
    row, call = workflow.store.case(case_id), workflow.call
    if use:
        workflow.store.require_untreated(row)
    loaded, solver = workflow.loaded(row), Solver(wish.solver, call.checkpoint)

    def survey(isocenter_mm: Point | None = None) -> Survey:
        return Survey.of(
            loaded.case, loaded.record.image, wish.step_deg, wish.couch_deg, solver, isocenter_mm
        )

    call.on_stage("choose beams")
    with one_blas_thread():
        if wish.method == "informed":
            chosen = selection.informed(survey(), wish.count)
        elif wish.method == "minimum-support":
            chosen = selection.minimum_support(survey(), wish.count, wish.allowance)
        else:
            chosen = selection.strong_beams(map(survey, [None, *wish.isocenters_mm]))
    angles = as_text(chosen.beams)
    protocol = variant(loaded.record.protocol, beams=angles)
    if wish.isocenters_mm:
        protocol = protocol.changed(
            {"beams": {"isocenter_mm": chosen.beams[0].isocenter_mm}}, "The isocentre"
        )
    if use:
        return angles, chosen.steps, replan(workflow, row, protocol)
    planned = replanned(
        case_id, loaded.record, protocol, Solver(checkpoint=call.checkpoint), call.stopwatch()
    )
    return angles, chosen.steps, planned.reference.result
