"""From an anatomy to a case and its checked reference plan."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path

from reopt import datafile, planning
from reopt.arrays import Floats
from reopt.checks import density
from reopt.delivery.plan import Plan, deliver
from reopt.dose import machine as machines
from reopt.dose.imported import Imported
from reopt.dose.machine import Machine, load_machine
from reopt.errors import InputError
from reopt.findings import Finding, reported
from reopt.formats import takeover
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import ForeignPlan, read_rtplan
from reopt.formats.intake import catalog_of, choose
from reopt.heartbeat import watched
from reopt.library.anatomy import Anatomy, as_sources
from reopt.library.cast import Cast, as_drawn, cast
from reopt.library.scored import ScoredPlan, Sitting
from reopt.optimize.closest import Solver
from reopt.protocol.schema import DEFAULT_PROTOCOL, Protocol, load_protocol
from reopt.stopwatch import Stopwatch

Named = str | PathLike[str]  # a built-in name, or a file


@dataclass(frozen=True, repr=False)
class Case:
    """A planned patient: all that the days of treatment need."""

    cast: Cast
    machine: Machine
    prepared: planning.Case
    reference_uid: str
    made: tuple[ScoredPlan, planning.Outcome] | None = None  # only the run that planned it has these

    @property
    def protocol(self) -> Protocol:
        return self.prepared.protocol

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.made[1].findings if self.made else self.cast.findings

    @cached_property
    def reference(self) -> ScoredPlan:
        if self.made:
            return self.made[0]
        setup, patient = self.prepared.setup, self.prepared.patient
        delivered = deliver(self.prepared.reference.on(setup), setup, patient, self.protocol)
        sitting = Sitting(
            self.protocol, self.cast.origin, self.cast.image, patient.structures, self.cast.roles
        )
        return ScoredPlan("reference", sitting, setup, delivered, own_segments=False)

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.findings), repr(self.reference)])


def plan(
    anatomy: Anatomy,
    protocol: Named | Protocol = DEFAULT_PROTOCOL,
    *,
    machine: Named | Machine | None = None,
    beams_from: Named = "",
    keep_segments: bool = False,
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
) -> Case:
    """Make the reference plan.

    `beams_from` is an RTPLAN that gives the isocentre, the beams and the fractions: the name or UID of one
    that was read with the anatomy, or a `Path`. With `keep_segments` it becomes the reference as it is.
    """
    if not isinstance(anatomy, Anatomy):
        raise InputError(
            f"A plan is made for an Anatomy, as `reopt.read` gives, not a {type(anatomy).__name__}."
        )
    if keep_segments and not beams_from:
        raise InputError("To keep a plan's segments, name that plan with `beams_from`.")
    with watched(watch) as watch:
        with watch.stage("read"):
            protocol, machine = loaded(protocol, machine)
            if anatomy.imported and (machine or beams_from):
                raise InputError(
                    "A dose matrix brings its own beams, so `machine` and `beams_from` have no use."
                )
            protocol = as_drawn(anatomy, protocol)
            patient, given = cast(anatomy, protocol), None
            if anatomy.imported:
                protocol, machine = _with_beams_of(anatomy.imported, protocol), anatomy.imported.machine
            elif beams_from:
                foreign = _foreign(anatomy.catalog, beams_from)
                own, protocol = protocol, takeover.with_beams_of(foreign, protocol, anatomy.scan)
                machine = (
                    machine or takeover.machine_of(foreign, anatomy.catalog) or _built_in(protocol.machine)
                )
                given = (takeover.as_given(foreign, machine), foreign.uid) if keep_segments else None
                patient = replace(
                    patient, findings=(*patient.findings, *takeover.not_taken(foreign, own, machine))
                )
            machine = machine or _built_in(protocol.machine)
        protocol = protocol.model_copy(update={"machine": machine.name})
        return plan_cast(patient, protocol, machine, solver or Solver(), watch, given)


def plan_cast(
    patient: Cast,
    protocol: Protocol,
    machine: Machine,
    solver: Solver,
    watch: Stopwatch,
    given: tuple[Plan, str] | None = None,
    fluence: Floats | None = None,
) -> Case:
    """The rest of `plan`, which also plans a case again under another protocol.

    `given` is a clinic's plan with its UID, which the days' plans then name as their predecessor.
    """
    segments, predecessor_uid = given or (None, None)
    if (protocol.single_slice or protocol.dose_model != "pencil-beam") and (patient.imported or given):
        raise InputError(
            "A single slice or a teaching dose model cannot take an imported matrix or given segments."
        )
    setup, derived = patient.set_up(protocol, machine, watch=watch)
    prepared, outcome = planning.plan_on(
        setup, derived, patient.structures, protocol, solver, watch, segments, fluence
    )
    in_the_beam = [*density.assigned(patient.image, protocol), *density.missing_couch(patient.image, setup)]
    outcome = replace(outcome, **reported([*patient.findings, *outcome.findings, *in_the_beam]))
    sitting = Sitting(
        protocol, patient.origin, patient.image, derived.structures, patient.roles, predecessor_uid
    )
    reference = ScoredPlan("reference", sitting, setup, outcome.delivered, outcome.own_segments)
    with watch.stage("check"):
        plan_uid = reference.checked[0].plan_uid
    return Case(patient, machine, prepared, predecessor_uid or plan_uid, (reference, outcome))


def loaded(protocol: Named | Protocol, machine: Named | Machine | None) -> tuple[Protocol, Machine | None]:
    """A machine file that a protocol file names is looked for beside it."""
    if not isinstance(protocol, Protocol):
        folder, protocol = (
            Path(protocol).parent,
            load_protocol(protocol if isinstance(protocol, str) else Path(protocol)),
        )
        if not machine and protocol.machine not in datafile.built_in(machines.FOLDER):
            machine = folder / protocol.machine
    if machine is None or isinstance(machine, Machine):
        return protocol, machine
    return protocol, load_machine(machine if isinstance(machine, str) else Path(machine))


def _built_in(name: str) -> Machine:
    """A protocol may come from another computer, so the name in it is never taken for a path."""
    if name not in (names := datafile.built_in(machines.FOLDER)):
        raise InputError(
            f"The machine {name!r} is not built in ({', '.join(names)}). Give its file, as `machine`."
        )
    return load_machine(name)


def _foreign(catalog: Catalog, wanted: Named) -> ForeignPlan:
    if not isinstance(wanted, str):
        catalog, wanted = catalog_of(as_sources(wanted)), ""
    return read_rtplan(choose(catalog, catalog.of_kind("RTPLAN"), wanted, "plan", "`beams_from`"))


def _with_beams_of(imported: Imported, protocol: Protocol) -> Protocol:
    angles = {
        key: tuple(getattr(beam, key) for beam in imported.beams)
        for key in ("gantry_deg", "collimator_deg", "couch_deg")
    }
    beams = protocol.beams.model_validate(angles | {"isocenter_mm": imported.beams[0].isocenter_mm})
    delivery = protocol.delivery.model_copy(update={"max_mu_per_gy": None})
    return protocol.model_copy(
        update={"beams": beams, "delivery": delivery, "machine": imported.machine.name}
    )
