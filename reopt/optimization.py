"""Inverse planning, the same for a reference plan and for a day: objective -> LP -> leaves -> dose."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks import density
from reopt.checks import plan as plan_checks
from reopt.checks.contours import oddities
from reopt.delivery.apertures.lagrangian import Lagrangian
from reopt.delivery.apertures.optimizer import ApertureSolution, optimize_apertures
from reopt.delivery.apertures.settings import FROM_REFERENCE, FROM_SCRATCH
from reopt.delivery.apertures.start import morphed
from reopt.delivery.apertures.terms import Estimate
from reopt.delivery.plan import Delivered, Plan, deliver
from reopt.delivery.techniques import technique_of
from reopt.dose.beams import as_maps
from reopt.dose.setup import Setup
from reopt.evaluate.scorecard import score
from reopt.findings import Finding, note, reported
from reopt.fluence.closest import Closest, Solver
from reopt.fluence.focus import Focus, focused
from reopt.fluence.formulate import formulate
from reopt.fluence.models.catalogue import MODELS
from reopt.fluence.models.task import Task
from reopt.fluence.warm_start import WarmStart
from reopt.kernels import one_blas_thread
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
) -> Outcome:
    """A `given` plan on the protocol's beams is taken as it is; the LP then only prepares the days."""
    outcome = optimize(protocol, setup, patient, solver, watch, fluence=fluence)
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
) -> Outcome:
    """A given `fluence` takes the place of the LP's."""
    with one_blas_thread():
        with watch.stage("formulate"):
            focus = focused(setup, patient, protocol)
            task = fluence_task(protocol, focus, reference.warm_start if reference else None, solver)
        with watch.stage("optimize"):
            optimum = MODELS[protocol.objective.model](task)
            optimum = optimum if fluence is None else optimum.at(fluence)
        with watch.stage("sequence"):
            leaves = _leaves(task, optimum, focus, reference)

    plan = leaves.delivered.plan
    findings = [*optimum.findings, *plan_checks.empty_beams(plan)]
    findings += density.metal(plan, setup, patient.target_mm, reference.setup if reference else None)
    if leaves.status != "converged":
        text = f"The leaves had not converged after {leaves.iterations} iterations. This is the closest plan."
        findings.append(note("plan", text))
    if solver.failure:
        findings.append(note("plan", f"HiGHS took over, because {solver.failure}."))
    if setup.is_calibrated:
        findings += plan_checks.monitor_units(plan, protocol, reference.plan if reference else None)
    mu_per_unit = task.formulation.mu_per_unit / protocol.fractions
    return Outcome(setup, patient, optimum, mu_per_unit, leaves.delivered, **reported(findings))


def fluence_task(protocol: Protocol, focus: Focus, warm_start: WarmStart | None, solver: Solver) -> Task:
    """The LP on those beamlets that see this anatomy's targets."""
    setup, patient = focus.whole
    beamlet_mm = protocol.beams.beamlet_mm * technique_of(protocol).beamlet_factor
    matrix = replace(focus.setup.matrix, fields=setup.aimed_at(patient.target_mm, beamlet_mm).fields)
    formulation = formulate(protocol, focus.patient, matrix, setup)
    start = warm_start.carried(setup.beams, matrix.fields, patient.centre_mm) if warm_start else None
    return Task(formulation, focus.patient, protocol, start, solver)


def _leaves(task: Task, optimum: Closest, focus: Focus, reference: Reference | None) -> ApertureSolution:
    protocol, fields, percent_per_gy = (
        task.protocol,
        optimum.problem.matrix.fields,
        100 / task.protocol.dose_gy,
    )
    mu_per_unit = task.formulation.mu_per_unit / protocol.fractions
    technique = technique_of(protocol)(focus.setup, fields, protocol, mu_per_unit)

    def calculate(plan: Plan) -> Estimate:
        delivered = deliver(plan, *focus.whole, protocol)
        return Estimate(
            delivered, delivered.dose_gy[focus.voxels] * np.float32(percent_per_gy), percent_per_gy
        )

    if reference and technique.can_start_from(reference.plan):
        plan = technique.plan(
            morphed(technique, reference.plan, reference.target_mm, focus.patient.target_mm)
        )
        # These leaves will end nearer to the LP's dose than to the one that they give now.
        dose = optimum.solution.dose.astype(np.float32, copy=False)
        gy, limited = dose / np.float32(percent_per_gy), {goal.structure for goal in protocol.goals}
        scorecard = score(gy, {name: focus.patient.tissues[name] for name in limited}, protocol)
        settings, start = (
            FROM_REFERENCE,
            Estimate(Delivered(plan, gy, scorecard), dose, percent_per_gy, False),
        )
    else:
        settings = replace(FROM_SCRATCH, between_voxels=not reference)
        start = calculate(technique.plan(technique.start(as_maps(fields, optimum.solution.fluence))))
    lagrangian = Lagrangian(task.formulation.objective, optimum, technique, settings)
    return optimize_apertures(lagrangian, start, calculate, settings, task.solver.checkpoint)
