"""A delivery technique: how leaves and MU make a fluence, within which limits, and from where they start."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures.settings import FROM_REFERENCE, FROM_SCRATCH, Settings
from reopt.delivery.beams import PlanBeam
from reopt.delivery.plan import Plan
from reopt.delivery.sequencing import Calculate, Previous, Sequenced
from reopt.dose.beams import Beam, Field
from reopt.dose.factored import FactoredMatrix
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import Medium
from reopt.dose.positioning import trace
from reopt.dose.setup import Setup
from reopt.errors import SolverError
from reopt.fluence.closest import Closest
from reopt.fluence.l1.optimizer import FINE, ROUGH, Accuracy
from reopt.fluence.models.task import Task
from reopt.machine.machine import Machine
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol


@dataclass(frozen=True)
class Apertures:
    """One beam's leaves while they are optimized: not rounded, and only on the leaf rows of its field."""

    weights: Floats  # of each segment, or each interval between control points, in units of the LP's fluence
    tips_mm: Floats  # (control point, row, bank), as radiation sees them. A pair whose tips meet is closed


@dataclass(frozen=True)
class Exposures:
    """The fluence as a sum of static apertures. Weights and control points are counted through all beams."""

    indices: Integers  # (exposure, 4): its view, its weight, and the control points before and after it
    shares: Floats  # (exposure, 2): of that weight, and of the way between those control points


@dataclass(frozen=True)
class Limits:
    """Those that depend on the technique. The collimator's own hold for all."""

    min_mu: Floats  # of each weight
    max_mu: Floats
    min_gap_mm: float  # between opposed tips
    min_area_cm2: float = 0.0
    moving: Integers = field(
        default_factory=lambda: np.empty(0, int)
    )  # control points with the beam on after
    max_travel_mm: Floats = field(default_factory=lambda: np.empty(0))  # of a leaf, from each to the next


@dataclass(frozen=True)
class View:
    """A gantry angle at which the optimizer computes the dose."""

    beam: Beam
    number: int  # of the plan's beam
    place: int  # in the setup's `view_matrix`


@dataclass(frozen=True)
class Technique(ABC):
    """On one day's fields."""

    setup: Setup
    beamlets: Sequence[Field]  # the LP's
    protocol: Protocol
    mu_per_unit: float  # in one fraction, for a fluence of 1

    beamlet_factor: ClassVar[int] = 1  # the LP's beamlets are this many times as wide as the protocol's
    daily_accuracy: ClassVar[Accuracy] = FINE  # of a day's LP

    @classmethod
    def trace(
        cls, protocol: Protocol, machine: Machine, medium: Medium, patient: Patient, beam: Callable[..., Beam]
    ) -> Setup:
        """The protocol's beams, traced through the patient. `beam` makes one of its three angles."""
        return trace(machine, medium, [beam(*angles) for angles in protocol.beams.angles], patient, protocol)

    @classmethod
    def open_fields(cls, setup: Setup, target_mm: Floats, protocol: Protocol) -> Sequence[Field]:
        """The LP's beamlets."""
        return setup.aimed_at(target_mm, cls.beamlet_factor * protocol.beams.beamlet_mm).fields

    def least_fluence(self, fluence: Floats) -> Floats:
        """The LP's lower bounds, near this fluence."""
        return np.zeros_like(fluence)

    @abstractmethod
    def sequence(
        self, task: Task, optimum: Closest, calculate: Calculate, previous: Previous | None
    ) -> Sequenced:
        """From the LP's fluence to a legal plan. `calculate` gives a plan's dose on the whole patient."""


