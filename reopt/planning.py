"""Planning once, and adapting each day.

planning:  CT + contours + protocol -> dose matrix -> LP -> segments -> reference plan
each day:  daily contours + matrix -> LP, warm -> segments -> dose -> scorecard
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks import density, outline
from reopt.checks import plan as plan_checks
from reopt.checks.contours import Expected, Match, contour_findings, oddities
from reopt.checks.coverage import lost_coverage
from reopt.checks.margins import with_margins
from reopt.delivery.plan import Delivered, Plan, deliver
from reopt.delivery.sequence import sequence
from reopt.delivery.start import Reference
from reopt.dose.machine import Machine
from reopt.dose.positioning import set_up
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.evaluate.recommend import recommend
from reopt.evaluate.scorecard import Scorecard, score
from reopt.findings import Finding, note, reported, stored
from reopt.kernels import one_blas_thread
from reopt.models.catalogue import MODELS
from reopt.models.task import Task
from reopt.optimize.closest import Closest, Solver
from reopt.optimize.costs import metal_row
from reopt.optimize.fluence import WarmStart
from reopt.optimize.focus import focused
from reopt.optimize.formulate import formulate
from reopt.protocol.patient import Patient, centre_of, derive, targets_of
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch

__all__ = ["Adaptation", "Case", "Outcome", "Today", "adapt", "meet", "plan"]


@dataclass(frozen=True)
class Case:
    """What planning leaves for the days of treatment."""

    protocol: Protocol
    setup: Setup
    structures: Structures  # as drawn
    reference: Plan
    warm_start: WarmStart

    @cached_property
    def patient(self) -> Patient:
        return derive(self.structures, self.protocol, self.setup.medium.grid, self.setup.medium.body)

    @cached_property
    def expected(self) -> Expected:
        return Expected(self.structures, self.protocol)

    @cached_property
    def reference_gy(self) -> Floats:
        """Without a daily image, the scheduled plan gives this dose on every day."""
        with one_blas_thread():
            return self.reference.on(self.setup).course_dose(self.setup, self.protocol.fractions)

    @cached_property
    def reference_scorecard(self) -> Scorecard:
        return score(self.reference_gy, self.patient.tissues, self.protocol)


@dataclass(frozen=True)
class Outcome:
    """A plan on one anatomy. Only `delivered` describes what a patient would get."""

    setup: Setup
    patient: Patient
    optimum: Closest
    mu_per_unit: float  # in one fraction, for a fluence of 1 in the LP
    delivered: Delivered
    warnings: tuple[str, ...]  # the findings' texts
    own_segments: bool = True  # or those of a plan that was given
    findings: tuple[Finding, ...] = ()

    @property
    def status(self) -> Literal["met", "relaxed"]:
        return "relaxed" if self.delivered.scorecard.missed else "met"


@dataclass(frozen=True)
class Today:
    setup: Setup
    patient: Patient
    scheduled: Delivered  # the reference plan on today's anatomy
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    depth_changes_mm: tuple[float, ...] = ()  # by beam; none without an image


@dataclass(frozen=True)
class Adaptation:
    adapted: Outcome
    scheduled: Delivered
    recommended: Literal["adapted", "scheduled", "neither"]
    reason: str = ""


def plan(
    image: Image,
    structures: Structures,
    protocol: Protocol,
    machine: Machine,
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
    given: Plan | None = None,
) -> tuple[Case, Outcome]:
    """Make the reference plan. `structures` are by role, and include the body.

    A `given` plan on the protocol's beams becomes the reference as it is; the LP then only prepares the days.
    """
    solver, watch = solver or Solver(), watch or Stopwatch()
    protocol = protocol.without({*protocol.optional} - {*structures})
    setup, patient = set_up(image, structures, protocol, machine, watch=watch)
    return plan_on(setup, patient, structures, protocol, solver, watch, given)


def plan_on(
    setup: Setup,
    patient: Patient,
    structures: Structures,
    protocol: Protocol,
    solver: Solver,
    watch: Stopwatch,
    given: Plan | None = None,
    fluence: Floats | None = None,
) -> tuple[Case, Outcome]:
    """The rest of `plan`, on a matrix that exists. A `fluence` is sequenced in place of the LP's."""
    outcome = _optimize(protocol, setup, patient, None, solver, watch, fluence)
    findings = outcome.findings
    if given:
        delivered = deliver(given.on(setup), setup, patient, protocol)
        outcome = replace(outcome, delivered=delivered, own_segments=False)
        findings = (
            *plan_checks.breaches(given, setup.machine),
            *density.metal(delivered.plan, setup, patient.target_mm, None),
        )
    odd = list(oddities(structures, setup.medium.grid))
    patient = replace(patient, warnings=reported(odd)["warnings"])
    outcome = replace(outcome, patient=patient, **reported([*odd, *findings]))
    optimum = outcome.optimum
    warm_start = WarmStart(
        optimum.problem.matrix.fields,
        optimum.solution.as_start(optimum.problem),
        patient.centre_mm,
        setup.isocenter_mm,
    )
    return Case(protocol, setup, structures, outcome.delivered.plan, warm_start), outcome


