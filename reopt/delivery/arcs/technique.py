"""Arcs as the optimizer's variables: leaves at each control point, and MU in each interval between two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures.settings import FROM_REFERENCE, FROM_SCRATCH
from reopt.delivery.arcs.legal import legal_arc, max_mm_per_deg, mu_range
from reopt.delivery.arcs.start import fitted_to_sectors, sweeps
from reopt.delivery.beams import DynamicBeam
from reopt.delivery.plan import Plan
from reopt.delivery.technique import Apertures, ApertureTechnique, Exposures, Limits, View
from reopt.dose.arcs import Arc, ArcSetup
from reopt.dose.beams import Beam
from reopt.dose.medium import Medium
from reopt.dose.positioning import trace
from reopt.machine.machine import Machine
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

EXPOSURES = 4  # static apertures that stand for the moving leaves of one interval
RESERVE = 0.97  # of the leaves' travel, so that rounding draws none back


@dataclass(frozen=True)
class Arcs(ApertureTechnique):
    setup: ArcSetup

    beamlet_factor = 2  # a sector's map only starts the leaves
    # No aperture is ever added, so the legal plan's dose is seldom needed.
    from_scratch = replace(FROM_SCRATCH, tolerance=0.005, steps=28, dose_every=9, views_merged=2)
    # Until its first legal plan, a day knows the dose of only every other view, so single voxels need room.
    from_reference = replace(FROM_REFERENCE, tolerance=0.03, voxel_margin=0.8, views_merged=3)

    @classmethod
    def trace(
        cls, protocol: Protocol, machine: Machine, medium: Medium, patient: Patient, beam: Callable[..., Beam]
    ) -> ArcSetup:
        arcs = [
            Arc(beam(arc.start_deg, arc.collimator_deg, arc.couch_deg), arc.span_deg, avoid_deg=arc.avoid_deg)
            for arc in protocol.beams.arcs
        ]
        sectors = trace(machine, medium, [each for arc in arcs for each in arc.sectors], patient, protocol)
        return ArcSetup.of(sectors, arcs, patient.target_voxels, protocol.daily_limits.target_shift_mm)

    @cached_property
    def views(self) -> list[View]:
        """One for each interval: by turns, the one just after its middle and the one just before."""
        views, first = [], 0
        for number, arc in enumerate(self.setup.arcs):
            for interval in range(arc.intervals):
                middle = (2 * interval + 1) * arc.views_each // 2 - interval % 2
                views.append(View(arc.views[middle], number, first + middle))
            first += len(arc.views)
        return views

    def exposures(self, apertures: Sequence[Apertures]) -> Exposures:
        own, before = np.arange(len(self.views)), self._interval_starts
        shares = np.column_stack([np.ones(EXPOSURES), np.arange(EXPOSURES) + 0.5]) / EXPOSURES
        return Exposures(
            np.column_stack([own, own, before, before + 1]).repeat(EXPOSURES, axis=0),
            np.tile(shares, (len(own), 1)),
        )

    def limits(self, apertures: Sequence[Apertures]) -> Limits:
        machine = self.setup.machine
        degrees = np.concatenate([np.abs(np.diff(arc.control_deg)) for arc in self.setup.arcs])
        least, most = np.hstack([mu_range(arc, machine) for arc in self.setup.arcs])
        return Limits(
            min_mu=least,
            max_mu=most,
            min_gap_mm=machine.mlc.gap_mm(moving=True) + machine.mlc.dosimetric_gap_mm,
            moving=self._interval_starts,
            max_travel_mm=RESERVE * degrees * max_mm_per_deg(machine),
        )

    def tip_weights(self, weights: Floats) -> Floats:
        return np.full(len(weights) + len(self.setup.arcs), weights.mean())

    def start(self, maps: Sequence[Floats]) -> list[Apertures]:
        swept = [
            sweeps(arc, field, [(self.beamlets[n], maps[n]) for n in part])
            for arc, field, part in zip(self.setup.arcs, self.fields, self.setup.parts, strict=True)
        ]
        return fitted_to_sectors(self, swept, maps)

    def can_start_from(self, plan: Plan) -> bool:
        return all(
            isinstance(beam, DynamicBeam)
            and len(beam.mu) == arc.intervals
            and np.allclose(beam.gantry_deg, arc.control_deg, atol=0.06)
            for beam, arc in zip(plan.beams, self.setup.arcs, strict=True)
        )

    def control_points(self, number: int, mu: Floats, tips_mm: Floats) -> DynamicBeam:
        return legal_arc(self.setup.arcs[number], self.fields[number], mu, tips_mm, self.setup.machine)

    @property
    def _interval_starts(self) -> Integers:
        """Each arc has one control point more than it has intervals."""
        return np.array([interval + view.number for interval, view in enumerate(self.views)])
