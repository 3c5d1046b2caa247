"""What one beam delivers in one fraction. Positions are in the isocentre plane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.leaves import ROUNDING, frame_of
from reopt.dose.arcs import CONTROL_DEG
from reopt.dose.beams import Beam, Field
from reopt.kernels import kernel
from reopt.machine.collimator import Collimator
from reopt.machine.machine import Machine, Motion

STEP_MM, STEP_DEG = 2.0, 1.0  # a motion is computed as segments this far apart, which the penumbra blends


@dataclass(frozen=True)
class Segments:
    """Step and shoot: nothing moves while the beam is on."""

    beam: Beam
    mu: Floats  # (segment,)
    leaves_mm: Floats  # (segment, leaf pair, bank): X1 then X2
    jaws_mm: (
        Floats  # (segment, 4): X1, X2, Y1, Y2. Those that a head lacks are the sides of its largest field
    )

    technique: ClassVar[str] = "step-and-shoot"
    is_dynamic: ClassVar[bool] = False  # DICOM's BeamType: whether anything moves while the meterset rises
    is_arc: ClassVar[bool] = False

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        """Of one view."""
        names = "mu", "leaves_mm", "jaws_mm"
        return cls(
            parts[0].beam, *(np.concatenate([getattr(each, name) for each in parts]) for name in names)
        )

    @property
    def gantry_deg(self) -> Floats:
        return np.full(len(self.mu), self.beam.gantry_deg)

    def control_points(self) -> "DynamicBeam":
        """Two for each segment: the beam is on between them, and off while the leaves move."""
        mu = np.column_stack([self.mu, 0 * self.mu]).ravel()[:-1]
        twice = (each.repeat(2, axis=0) for each in (self.leaves_mm, self.jaws_mm, self.gantry_deg))
        return DynamicBeam(self.beam, mu, *twice)

    def at_views(self, views: Sequence[Beam], apart_mm: float = STEP_MM) -> list["Segments"]:
        return [self]

    def own_views(self, step_deg: float) -> list[Beam]:
        return [self.beam]

    def tips_on(self, field: Field, mlc: Collimator) -> Floats:
        """On a field's rows. A pair that is parked, or shut out by the jaws, has its tips at one place."""
        tips = _tips_between_jaws(self, field, mlc)
        parked = mlc.interdigitation & (np.diff(tips) <= mlc.min_gap_mm + mlc.position_step_mm / 2)
        return np.where(parked, tips[..., :1], tips)

    def own_limits(self, machine: Machine) -> dict[str, Any]:
        """For each breach that only such a beam can have, where the beam is free of it."""
        mlc = machine.mlc
        return {
            f"a segment under {mlc.min_mu:g} MU": self.mu >= mlc.min_mu - ROUNDING,
            f"a segment under {mlc.min_area_cm2:g} cm2": self.areas_cm2(mlc) >= mlc.min_area_cm2 - ROUNDING,
        }

    def openings_mm(self, mlc: Collimator) -> tuple[Floats, Floats]:
        """What the jaws leave of each opening, as radiation sees it: (low, high) along X, and along Y."""
        boundaries = mlc.boundaries_mm
        sides = np.column_stack([boundaries[:-1], boundaries[1:]])
        x1, x2, y1, y2 = self.jaws_mm.T[:, :, None, None]
        return mlc.openings(self.leaves_mm)[0][1].clip(x1, x2), sides.clip(y1, y2)

    def areas_cm2(self, mlc: Collimator) -> Floats:
        x, y = self.openings_mm(mlc)
        return (np.diff(x) * np.diff(y)).sum(axis=(1, 2)) / 100

    def fluence(self, mlc: Collimator) -> tuple[Field, Floats]:
        """MU through each 1 mm of each leaf row. Leaves transmit a little, and jaws nothing."""
        jaws, sides = self.jaws_mm if len(self.mu) else np.array([[0.0, 1, 0, 1]]), mlc.boundaries_mm
        x_edges = np.arange(np.floor(jaws[:, 0].min()), np.ceil(jaws[:, 1].max()) + 1)
        y_edges = np.unique(
            np.concatenate([sides.clip(jaws[:, 2].min(), jaws[:, 3].max()), jaws[:, 2:].ravel()])
        )
        middles = (y_edges[1:] + y_edges[:-1]) / 2
        rows = (sides.searchsorted(middles) - 1).clip(0, len(sides) - 2)
        jaws, mu = self.jaws_mm.astype(float), np.zeros((len(middles), len(x_edges) - 1))
        everywhere = mlc.leakage, np.broadcast_to(jaws[:, None, :2], (len(jaws), len(sides) - 1, 2))
        for share, tips in (*mlc.openings(self.leaves_mm), everywhere):
            mu += _through(share * self.mu.astype(float), tips.take(rows, axis=1), jaws, x_edges, middles)
        return Field(x_edges, y_edges, np.ones(mu.shape, bool)), mu

    def seconds(self, motion: Motion) -> float:
        travel_mm = np.abs(np.diff(self.leaves_mm.clip(*self.jaws_mm.T[:2, :, None, None]), axis=0)).max(
            axis=(1, 2), initial=0
        )
        return float(60 * self.mu.sum() / motion.mu_per_min + travel_mm.sum() / motion.leaf_mm_per_s)


