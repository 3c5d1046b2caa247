"""Inverse planning, the same for a reference plan and for a day: objective -> LP -> leaves -> dose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks import density
from reopt.checks import plan as plan_checks
from reopt.checks.build_up import at_the_skin
from reopt.checks.contours import oddities
from reopt.checks.coverage import empty_structures
from reopt.checks.pencil_beam import is_close
from reopt.delivery.plan import Delivered, Plan, deliver
from reopt.delivery.sequencing import Estimate, Previous
from reopt.delivery.technique import Technique
from reopt.delivery.techniques import technique_of
from reopt.dose.correction import UNCORRECTED, Correction
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.findings import Finding, note, reported
from reopt.fluence.closest import Closest, Solver
from reopt.fluence.focus import Focus, focused
from reopt.fluence.formulate import formulate
from reopt.fluence.l1.optimizer import FINE
from reopt.fluence.models.catalogue import MODELS
from reopt.fluence.models.task import Task
from reopt.fluence.warm_start import WarmStart
from reopt.kernels import one_blas_thread
from reopt.objective.linear import Linear, require_l1, verdicts
from reopt.objective.overdose import Planned
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch


@dataclass(frozen=True)
class Reference:
    """What a day's optimization starts from."""

    plan: Plan
    setup: Setup
    target_mm: Floats
    warm_start: WarmStart
    correction: Correction  # of its dose on today's anatomy
    scorecard: Planned

    def previous(self, focus: Focus) -> Previous:
        first, end, _ = focus.voxels.indices(focus.whole[0].medium.grid.size)
        return Previous(self.plan, self.target_mm, self.correction.within(first, end))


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

    @property
    def warm_start(self) -> WarmStart:
        problem = self.optimum.problem
        start = self.optimum.solution.as_start(problem)
        return WarmStart(problem.matrix.fields, start, self.patient.centre_mm, self.setup.isocenter_mm)


def optimize_reference(
    protocol: Protocol,
    setup: Setup,
    patient: Patient,
    drawn: Structures,
    solver: Solver,
    watch: Stopwatch,
    given: Plan | None = None,
    fluence: Floats | None = None,
    terms: Sequence[Linear] = (),
) -> Outcome:
    """A `given` plan on the protocol's beams is taken as it is; the LP then only prepares the days."""
    if given and terms:
        raise InputError("A plan that is kept as it is cannot take linear terms. Give them to `adapt`.")
    outcome = optimize(protocol, setup, patient, solver, watch, fluence=fluence, terms=terms)
    findings = outcome.findings
    if given:
        delivered = deliver(given.on(setup), setup, patient, protocol)
        outcome = replace(outcome, delivered=delivered, own_segments=False)
        findings = (
            *plan_checks.breaches(given, setup.machine),
            *density.metal(delivered.plan, setup, patient.target_mm, None),
        )
    findings = *findings, *plan_checks.beam_model(setup.machine)
    odd = list(oddities(drawn, setup.medium.grid))
    patient = replace(patient, warnings=reported(odd)["warnings"])
    return replace(outcome, patient=patient, **reported([*odd, *findings]))


def optimize(
    protocol: Protocol,
    setup: Setup,
    patient: Patient,
    solver: Solver,
    watch: Stopwatch,
    reference: Reference | None = None,
    fluence: Floats | None = None,
    terms: Sequence[Linear] = (),
) -> Outcome:
    """A given `fluence` takes the place of the LP's."""
    protocol = protocol.for_beam(setup.machine.flattened)
    require_l1(terms, protocol)
    with one_blas_thread():
        with watch.stage("formulate"):
            focus = Focus.everything(setup, patient) if terms else focused(setup, patient, protocol)
            task, technique = fluence_task(protocol, focus, reference, solver, terms)
        with watch.stage("optimize"):
            optimum = MODELS[protocol.objective.model](task)
            optimum = optimum if fluence is None else optimum.at(fluence)
        with watch.stage("sequence"):
            previous = reference.previous(focus) if reference else None
            found = technique.sequence(task, optimum, _Calculation(focus, protocol), previous)
            optimum = replace(found.optimum, resume=None, scorecard=task.scorecard(found.optimum))

    plan = found.delivered.plan
    findings = [
        *optimum.findings,
        *(note("plan", text) for text in found.notes),
        *plan_checks.empty_beams(plan),
        *at_the_skin(task.formulation.constraints, patient, found.delivered.scorecard),
        *empty_structures(found.delivered.scorecard),
        *verdicts(terms, patient, found.delivered.dose_gy, "The new plan"),
    ]
    findings += density.metal(plan, setup, patient.target_mm, reference.setup if reference else None)
    if solver.failure:
        findings.append(note("plan", f"HiGHS took over, because {solver.failure}."))
    if setup.is_calibrated:
        findings += plan_checks.monitor_units(plan, protocol, reference.plan if reference else None)
        findings += plan_checks.modulation(
            plan, setup.machine, protocol, reference.plan if reference else None
        )
    return Outcome(setup, patient, optimum, technique.mu_per_unit, found.delivered, **reported(findings))


def fluence_task(
    protocol: Protocol,
    focus: Focus,
    reference: Reference | None,
    solver: Solver,
    terms: Sequence[Linear] = (),
) -> tuple[Task, Technique]:
    """The LP on those beamlets that see this anatomy's targets, and the technique that is to give them."""
    (setup, patient), kind = focus.whole, technique_of(protocol)
    fields = tuple(kind.open_fields(setup, patient.target_mm, protocol))
    matrix = replace(focus.setup.matrix, fields=fields)
    formulation = formulate(
        protocol, focus.patient, matrix, setup, terms, reference.scorecard if reference else None
    )
    technique = kind(focus.setup, fields, protocol, formulation.mu_per_unit / protocol.fractions)
    start, correction = None, reference.previous(focus).correction if reference else UNCORRECTED
    if reference and not solver.cold:
        targets_mm = reference.target_mm, patient.target_mm
        start = reference.warm_start.carried(setup.beams, fields, patient.centre_mm, targets_mm)
    accuracy = kind.daily_accuracy if reference else FINE
    return Task(
        formulation, focus.patient, protocol, start, solver, technique.least_fluence, accuracy, correction
    ), technique


class _Calculation:
    """Where the matrix is close to the final dose, only a plan that may be the last gets its own."""

    def __init__(self, focus: Focus, protocol: Protocol) -> None:
        self.focus, self.protocol, self.interim = focus, protocol, focus.whole[0]

    def __call__(self, plan: Plan, final: bool = True) -> Estimate:
        (setup, patient), protocol = self.focus.whole, self.protocol
        delivered, per_gy = (
            deliver(plan, setup if final else self.interim, patient, protocol),
            100 / protocol.dose_gy,
        )
        if final and not setup.held and is_close(delivered.correction, setup.medium, patient, protocol):
            self.interim = setup.holding(delivered.correction.as_planned())
        return Estimate(delivered, delivered.dose_gy[self.focus.voxels] * np.float32(per_gy), per_gy)