def meet(
    case: Case,
    structures: Structures,
    image: Image | None = None,
    watch: Stopwatch | None = None,
    match: Match | None = None,
) -> Today:
    """Take in today's anatomy, check it, and score the reference plan on it.

    With contours alone, they are in the planning frame, and the cached matrix serves. With an image, they are
    in its frame; the isocentre follows the target, and the matrix is traced through that image.
    """
    protocol, setup, watch = case.protocol, case.setup, watch or Stopwatch()
    structures = structures if image else {**structures, "body": case.structures["body"]}
    rigid = match.rigid if match else None if image else np.eye(4)
    changes: Floats = np.empty(0)
    with one_blas_thread(), watch.stage("anatomy"):
        centre_of(structures, protocol)  # refuses what is missing or empty
        carried = match.carried if match else case.structures
        structures, findings = with_margins(case.structures, carried, structures, protocol)
        findings += contour_findings(case.expected, structures, rigid, carried if match else {})
        centre_mm = centre_of(structures, protocol)
    if image:
        if not match:
            _require_in_view(image, structures, protocol)
        isocenter_mm = as_point((setup.isocenter_mm + centre_mm - case.warm_start.centre_mm).round(1))
        setup, patient = set_up(image, structures, protocol, setup.machine, isocenter_mm, watch)
        moved_mm = (
            np.zeros(3) if rigid is None else rigid[:3] @ np.r_[centre_mm, 1] - case.warm_start.centre_mm
        )
        changes, deeper = outline.depth_changes(case.setup, setup, patient.target_mm, moved_mm)
        findings += [*deeper, *density.assigned(image, protocol)]
    else:
        with one_blas_thread(), watch.stage("anatomy"):
            patient = derive(structures, protocol, setup.medium.grid, setup.medium.body)
    findings += (odd := list(oddities(structures, setup.medium.grid, case.structures)))
    patient = replace(patient, warnings=reported(odd)["warnings"])
    with one_blas_thread(), watch.stage("score"):
        reference = case.reference.on(setup)
        dose_gy = reference.course_dose(setup, protocol.fractions) if image else case.reference_gy
        scheduled = Delivered(reference, dose_gy, score(dose_gy, patient.tissues, protocol))
    return Today(setup, patient, scheduled, depth_changes_mm=tuple(changes.tolist()), **reported(findings))


def adapt(
    case: Case, today: Today, solver: Solver | None = None, watch: Stopwatch | None = None
) -> Adaptation:
    """Re-optimize the reference plan for today's anatomy."""
    adapted = _optimize(
        case.protocol, today.setup, today.patient, case, solver or Solver(), watch or Stopwatch()
    )
    scorecards = adapted.delivered.scorecard, today.scheduled.scorecard
    recommended, reason = recommend(*scorecards, case.protocol)
    lost = lost_coverage(*scorecards, lambda: case.reference_scorecard, case.protocol)
    return Adaptation(
        replace(adapted, **reported([*stored(today.findings, today.warnings), *adapted.findings, *lost])),
        today.scheduled,
        recommended,
        reason,
    )


def _require_in_view(image: Image, structures: Structures, protocol: Protocol) -> None:
    if cut := outline.cut_by_view(image, structures["body"], targets_of(structures, protocol)):
        raise InputError(f"{cut}. Register the image, which fills in the rest: `reopt_registration.follow`.")


def _optimize(
    protocol: Protocol,
    setup: Setup,
    patient: Patient,
    case: Case | None,
    solver: Solver,
    watch: Stopwatch,
    fluence: Floats | None = None,
) -> Outcome:
    with one_blas_thread():
        with watch.stage("formulate"):
            fields = setup.aimed_at(
                patient.target_mm, protocol.beams.beamlet_mm * (2 if setup.arcs else 1)
            ).fields
            near = focused(setup, patient, protocol)
            matrix = replace(near.setup.matrix, fields=fields)
            formulation = formulate(protocol, near.patient, matrix)
            if len(metal_mm := setup.medium.metal_mm) and protocol.beams.avoid_metal:
                formulation = formulation.dearer_by(
                    metal_row(setup.beams, fields, metal_mm, patient.target_mm.mean(axis=0))
                )
            start = case.warm_start.carried(setup.beams, matrix.fields, patient.centre_mm) if case else None
        with watch.stage("optimize"):
            optimum = MODELS[protocol.objective.model](
                Task(formulation, near.patient, protocol, start, solver)
            )
            optimum = optimum if fluence is None else optimum.at(fluence)
        with watch.stage("sequence"):
            delivered = sequence(
                optimum,
                formulation,
                near,
                protocol,
                solver.checkpoint,
                Reference(case.reference.on(case.setup), case.patient.target_mm, start.fluence)
                if case and start
                else None,
            )

    findings = [*optimum.findings, *plan_checks.empty_beams(delivered.plan)]
    findings += density.metal(delivered.plan, setup, patient.target_mm, case.setup if case else None)
    if solver.failure:
        findings.append(note("plan", f"HiGHS took over, because {solver.failure}."))
    if setup.is_calibrated:
        findings += plan_checks.monitor_units(delivered.plan, protocol, case.reference if case else None)
    mu_per_unit = formulation.mu_per_unit / protocol.fractions
    return Outcome(setup, patient, optimum, mu_per_unit, delivered, **reported(findings))
