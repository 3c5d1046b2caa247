"""Choosing a case's beams, and planning on them."""

from collections.abc import Sequence
from dataclasses import dataclass

from reopt.arrays import Point
from reopt.explore import selection
from reopt.explore.survey import Survey
from reopt.explore.variants import as_text, variant
from reopt.fluence.closest import Solver, SolverName
from reopt.kernels import one_blas_thread
from reopt_service.contract.results import Result
from reopt_service.workflow.context import Context
from reopt_service.workflow.replan import replace_reference, replanned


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
    context: Context, case_id: str, wish: Wish, use: bool
) -> tuple[str, list[dict[str, float]], Result]:
    """The angles, the steps that led to them, and their plan at full resolution, by the case's own model."""
    row, call = context.store.case(case_id), context.call
    if use:
        context.store.require_untreated(row)
    loaded, solver = context.loaded(row), Solver(wish.solver, call.checkpoint)

    def survey(isocenter_mm: Point | None = None) -> Survey:
        return Survey.of(loaded, loaded.anatomy.image, wish.step_deg, wish.couch_deg, solver, isocenter_mm)

    call.on_stage("choose beams")
    with one_blas_thread():
        if wish.method == "informed":
            chosen = selection.informed(survey(), wish.count)
        elif wish.method == "minimum-support":
            chosen = selection.minimum_support(survey(), wish.count, wish.allowance)
        else:
            chosen = selection.strong_beams(map(survey, [None, *wish.isocenters_mm]))
    angles = as_text(chosen.beams)
    protocol = variant(loaded.protocol, beams=angles)
    if wish.isocenters_mm:
        protocol = protocol.changed(
            {"beams": {"isocenter_mm": chosen.beams[0].isocenter_mm}}, "The isocentre"
        )
    if use:
        return angles, chosen.steps, replace_reference(context, row, protocol)
    return angles, chosen.steps, replanned(case_id, context.record(row), protocol, call)[1]
