"""Planning, once for a course: CT + contours + protocol -> dose matrix -> LP -> leaves -> reference plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from os import PathLike
from typing import TypeVar

from reopt.arrays import Floats
from reopt.checks import density, pencil_beam
from reopt.checks.contours import Expected
from reopt.compile_ahead import compiling_ahead
from reopt.delivery.plan import Delivered, Plan
from reopt.dose.correction import Correction, FinalDose
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.evaluate.scorecard import score
from reopt.findings import Finding, reported
from reopt.fluence.closest import Solver
from reopt.fluence.warm_start import WarmStart
from reopt.heartbeat import watched
from reopt.kernels import one_blas_thread
from reopt.library.anatomy import Anatomy
from reopt.library.operator import DoseOperator
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.library.prescription import Named, prescribe
from reopt.library.scored import DicomContext, ScoredPlan
from reopt.machine.machine import Machine
from reopt.objective.linear import Linear, listed_terms
from reopt.optimization import Outcome, optimize_reference
from reopt.protocol.patient import Patient, derive
from reopt.protocol.schema import DEFAULT_PROTOCOL, Protocol
from reopt.stopwatch import Stopwatch

Derived = TypeVar("Derived")


@dataclass(frozen=True, repr=False)
class Case:
    """A planned patient: all that the days of treatment need."""

    anatomy: PlanningAnatomy
    protocol: Protocol
    machine: Machine
    setup: Setup  # with the dose matrix
    reference_plan: Plan
    reference_uid: str
    warm_start: WarmStart
    made: tuple[ScoredPlan, Outcome] | None = None  # only the run that planned it has these
    correction: Correction | None = None  # the collapsed cone's, of the reference plan, if it is known
    terms: tuple[str, ...] = ()  # the names of the linear terms that it was planned with

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.made[1].findings if self.made else self.anatomy.findings

    @cached_property
    def patient(self) -> Patient:
        medium = self.setup.medium
        return derive(self.anatomy.structures, self.protocol, medium.grid, medium.body)

    def derived(self, derive: "Callable[[Case], Derived]") -> Derived:
        """What another package works out from the case alone. It is kept for the days that follow."""
        kept: dict[object, Derived] = vars(self).setdefault("_derived", {})
        if derive not in kept:
            kept[derive] = derive(self)
        return kept[derive]

    @cached_property
    def expected(self) -> Expected:
        """What a day's contours are checked against."""
        return Expected(self.anatomy.structures, self.protocol)

    @cached_property
    def final_dose(self) -> FinalDose:
        """Without a daily image, the scheduled plan gives this dose on every day."""
        return self._dose(self.setup.holding(self.correction))

    @cached_property
    def reference_dose(self) -> FinalDose:
        """As the case states it: one that was planned on the pencil beam keeps to that."""
        return self._dose(self.setup) if self.setup.held else self.final_dose

    @property
    def reference_gy(self) -> Floats:
        return self.reference_dose.gy

    def _dose(self, setup: Setup) -> FinalDose:
        with one_blas_thread():
            return self.reference_plan.on(setup).final_dose(setup, self.protocol.fractions)

    @cached_property
    def reference(self) -> ScoredPlan:
        if self.made:
            return self.made[0]
        gy, correction = self.reference_dose
        scorecard = score(gy, self.patient.tissues, self.protocol)
        delivered = Delivered(self.reference_plan.on(self.setup), gy, scorecard, correction)
        context = _context(self.anatomy, self.protocol, self.patient)
        return ScoredPlan("reference", context, self.setup, delivered, own_segments=False)

    def dose_matrix(self) -> DoseOperator:
        """The LP's matrix, in Gy for each MU, from its beamlets to the voxels of `reference.grid`."""
        return DoseOperator(self.setup, self.warm_start, self.patient.target_voxels, self.protocol.dose_gy)

    def save(self, path: str | PathLike[str]) -> None:
        """As one file for `reopt.load`. It holds the planning CT and the patient's name."""
        from reopt.saved import save  # which is built on this class

        save(self, path)

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.findings), repr(self.reference)])

    # Released names.
    cast = property(lambda self: self.anatomy)
    prepared = property(lambda self: import_module("reopt.planning").prepared(self))


def plan(
    anatomy: Anatomy,
    protocol: Named | Protocol = DEFAULT_PROTOCOL,
    *,
    machine: Named | Machine | None = None,
    beams_from: Named = "",
    keep_segments: bool = False,
    terms: Sequence[Linear] = (),
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
) -> Case:
    """Make the reference plan.

    `beams_from` is an RTPLAN that gives the isocentre, the beams and the fractions: the name or UID of one
    that was read with the anatomy, or a `Path`. With `keep_segments` it becomes the reference as it is.
    `terms` are linear terms and constraints of your own, beside the protocol's.
    """
    if not isinstance(anatomy, Anatomy):
        raise InputError(
            f"A plan is made for an Anatomy, as `reopt.read` gives, not a {type(anatomy).__name__}."
        )
    with watched(watch) as watch, compiling_ahead("reopt"):
        with watch.stage("read"):
            planning, protocol, machine, given = prescribe(
                anatomy, protocol, machine, beams_from, keep_segments
            )
        return make_case(planning, protocol, machine, solver or Solver(), watch, given, terms=terms)


def make_case(
    anatomy: PlanningAnatomy,
    protocol: Protocol,
    machine: Machine,
    solver: Solver,
    watch: Stopwatch,
    given: tuple[Plan, str] | None = None,
    fluence: Floats | None = None,
    terms: Sequence[Linear] = (),
) -> Case:
    """Trace the dose matrix, optimize, and check the plan as it will be exported.

    `given` is a clinic's plan with its UID, which the days' plans then name as their predecessor.
    """
    if (protocol.single_slice or protocol.dose_model != "pencil-beam") and (anatomy.imported or given):
        raise InputError(
            "A single slice or a teaching dose model cannot take an imported matrix or given segments."
        )
    (given_plan, given_uid), terms = given or (None, None), listed_terms(terms)
    setup, patient = anatomy.set_up(protocol, machine, watch=watch)
    outcome = optimize_reference(
        protocol, setup, patient, anatomy.structures, solver, watch, given_plan, fluence, terms
    )
    in_the_beam = [*density.assigned(anatomy.image, protocol), *density.missing_couch(anatomy.image, setup)]
    in_the_beam += pencil_beam.gas_in_targets(setup)
    outcome = replace(outcome, **reported([*anatomy.findings, *outcome.findings, *in_the_beam]))
    context = _context(anatomy, protocol, patient, given_uid)
    reference = ScoredPlan("reference", context, setup, outcome.delivered, outcome.own_segments)
    with watch.stage("check"):
        uid = reference.checked[0].plan_uid
    made, leaves, correction = (reference, outcome), outcome.delivered.plan, outcome.delivered.correction
    uid, names = given_uid or uid, tuple(term.name for term in terms)
    return Case(anatomy, protocol, machine, setup, leaves, uid, outcome.warm_start, made, correction, names)


def _context(
    anatomy: PlanningAnatomy, protocol: Protocol, patient: Patient, predecessor_uid: str | None = None
) -> DicomContext:
    return DicomContext(
        protocol,
        anatomy.origin,
        anatomy.image,
        patient.structures,
        anatomy.roles,
        predecessor_uid,
        boli=anatomy.image.boli,
    )
