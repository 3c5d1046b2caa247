"""Planning once, and adapting each day.

planning:  CT + contours + protocol -> dose matrix -> LP -> segments -> reference plan
each day:  daily contours + matrix -> LP, warm -> segments -> dose -> scorecard
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.arrays import Floats
from reopt.couch import set_up
from reopt.delivery.limits import violations
from reopt.delivery.plan import Plan
from reopt.delivery.sequence import Delivered, deliver, sequence
from reopt.dose.machine import Machine
from reopt.dose.setup import Setup
from reopt.evaluate.patient import Patient, Structures, centre_of, derive
from reopt.evaluate.scorecard import score, shortfalls
from reopt.evaluate.surprises import target_surprises
from reopt.kernels import one_blas_thread
from reopt.models.catalogue import MODELS
from reopt.models.task import Task
from reopt.optimize.closest import Closest, Solver
from reopt.optimize.fluence import WarmStart
from reopt.optimize.focus import focused
from reopt.optimize.formulate import formulate
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch

__all__ = ["Adaptation", "Case", "Outcome", "Today", "adapt", "meet", "plan"]

MU_SURPRISE = 0.3  # a day's MU, relative to the reference plan's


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
    def reference_gy(self) -> Floats:
        """Without a daily image, the scheduled plan gives this dose on every day."""
        with one_blas_thread():
            return self.reference.on(self.setup).course_dose(self.setup, self.protocol.fractions)


@dataclass(frozen=True)
class Outcome:
    """A plan on one anatomy. Only `delivered` describes what a patient would get."""

    setup: Setup
    patient: Patient
    optimum: Closest
    mu_per_unit: float  # in one fraction, for a fluence of 1 in the LP
    delivered: Delivered
    warnings: tuple[str, ...]
    own_segments: bool = True  # or those of a plan that was given

    @property
    def status(self) -> Literal["met", "relaxed"]:
        return "relaxed" if self.delivered.scorecard.missed else "met"


@dataclass(frozen=True)
class Today:
    setup: Setup
    patient: Patient
    scheduled: Delivered  # the reference plan on today's anatomy
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Adaptation:
    adapted: Outcome
    scheduled: Delivered
    recommended: Literal["adapted", "scheduled", "neither"]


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
    if given:
        breaches = [
            f"The given plan breaks a limit at {b}."
            for each in given.beams
            for b in violations(each, setup.machine)
        ]
        delivered = deliver(given.on(setup), setup, patient, protocol)
        outcome = replace(
            outcome, delivered=delivered, warnings=(*patient.warnings, *breaches), own_segments=False
        )
    optimum = outcome.optimum
    warm_start = WarmStart(
        optimum.problem.matrix.fields,
        optimum.solution.as_start(optimum.problem),
        patient.centre_mm,
        setup.isocenter_mm,
    )
    return Case(protocol, setup, structures, outcome.delivered.plan, warm_start), outcome


def meet(
    case: Case, structures: Structures, image: Image | None = None, watch: Stopwatch | None = None
) -> Today:
    """Take in today's anatomy, and score the reference plan on it.

    With contours alone, they are in the planning frame, and the cached matrix serves. With an image, they are
    in its frame; the isocentre follows the target, and the matrix is traced through that image.
    """
    protocol, setup, watch = case.protocol, case.setup, watch or Stopwatch()
    if image:
        moved_mm = centre_of(structures, protocol) - case.warm_start.centre_mm
        isocenter_mm = as_point((setup.isocenter_mm + moved_mm).round(1))
        setup, patient = set_up(image, structures, protocol, setup.machine, isocenter_mm, watch)
    else:
        with one_blas_thread(), watch.stage("anatomy"):
            structures = {**structures, "body": case.structures["body"]}
            patient = derive(structures, protocol, setup.medium.grid, setup.medium.body)
    surprises = target_surprises(case.structures, structures, protocol, same_frame=image is None)
    with one_blas_thread(), watch.stage("score"):
        reference = case.reference.on(setup)
        dose_gy = reference.course_dose(setup, protocol.fractions) if image else case.reference_gy
        scheduled = Delivered(reference, dose_gy, score(dose_gy, patient.tissues, protocol))
    return Today(setup, patient, scheduled, tuple(surprises))


def adapt(
    case: Case, today: Today, solver: Solver | None = None, watch: Stopwatch | None = None
) -> Adaptation:
    """Re-optimize the reference plan for today's anatomy."""
    adapted = _optimize(
        case.protocol, today.setup, today.patient, case.warm_start, solver or Solver(), watch or Stopwatch()
    )
    heavier = _mu_surprises(adapted.delivered.plan, case.reference) if case.setup.is_calibrated else []
    warnings = (*today.warnings, *adapted.warnings, *heavier)
    recommended = _recommend(adapted.delivered, today.scheduled, case.protocol)
    return Adaptation(replace(adapted, warnings=warnings), today.scheduled, recommended)


def _optimize(
    protocol: Protocol,
    setup: Setup,
    patient: Patient,
    warm: WarmStart | None,
    solver: Solver,
    watch: Stopwatch,
    fluence: Floats | None = None,
) -> Outcome:
    with one_blas_thread():
        with watch.stage("formulate"):
            fields = setup.aimed_at(patient.target_mm, protocol.beams.beamlet_mm).fields
            near_setup, near = focused(setup, patient, protocol)
            matrix = replace(near_setup.matrix, fields=fields)
            formulation = formulate(protocol, near, matrix)
            start = warm.carried(setup.beams, matrix.fields, patient.centre_mm) if warm else None
        with watch.stage("optimize"):
            optimum = MODELS[protocol.objective.model](Task(formulation, near, protocol, start, solver))
            optimum = optimum if fluence is None else optimum.at(fluence)
        with watch.stage("sequence"):
            delivered = sequence(optimum, formulation, near_setup, near, protocol, solver.checkpoint)
            if near is not patient:
                delivered = deliver(delivered.plan, setup, patient, protocol)

    warnings = [*patient.warnings, *optimum.warnings]
    if solver.failure:
        warnings.append(f"HiGHS took over, because {solver.failure}.")
    mu_per_gy, most = (
        delivered.plan.monitor_units * protocol.fractions / protocol.dose_gy,
        protocol.delivery.max_mu_per_gy,
    )
    if most and mu_per_gy > most and setup.is_calibrated:
        warnings.append(f"The plan takes {mu_per_gy:.0f} MU/Gy, and the protocol allows {most:g}.")
    return Outcome(
        setup, patient, optimum, formulation.mu_per_unit / protocol.fractions, delivered, tuple(warnings)
    )


def _mu_surprises(adapted: Plan, reference: Plan) -> list[str]:
    today, planned = adapted.monitor_units, reference.monitor_units
    far = abs(today / planned - 1) > MU_SURPRISE
    return [f"The plan has {today:.0f} MU, far from the reference plan's {planned:.0f}."] if far else []


def _recommend(
    adapted: Delivered, scheduled: Delivered, protocol: Protocol
) -> Literal["adapted", "scheduled", "neither"]:
    """The closer plan. Where both meet every goal, the scheduled one, which has been reviewed already."""
    if not adapted.scorecard.is_acceptable and not scheduled.scorecard.is_acceptable:
        return "neither"
    closer = shortfalls(adapted.scorecard, protocol) < shortfalls(scheduled.scorecard, protocol)
    return "adapted" if closer else "scheduled"
