"""The photons that leave the machine's head, drawn from the exported leaves. Lengths are in mm until the end.

Each passes through an opening, or through the leaves, in the plane of the collimator. Most come from the
focal spot, and the rest from the flattening filter, which is why small openings give less.
"""

from typing import Any

import numpy as np
import pyradmc

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam
from reopt.delivery.plan import Plan
from reopt.machine.machine import Machine

# The spectra of Ali and Rogers (2012). A machine that names none takes the one nearest to its energy.
SPECTRA = {
    4: "varian-4mv",
    6: "elekta-6mv",
    10: "varian-10mv",
    15: "varian-15mv",
    18: "varian-18mv",
    25: "elekta-25mv",
}
# Typical of a linac: the collimator's and the filter's distance from the source, over the isocentre's; the
# spot's and the filter's standard deviation; and the filter's share of the photons, flattened and not.
COLLIMATOR, FILTER = 0.45, 0.12
SPOT_MM, FILTER_MM = 1.2, 14.0
SCATTERED = {True: 0.05, False: 0.015}
MOMENTS = 12  # in each interval between control points
# Of a flattened beam's filtration by light matter, the share that is left without the filter. With it,
# 6 MV has about the depth dose that is published for unflattened beams.
UNFILTERED = 0.45


def spectrum_of(machine: Machine) -> Any:
    nearest = SPECTRA[min(SPECTRA, key=lambda mv: abs(mv - machine.energy_mv))]
    form = pyradmc.ALI_ROGERS_BEAMS[machine.spectrum or nearest]
    return pyradmc.ali_rogers_mv(form if machine.flattened else form._replace(c2=form.c2 * UNFILTERED**0.5))


class Head(pyradmc.Source):
    def __init__(self, plan: Plan, machine: Machine) -> None:
        self.machine, mlc = machine, machine.mlc
        self.spectrum = spectrum_of(machine)
        rectangles, weights, moments, axes = [], [], [], list[Floats]()
        for beam in plan.beams:
            mu, leaves, jaws, angles = _moments(beam.control_points(), MOMENTS if beam.is_dynamic else 1)
            shares, tips = zip(*mlc.openings(leaves), strict=True)
            x = np.concatenate(tips, axis=1).clip(jaws[:, None, :1], jaws[:, None, 1:2])
            y = np.column_stack([mlc.boundaries_mm[:-1], mlc.boundaries_mm[1:]]).clip(
                jaws[:, None, 2:3], jaws[:, None, 3:]
            )
            own = np.concatenate(
                [np.concatenate([x, np.tile(y, (len(shares), 1))], axis=2), jaws[:, None]], axis=1
            )
            passing = np.r_[np.repeat(shares, y.shape[1]), mlc.leakage]
            mu_mm2 = (
                mu[:, None]
                * passing
                * (own[..., 1] - own[..., 0]).clip(0)
                * (own[..., 3] - own[..., 2]).clip(0)
            )
            rectangles.append(own[mu_mm2 > 0])
            weights.append(mu_mm2[mu_mm2 > 0])
            moments.append(sum(map(len, axes)) + np.nonzero(mu_mm2 > 0)[0])
            axes.append(beam.beam.axes_at(angles))
        self.rectangles, self.moments, self.axes = map(np.concatenate, (rectangles, moments, axes))
        self.cumulative = np.concatenate(weights).cumsum()
        self.isocenter_mm = np.array(plan.beams[0].beam.isocenter_mm)

    @property
    def mu_mm2(self) -> float:
        """What all its photons together stand for."""
        return float(self.cumulative[-1])

    @property
    def max_energy(self) -> float:
        return float(self.spectrum.max_energy)

    def emit(self, rng_state: Any) -> Any:
        raise NotImplementedError("photons are drawn in batches")

    def sample_batch(self, seed: int, history_offset: int, n: int) -> dict[str, np.ndarray]:
        rng, sad_mm = np.random.default_rng([seed, history_offset]), self.machine.beam.sad_mm
        chosen = self.cumulative.searchsorted((np.arange(n) + rng.random(n)) / n * self.mu_mm2).clip(
            0, len(self.cumulative) - 1
        )
        x1, x2, y1, y2 = self.rectangles[chosen].T
        u, v = x1 + (x2 - x1) * rng.random(n), y1 + (y2 - y1) * rng.random(n)
        scattered = rng.random(n) < SCATTERED[self.machine.flattened]
        start = np.vstack(
            [
                rng.standard_normal((2, n)) * np.where(scattered, FILTER_MM, SPOT_MM),
                sad_mm * (1 - FILTER * scattered),
            ]
        )
        through = np.array([COLLIMATOR * u, COLLIMATOR * v, np.full(n, sad_mm * (1 - COLLIMATOR))])
        axes = self.axes[self.moments[chosen]]
        place, direction = (np.einsum("an,nab->bn", each, axes) for each in (through, through - start))
        place, direction = (
            (place + self.isocenter_mm[:, None]) / 10,
            direction / np.linalg.norm(direction, axis=0),
        )
        energy = np.interp(rng.random(n), np.r_[0, self.spectrum.cdf], self.spectrum.edges)
        weight = np.interp(np.hypot(u, v), *np.transpose(self.machine.beam.off_axis))
        columns = dict(
            zip(
                ("x", "y", "z", "ux", "uy", "uz", "energy", "weight"),
                (*place, *direction, energy, weight),
                strict=True,
            )
        )
        return {name: values.astype(np.float32) for name, values in columns.items()} | {
            "particle_type": np.ones(n, np.int32)
        }


def _moments(beam: DynamicBeam, count: int) -> tuple[Floats, Floats, Floats, Floats]:
    later = (np.arange(count) + 0.5) / count
    leaves, jaws, angles = (
        np.stack([(1 - t) * each[:-1] + t * each[1:] for t in later], axis=1).reshape(-1, *each.shape[1:])
        for each in (beam.leaves_mm, beam.jaws_mm, beam.gantry_deg)
    )
    return np.repeat(beam.mu / count, count), leaves, jaws, angles
