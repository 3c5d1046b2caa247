"""Leaf trajectories for a fluence map (Stein et al. 1994). Time is in MU, at the full dose rate.

Both leaves of a pair cross the field. The leading one waits at each fall of the fluence, and the trailing
one at each rise. What leaks through the leaves is taken off first.
"""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam
from reopt.delivery.leaves import frame_of, jaws_at, retracted
from reopt.dose.beams import Beam, Field
from reopt.machine.machine import Machine

RESERVE = 0.97  # of the leaves' speed, so that rounding draws none back
STEP_MM, MAX_INTERVALS = (
    5.0,
    200,
)  # a leaf travels this far between control points, unless that makes too many


def least_mu(field: Field, mu: Floats, machine: Machine) -> float:
    """What every beamlet gets from a window that gives this map, however tightly the leaves are closed."""
    return _timing(field, mu, machine)[2]


def sliding_window(beam: Beam, field: Field, mu: Floats, machine: Machine) -> DynamicBeam:
    mlc, (frame, first_pair) = machine.mlc, frame_of(field, machine.mlc)
    open_mu, total, _ = _timing(field, mu, machine)
    interval = mlc.mu_step * np.ceil(max(STEP_MM * _mu_per_mm(machine), total / MAX_INTERVALS) / mlc.mu_step)
    times = interval * np.arange(np.ceil(total / interval) + 1)

    # The way begins and ends just outside the field, where a jaw hides the gap.
    edges = np.r_[
        field.x_edges_mm[0] - _gap_mm(machine), field.x_edges_mm, field.x_edges_mm[-1] + _gap_mm(machine)
    ]
    steps = np.diff(open_mu, prepend=0, append=0)
    waits = np.stack([steps.clip(0), (-steps).clip(0)], axis=-1).cumsum(axis=1)  # trailing and leading
    waits = np.pad(waits, ((0, 0), (1, 0), (0, 0))).repeat(
        2, axis=1
    )  # on leaving each edge, and reaching the next
    places = edges.repeat(2)[1:-1]
    tips = np.empty((len(times), len(mu), 2))
    for row, waited in enumerate(waits):
        # Without X jaws a pair has nowhere to wait, so it takes all the time there is.
        pace = _mu_per_mm(machine) if mlc.x_jaws else (times[-1] - waited[-1, 0]) / np.ptp(edges)
        passing = waited + (pace * (places - edges[0]) + 1e-9 * np.arange(len(places)))[:, None]
        for bank in 0, 1:
            tips[:, row, bank] = np.interp(times, passing[:, bank], places)
    tips += np.minimum(np.diff(tips), mlc.dosimetric_gap_mm) * [0.5, -0.5]
    leaves_mm = retracted(tips, first_pair, mlc, interval / _mu_per_mm(machine) / RESERVE)
    return DynamicBeam(
        beam,
        np.diff(times).round(6),
        leaves_mm.round(6),
        jaws_at(frame, len(times), mlc),
        np.full(len(times), beam.gantry_deg),
    )


def _timing(field: Field, mu: Floats, machine: Machine) -> tuple[Floats, float, float]:
    """How long each beamlet is open, the MU of the beam, and the least that a beamlet gets."""
    leak, through_gap = machine.mlc.leakage, _gap_mm(machine) * _mu_per_mm(machine)
    crossing = (np.ptp(field.x_edges_mm) + 2 * _gap_mm(machine)) * _mu_per_mm(machine)
    open_mu, total = mu, 0.0
    for _ in range(4):  # the leakage and the MU depend on each other, weakly
        open_mu = ((mu - leak * total) / (1 - leak)).clip(0)
        total = float(np.diff(open_mu, prepend=0).clip(0).sum(axis=1).max() + crossing)
    return open_mu, total, leak * total + through_gap


def _mu_per_mm(machine: Machine) -> float:
    return machine.motion.mu_per_min / 60 / (RESERVE * machine.motion.leaf_mm_per_s)


def _gap_mm(machine: Machine) -> float:
    """The narrowest opening, as radiation sees it."""
    return machine.mlc.gap_mm(moving=True) + machine.mlc.dosimetric_gap_mm
