"""The patient as they lie today, checked, and the dose that the reference plan would give them."""

from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.checks import density, outline, pencil_beam
from reopt.checks.contours import Match, contour_findings, oddities
from reopt.checks.margins import with_margins
from reopt.checks.scraps import with_scraps
from reopt.checks.tumour_edge import edge_findings
from reopt.daily.couch import couch_rotation
from reopt.daily.traced import Memo, Traced, trace_today
from reopt.delivery.plan import Delivered
from reopt.dose.correction import FinalDose
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.evaluate.scorecard import score
from reopt.findings import Finding, reported
from reopt.kernels import one_blas_thread
from reopt.machine.couch import LEVEL
from reopt.protocol.patient import Patient, centre_of, derive, targets_of
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch


@dataclass(frozen=True)
class Today:
    setup: Setup
    patient: Patient
    scheduled: Delivered  # the reference plan on today's anatomy
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    depth_changes_mm: tuple[float, ...] = ()  # by beam; none without an image
    couch_rotation_deg: Point | None = None


def score_scheduled(
    case: Case,
    structures: Structures,
    image: Image | None,
    match: Match | None,
    watch: Stopwatch,
    memo: Memo | None = None,
) -> Today:
    """With contours alone, they are in the planning frame, and the cached matrix serves.

    With an image, they are in its frame; the isocentre follows the target, a couch that has rotations turns
    the bones back, and the matrix is traced again.
    """
    protocol, setup, planned = case.protocol, case.setup, case.anatomy.structures
    structures = structures if image else {**structures, "body": planned["body"]}
    rigid = match.rigid if match else None if image else np.eye(4)
    changes: Floats = np.empty(0)
    rotation_deg, left_over = couch_rotation(case, match.rigid) if image and match else (None, [])
    with one_blas_thread(), watch.stage("anatomy"):
        structures = with_scraps(planned, structures, protocol)
        centre_of(structures, protocol)  # refuses what is missing or empty
        carried = match.carried if match else planned
        structures, findings = with_margins(planned, carried, structures, protocol)
        findings += contour_findings(case.expected, structures, rigid, carried if match else {})
        centre_mm = centre_of(structures, protocol)
    if image:
        if not match:
            _require_in_view(image, structures, protocol)
        traced, patient = trace_today(
            case, image, structures, carried if match else None, rotation_deg or LEVEL, memo or Memo(), watch
        )
        setup = traced.setup.treating(patient.target_voxels)
        moved_mm = (
            np.zeros(3) if rigid is None else rigid[:3] @ np.r_[centre_mm, 1] - case.warm_start.centre_mm
        )
        changes, deeper = outline.depth_changes(case.setup, setup, patient.target_mm, moved_mm)
        findings += [*left_over, *deeper, *density.assigned(image, protocol)]
        for role in case.expected.targets:
            findings += edge_findings(role, (case.anatomy.image, planned[role]), (image, structures[role]))
    else:
        with one_blas_thread(), watch.stage("anatomy"):
            patient = derive(structures, protocol, setup.medium.grid, setup.medium.body)
            setup = setup.treating(patient.target_voxels)
    findings += (odd := list(oddities(structures, setup.medium.grid, planned, case.expected.scraps)))
    patient = replace(patient, warnings=reported(odd)["warnings"])
    with one_blas_thread(), watch.stage("score"):
        reference = case.reference_plan.on(setup)
        setup, (dose_gy, correction), doubts = _final_dose(case, setup, patient, traced if image else None)
        findings += [*doubts, *pencil_beam.gas_in_targets(setup)]
        scheduled = Delivered(reference, dose_gy, score(dose_gy, patient.tissues, protocol), correction)
    return Today(
        setup,
        patient,
        scheduled,
        depth_changes_mm=tuple(changes.tolist()),
        couch_rotation_deg=rotation_deg,
        **reported(findings),
    )


def _final_dose(
    case: Case, setup: Setup, patient: Patient, imaged: Traced | None
) -> tuple[Setup, FinalDose, list[Finding]]:
    """Of the scheduled plan. Where the matrix is close to it, today's setup holds its correction."""
    plan, protocol = case.reference_plan.on(setup), case.protocol
    final = (imaged.scheduled if imaged else case.final_dose).without(setup.gas_in_targets)
    if case.setup.held:  # it was planned on the pencil beam, and a course keeps to one dose
        setup = setup.holding(case.setup.held)
        kept = plan.final_dose(setup, protocol.fractions) if imaged else case.reference_dose
        return setup, kept, list(pencil_beam.doubts(final.correction, setup.medium, patient, protocol))
    new_gas = imaged and pencil_beam.has_new_gas((case.setup.medium, case.patient), (setup.medium, patient))
    if not new_gas and pencil_beam.is_close(final.correction, setup.medium, patient, protocol):
        setup = setup.holding(final.correction.as_planned())
    return setup, final, []


def _require_in_view(image: Image, structures: Structures, protocol: Protocol) -> None:
    if cut := outline.cut_by_view(image, structures["body"], targets_of(structures, protocol)):
        raise InputError(f"{cut}. Register the image, which fills in the rest: `reopt_registration.follow`.")
