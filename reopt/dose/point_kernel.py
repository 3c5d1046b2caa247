"""Where the energy goes that photons release at a point, and the cones onto whose axes it is collapsed."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reopt.arrays import Floats, Integers, Point
from reopt.machine.machine import PencilBeam

REFERENCE_FIELD_MM = REFERENCE_DEPTH_MM = 100.0
LEAST_SHARE = 0.002  # of a component: a cone with less is left out
_SAMPLES = 4000  # of the sphere


@dataclass(frozen=True)
class Component:
    """It goes as exp(-r / range) with the distance in water, and exp(concentration cos) with the angle."""

    share: float  # of the primary dose
    range_mm: float
    concentration: float
    longest_step: int  # in voxels, along an axis of the grid: 1 gives 26 cones, and 2 gives 98
    every: int = 1  # it is carried through every few voxels along each axis, and interpolated between them


@lru_cache(8)
def components(beam: PencilBeam) -> tuple[Component, ...]:
    """Electrons that go forward, those that go any way, and scattered photons.

    The machine's depth of maximum dose scales the electrons' ranges, and its scatter-to-primary ratio the
    photons' share. The constants are a fit to Monte Carlo at 6 MV, which `benchmarks.point_kernel` repeats.
    """
    depths_mm, half_mm = np.arange(0, REFERENCE_DEPTH_MM + 0.1, 0.25), REFERENCE_FIELD_MM / 2
    terms = np.array([t.weight(depths_mm) * (2 * t.below(half_mm, np.zeros(1))) ** 2 for t in beam.terms])
    maximum_mm = max(float(depths_mm[terms.sum(axis=0).argmax()]), 5.0)
    scatter = float(terms[1:, -1].sum() / terms[0, -1])
    return (
        Component(0.78, 0.186 * maximum_mm, 4.6, 2),
        Component(0.2, 0.168 * maximum_mm, 0.1, 1),
        Component(0.93 * scatter, 118.0, 2.6, 2, every=2),
    )


@dataclass(frozen=True)
class Cones:
    """Each holds the directions that are nearest to its axis. An axis leads from voxel centre to centre."""

    steps: Integers  # (cone, xyz), in voxels
    lengths_mm: Floats
    axes: Floats
    samples: Floats  # evenly over the sphere, cone after cone
    starts: Integers  # of each cone's samples

    def shares(self, concentration: float, directions: Floats) -> Floats:
        """Of a component, as (cone, direction of the photons)."""
        density = np.exp(concentration * (self.samples @ directions.T - 1))
        shares = np.add.reduceat(density, self.starts) / density.sum(axis=0)
        shares[shares < LEAST_SHARE] = 0
        return shares / shares.sum(axis=0)


@lru_cache(16)
def cones(spacing_mm: Point, longest_step: int) -> Cones:
    steps = np.indices((2 * longest_step + 1,) * 3).reshape(3, -1).T - longest_step
    steps = steps[np.gcd.reduce(steps, axis=1) == 1]
    lengths_mm = np.linalg.norm(steps * spacing_mm, axis=1)
    axes = steps * spacing_mm / lengths_mm[:, None]
    height, turn = np.linspace(-1, 1, 2 * _SAMPLES + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(_SAMPLES)
    samples = np.column_stack([*np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)], height])
    nearest = (samples @ axes.T).argmax(axis=1)
    order = np.argsort(nearest)
    used, starts = np.unique(nearest[order], return_index=True)
    return Cones(steps[used], lengths_mm[used], axes[used], samples[order], starts)
