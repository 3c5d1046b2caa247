"""A plan, and its dose."""

from dataclasses import dataclass, replace

import numpy as np

from reopt.arrays import Floats, Point
from reopt.delivery.beams import PlanBeam, Segments
from reopt.dose.beams import Field
from reopt.dose.correction import UNCORRECTED, Correction, FinalDose
from reopt.dose.factored import FactoredMatrix
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.evaluate.scorecard import Scorecard, score
from reopt.machine.couch import LEVEL
from reopt.machine.machine import Motion
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol


@dataclass(frozen=True)
class Plan:
    beams: tuple[PlanBeam, ...]  # one for each beam or arc; a beam that is not needed has no segments

    @property
    def monitor_units(self) -> float:
        return float(sum(each.mu.sum() for each in self.beams))

    @property
    def segment_count(self) -> int:
        """Where leaves move, each interval between control points counts as one."""
        return sum(len(each.mu) for each in self.beams)

    def seconds(self, motion: Motion) -> float:
        """From the first MU to the last, with the gantry taking the beams in the order of their angles."""
        used = [each for each in self.beams if len(each.mu)]
        ends = [each.gantry_deg[[0, -1]] for each in used]
        start, stop = (np.array(ends).T + 180) % 360  # from the bottom, which the gantry does not pass
        between_deg = np.abs(start[1:] - stop[:-1]).sum() if np.any(start != stop) else np.ptp(start)
        return sum(each.seconds(motion) for each in used) + float(between_deg) / motion.gantry_deg_per_s[1]

    def on(self, setup: Setup) -> "Plan":
        """The same leaves and MU, given to the patient of another setup."""
        return self.at(setup.isocenter_mm, setup.couch_rotation_deg)

    def at(self, isocenter_mm: Point, couch_rotation_deg: Point = LEVEL) -> "Plan":
        beams = (
            replace(each.beam, isocenter_mm=isocenter_mm, couch_rotation_deg=couch_rotation_deg)
            for each in self.beams
        )
        return Plan(tuple(replace(each, beam=beam) for each, beam in zip(self.beams, beams, strict=True)))

    @property
    def places(self) -> list[int]:
        """For each beam, which of the setup's it is. The parts of a split field share their angles."""
        keys = [
            n if each.is_arc else (each.beam.gantry_deg, each.beam.collimator_deg, each.beam.couch_deg)
            for n, each in enumerate(self.beams)
        ]
        return [list(dict.fromkeys(keys)).index(key) for key in keys]

    def by_view(self, setup: Setup) -> list[Segments]:
        parts: list[list[list[Segments]]] = [[] for _ in setup.views]
        for beam, place in zip(self.beams, self.places, strict=True):
            parts[place].append(beam.at_views(setup.views[place]))
        return [Segments.joined(view) for field in parts for view in zip(*field, strict=True)]

    def course_dose(self, setup: Setup, fractions: int) -> Floats:
        """Gy on every voxel."""
        return self.final_dose(setup, fractions).gy

    def final_dose(self, setup: Setup, fractions: int) -> FinalDose:
        fields, maps = zip(*(each.fluence(setup.machine.mlc) for each in self.by_view(setup)), strict=True)
        if isinstance(matrix := setup.view_matrix, FactoredMatrix) and not matrix.resolves(
            [_lit(*each) for each in zip(fields, maps, strict=True)]
        ):
            raise InputError("The plan's fields reach further from the target than the dose matrix does.")
        return setup.dose(fields, [fractions * each for each in maps])


@dataclass(frozen=True)
class Delivered:
    plan: Plan
    dose_gy: Floats  # on every voxel, for the whole course
    scorecard: Scorecard
    correction: Correction = UNCORRECTED  # which the dose includes


def deliver(plan: Plan, setup: Setup, patient: Patient, protocol: Protocol) -> Delivered:
    dose_gy, correction = plan.final_dose(setup, protocol.fractions)
    return Delivered(plan, dose_gy, score(dose_gy, patient.tissues, protocol), correction)


def _lit(field: Field, mu: Floats) -> Field | None:
    """The part of a field whose edges are high enough to matter."""
    bright = mu > 0.25 * mu.max()
    if not bright.any():
        return None
    rows, columns = (np.flatnonzero(bright.any(axis=axis))[[0, -1]] + np.array([0, 1]) for axis in (1, 0))
    return Field(field.x_edges_mm[columns], field.y_edges_mm[rows], np.ones((1, 1), bool))
