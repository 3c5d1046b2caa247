"""A step-and-shoot plan, and its dose."""

from dataclasses import dataclass, replace

import numpy as np

from reopt.arrays import Floats
from reopt.dose.beams import Beam, Field, as_vector
from reopt.dose.factored import FactoredMatrix
from reopt.dose.machine import Collimator
from reopt.dose.setup import Setup
from reopt.errors import InputError


@dataclass(frozen=True)
class Segments:
    """What one beam delivers in one fraction. Positions are in the isocentre plane."""

    beam: Beam
    mu: Floats  # (segment,)
    leaves_mm: Floats  # (segment, leaf pair, bank): X1 then X2
    jaws_mm: Floats  # (segment, 4): X1, X2, Y1, Y2

    def openings_mm(self, mlc: Collimator) -> tuple[Floats, Floats]:
        """What the jaws leave of each pair's opening: (low, high) along X, and the same along Y."""
        sides = np.column_stack([mlc.boundaries_mm[:-1], mlc.boundaries_mm[1:]])
        x1, x2, y1, y2 = self.jaws_mm.T[:, :, None, None]
        return self.leaves_mm.clip(x1, x2), sides.clip(y1, y2)

    def areas_cm2(self, mlc: Collimator) -> Floats:
        x, y = self.openings_mm(mlc)
        return (np.diff(x) * np.diff(y)).sum(axis=(1, 2)) / 100

    def fluence(self, mlc: Collimator) -> tuple[Field, Floats]:
        """MU through each 1 mm of each leaf row. Leaves transmit a little, and jaws nothing."""
        jaws = self.jaws_mm if len(self.mu) else np.array([[0.0, 1, 0, 1]])
        x_edges = np.arange(np.floor(jaws[:, 0].min()), np.ceil(jaws[:, 1].max()) + 1)
        y_edges = np.unique(
            np.r_[mlc.boundaries_mm.clip(jaws[:, 2].min(), jaws[:, 3].max()), jaws[:, 2:].ravel()]
        )
        middles = (y_edges[1:] + y_edges[:-1]) / 2
        pair = (mlc.boundaries_mm.searchsorted(middles) - 1).clip(0, self.leaves_mm.shape[1] - 1)
        between_leaves = _cover(self.openings_mm(mlc)[0][:, pair], x_edges)
        between_jaws = _cover(self.jaws_mm[:, None, :2], x_edges)
        lit = (middles > self.jaws_mm[:, 2:3]) & (middles < self.jaws_mm[:, 3:])
        through = mlc.transmission * between_jaws + (1 - mlc.transmission) * between_leaves
        mu = np.einsum("sr,src->rc", self.mu[:, None] * lit, through)
        return Field(x_edges, y_edges, np.ones(mu.shape, bool)), mu


@dataclass(frozen=True)
class Plan:
    beams: tuple[Segments, ...]  # one for each beam of the setup; a beam that is not needed has no segments

    @property
    def monitor_units(self) -> float:
        return float(sum(segments.mu.sum() for segments in self.beams))

    @property
    def segment_count(self) -> int:
        return sum(len(segments.mu) for segments in self.beams)

    def on(self, setup: Setup) -> "Plan":
        """The same leaves and MU, given to the patient of another setup."""
        return Plan(tuple(replace(s, beam=beam) for s, beam in zip(self.beams, setup.beams, strict=True)))

    def course_dose(self, setup: Setup, fractions: int) -> Floats:
        """Gy on every voxel."""
        fields, maps = zip(*(segments.fluence(setup.machine.mlc) for segments in self.beams), strict=True)
        used = [field if len(s.mu) else None for field, s in zip(fields, self.beams, strict=True)]
        if isinstance(setup.matrix, FactoredMatrix) and not setup.matrix.resolves(used):
            raise InputError("The plan's fields reach further from the target than the dose matrix does.")
        return setup.matrix.opened(fields).dose(fractions * as_vector(fields, maps))


def _cover(intervals_mm: Floats, edges_mm: Floats) -> Floats:
    """The share of each 1 mm column that lies within each (low, high)."""
    return (
        np.minimum(intervals_mm[..., 1:], edges_mm[1:]) - np.maximum(intervals_mm[..., :1], edges_mm[:-1])
    ).clip(0)