@dataclass(frozen=True)
class DynamicBeam:
    """An arc or a sliding window: between control points, everything moves evenly with the MU."""

    beam: Beam  # at the first control point
    mu: Floats  # (interval,)
    leaves_mm: Floats  # (control point, leaf pair, bank)
    jaws_mm: Floats  # (control point, 4)
    gantry_deg: Floats  # (control point,); they run on past 360, or below 0

    is_dynamic: ClassVar[bool] = True

    @property
    def is_arc(self) -> bool:
        return bool(np.ptp(self.gantry_deg) > 0)

    @property
    def technique(self) -> str:
        return "arc" if self.is_arc else "sliding window"

    def control_points(self) -> "DynamicBeam":
        return self

    def tips_on(self, field: Field, mlc: Collimator) -> Floats:
        return _tips_between_jaws(self, field, mlc)

    def own_limits(self, machine: Machine) -> dict[str, Any]:
        if not self.is_arc:
            return {}
        motion, degrees = machine.motion, self.degrees
        least, most = motion.mu_per_deg[0], motion.most_mu_per_deg
        return {
            f"control points more than {CONTROL_DEG:g} degrees apart": degrees <= CONTROL_DEG + 2e-3,
            f"MU a degree outside {least:g} to {most:g}": (self.mu == 0)  # the beam is held
            | (self.mu >= least * degrees - ROUNDING) & (self.mu <= most * degrees + ROUNDING),
            "a leaf too fast for the slowest gantry": self.travel_mm * motion.gantry_deg_per_s[0]
            <= motion.leaf_mm_per_s * degrees + ROUNDING,
        }

    @property
    def degrees(self) -> Floats:
        return np.abs(np.diff(self.gantry_deg))

    @property
    def travel_mm(self) -> Floats:
        """Of the leaf that goes furthest in each interval."""
        return np.abs(np.diff(self.leaves_mm, axis=0)).max(axis=(1, 2))

    def seconds(self, motion: Motion) -> float:
        return float(motion.seconds(self.degrees, self.mu, self.travel_mm).sum())

    def at_views(self, views: Sequence[Beam], apart_mm: float = STEP_MM) -> list[Segments]:
        """For each view, static segments that give what is delivered while it is the nearest."""
        each = 2 * np.ceil(np.maximum(self.travel_mm / apart_mm, self.degrees / STEP_DEG).clip(1) / 2).astype(
            int
        )
        each[self.mu <= 0] = 0
        interval = np.repeat(np.arange(len(each)), each)
        later = (np.arange(len(interval)) - np.repeat(each.cumsum() - each, each) + 0.5) / each[interval]

        def between(values: Floats) -> Floats:
            return values[interval] + (later * np.diff(values, axis=0)[interval].T).T

        apart_deg = between(self.gantry_deg)[:, None] - [view.gantry_deg for view in views]
        nearest: Integers = np.abs((apart_deg + 180) % 360 - 180).argmin(axis=1)
        mu, leaves_mm, jaws_mm = (
            (self.mu / each.clip(1))[interval],
            between(self.leaves_mm),
            between(self.jaws_mm),
        )
        groups = np.split(
            np.argsort(nearest, kind="stable"), np.bincount(nearest, minlength=len(views)).cumsum()[:-1]
        )
        return [
            Segments(view, mu[own], leaves_mm[own], jaws_mm[own])
            for view, own in zip(views, groups, strict=True)
        ]

    def own_views(self, step_deg: float) -> list[Beam]:
        low, span = float(self.gantry_deg.min()), float(np.ptp(self.gantry_deg))
        count = max(int(np.ceil(span / step_deg - 1e-9)), 1)
        return [replace(self.beam, gantry_deg=(low + span * (k + 0.5) / count) % 360) for k in range(count)]


PlanBeam = Segments | DynamicBeam


def _tips_between_jaws(beam: PlanBeam, field: Field, mlc: Collimator) -> Floats:
    first, x1, x2, y1, y2 = frame_of(field, mlc)[1], *beam.jaws_mm.T[:, :, None]
    tips = mlc.rows_of(beam.leaves_mm)[:, first : first + len(field.open)].clip(x1[..., None], x2[..., None])
    middles = (field.y_edges_mm[1:] + field.y_edges_mm[:-1]) / 2
    return np.where(((middles < y1) | (middles > y2))[..., None], tips[..., :1], tips)


@kernel
def _through(mu: Floats, tips_mm: Floats, jaws_mm: Floats, x_edges_mm: Floats, rows_mm: Floats) -> Floats:
    """Each edge is a step in its row, and steps are summed. A kernel: an arc has thousands of segments."""
    steps = np.zeros((len(rows_mm), len(x_edges_mm) + 1))
    for n, (x1, x2, y1, y2) in enumerate(jaws_mm):
        for row, y in enumerate(rows_mm):
            if y1 < y < y2:
                left = min(max(tips_mm[n, row, 0], x1), x2)
                right = min(max(tips_mm[n, row, 1], left), x2)
                for x, height in (left, 1.0), (right, -1.0):
                    column = int(x - x_edges_mm[0])
                    part = x - x_edges_mm[column]
                    steps[row, column] += mu[n] * height * (1 - part)
                    steps[row, column + 1] += mu[n] * height * part
    through = np.empty((len(steps), steps.shape[1] - 2))
    for row in range(len(steps)):
        level = 0.0
        for column in range(through.shape[1]):
            level += steps[row, column]
            through[row, column] = max(level, 0.0)
    return through
