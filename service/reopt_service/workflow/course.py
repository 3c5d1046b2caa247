"""The dose delivered so far, on the planning anatomy."""

from collections.abc import Iterable

from reopt.evaluate.accumulate import Accumulation, followed, received
from reopt.planning import Case
from reopt_registration.by_contours import match_contours
from reopt_registration.deformation import Deformation
from reopt_service.results import Course
from reopt_service.store.records import FractionRecord
from reopt_service.workflow import describe

ALPHA_BETA_GY = 3.0


def accumulate(case: Case, given: Iterable[tuple[FractionRecord, str, Deformation | None]]) -> Course:
    """Each fraction with the plan that was given, and its image's deformation if it had an image."""
    protocol, tissues = case.protocol, case.patient.tissues
    points = {name: followed(tissue) for name, tissue in tissues.items() if tissue.samples_mm is not None}
    ratios = {name: protocol.alpha_beta_gy.get(name, ALPHA_BETA_GY) for name in points}
    total, count, by_contours = Accumulation({name: cc for name, (_, cc) in points.items()}, ratios), 0, 0
    for record, plan, deformation in given:
        dose = record.scheduled_dose if plan == "scheduled" and record.scheduled_dose else record.dose
        count, by_contours = count + 1, by_contours + (deformation is None)
        to_today, gy = (
            (deformation or match_contours(case.structures, record.drawn)).to_today,
            dose.gy / protocol.fractions,
        )
        total.add({name: received(places, to_today, dose.grid, gy) for name, (places, _) in points.items()})
    warnings = [
        f"Part of '{name}' lay outside some day's image, and counts as without dose on that day."
        for name in sorted(total.incomplete)
    ]
    if by_contours:
        warnings.append(
            f"{by_contours} fraction(s) had no image. Their dose is mapped by matching the contours alone."
        )
    return Course(
        fractions_delivered=count,
        fractions_planned=protocol.fractions,
        dvhs=describe.dvhs(total.dvhs()),
        eqd2_dvhs=describe.dvhs(total.dvhs(eqd2=True)),
        alpha_beta_gy=ratios,
        warnings=warnings,
    )