class ApertureTechnique(Technique):
    """Its leaves and MU are optimized further. Its variables are one `Apertures` for each beam."""

    daily_accuracy = ROUGH
    from_scratch: ClassVar[Settings] = FROM_SCRATCH
    from_reference: ClassVar[Settings] = FROM_REFERENCE

    def sequence(
        self, task: Task, optimum: Closest, calculate: Calculate, previous: Previous | None
    ) -> Sequenced:
        from reopt.delivery.apertures.start import optimized  # which is built on this class

        return optimized(self, task, optimum, calculate, previous)

    @property
    @abstractmethod
    def views(self) -> Sequence[View]: ...

    @abstractmethod
    def exposures(self, apertures: Sequence[Apertures]) -> Exposures: ...

    @abstractmethod
    def limits(self, apertures: Sequence[Apertures]) -> Limits: ...

    @abstractmethod
    def tip_weights(self, weights: Floats) -> Floats:
        """For each control point, about how much weight its leaves shape."""

    @abstractmethod
    def start(self, maps: Sequence[Floats]) -> list[Apertures]:
        """Apertures that give about the LP's fluence maps."""

    @abstractmethod
    def can_start_from(self, plan: Plan) -> bool:
        """A clinic's plan may have another form than ours."""

    @abstractmethod
    def control_points(self, number: int, mu: Floats, tips_mm: Floats) -> PlanBeam:
        """One beam, rounded to the machine's steps and within all its limits."""

    def with_new_apertures(
        self, apertures: Sequence[Apertures], gradient: Callable[[], tuple[Floats, float]], add: bool
    ) -> Sequence[Apertures]:
        """The changes that no gradient step can make. `gradient` is by the fluence and by its weight."""
        return apertures

    def view_groups(self, size: int) -> Integers:
        """For each view, the number of its group: up to so many neighbours of one beam."""
        counts = np.bincount([view.number for view in self.views])
        return np.concatenate([np.arange(count) % size == 0 for count in counts]).cumsum() - 1

    def plan(self, apertures: Sequence[Apertures]) -> Plan:
        machine, beams = self.setup.machine, []
        for number, (reach, each) in enumerate(zip(self.reach_mm, apertures, strict=True)):
            tips = each.tips_mm.clip(reach[:, :1], reach[:, 1:])
            tips = tips + np.minimum(np.diff(tips), machine.mlc.dosimetric_gap_mm) * [0.5, -0.5]
            beams.append(self.control_points(number, self.mu_per_unit * each.weights, tips))
        if not (plan := Plan(tuple(beams))).segment_count:
            raise SolverError(f"no segment reaches {machine.name}'s least MU and area")
        return plan

    def apertures(self, plan: Plan, fields: Sequence[Field] | None = None) -> list[Apertures]:
        """The reverse of `plan`."""
        mlc, apertures = self.setup.machine.mlc, []
        for beam, own in zip(plan.beams, fields or self.fields, strict=True):
            tips = beam.tips_on(own, mlc)
            tips = tips + (np.diff(tips) > 0) * mlc.dosimetric_gap_mm * np.array([-0.5, 0.5])
            apertures.append(Apertures(beam.mu / self.mu_per_unit, tips))
        return apertures

    @cached_property
    def fields(self) -> list[Field]:
        """For each beam, the rectangle of 1 mm columns around its beamlets."""
        sides, fields = self.setup.machine.mlc.boundaries_mm, []
        for part in self.setup.parts:
            x = np.concatenate([self.beamlets[n].x_edges_mm for n in part])
            y = np.concatenate([self.beamlets[n].y_edges_mm for n in part])
            x = np.arange(np.floor(x.min()), np.ceil(x.max()) + 1)
            y = sides[(sides > y.min() - 1e-3) & (sides < y.max() + 1e-3)]
            fields.append(Field(x, y, np.ones((len(y) - 1, len(x) - 1), bool)))
        return fields

    @cached_property
    def reach_mm(self) -> list[Floats]:
        """By beam and row, the least and the most X. An imported matrix ends with its beamlets."""
        if isinstance(self.setup.matrix, FactoredMatrix):
            return [np.tile(each.x_edges_mm[[0, -1]], (len(each.open), 1)) for each in self.fields]
        reach = []
        for each in self.beamlets:
            first, end = each.open.argmax(axis=1), each.open.shape[1] - each.open[:, ::-1].argmax(axis=1)
            end = np.where(each.open.any(axis=1), end, first)
            reach.append(each.x_edges_mm[np.column_stack([first, end])])
        return reach

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """Of the fluence: (view, row, column), with all fields padded to one size."""
        rows, columns = np.max([each.open.shape for each in self.fields], axis=0).tolist()
        return len(self.views), rows, columns

    @cached_property
    def matrix(self) -> FactoredMatrix | ExplicitMatrix:
        """From that fluence to % of the prescription."""
        rows, columns = self.shape[1:]
        padded = [
            Field(
                each.x_edges_mm[0] + np.arange(columns + 1.0),
                np.pad(each.y_edges_mm, (0, rows - len(each.open)), "edge"),
                np.ones((rows, columns), bool),
            )
            for each in self.fields
        ]
        matrix = self.setup.view_matrix
        if isinstance(matrix, FactoredMatrix):
            matrix = matrix.of_beams([view.place for view in self.views])
        percent_per_gy = 100 * self.protocol.fractions / self.protocol.dose_gy
        matrix = matrix.opened([padded[view.number] for view in self.views])
        return matrix.scaled(self.mu_per_unit * percent_per_gy)
