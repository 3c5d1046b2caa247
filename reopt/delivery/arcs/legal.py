"""From apertures to an arc that the machine can give."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam
from reopt.delivery.leaves import frame_of, jaws_at, retracted
from reopt.dose.arcs import Arc
from reopt.dose.beams import Field
from reopt.machine.machine import Machine


def legal_arc(arc: Arc, field: Field, mu: Floats, tips_mm: Floats, machine: Machine) -> DynamicBeam:
    mlc, (frame, first_pair), angles = machine.mlc, frame_of(field, machine.mlc), arc.control_deg.round(1)
    degrees = np.abs(np.diff(angles))
    least, most = mu_range(arc, machine) / mlc.mu_step
    steps = np.rint(mu / mlc.mu_step).clip(np.ceil(1.001 * least), np.floor(0.999 * most))
    leaves_mm = retracted(tips_mm.clip(*frame[:2]), first_pair, mlc, degrees.min() * max_mm_per_deg(machine))
    return DynamicBeam(
        arc.beam,
        (mlc.mu_step * steps).round(6),
        leaves_mm.round(6),
        jaws_at(frame, len(tips_mm), mlc),
        angles,
    )


def mu_range(arc: Arc, machine: Machine) -> Floats:
    """The least and the most in each interval. Together they stay within what one beam may have."""
    motion, lit_deg = machine.motion, np.abs(np.diff(arc.control_deg.round(1))) * arc.lit
    most = min(motion.most_mu_per_deg, machine.most_beam_mu / lit_deg.sum())
    return np.outer([motion.mu_per_deg[0], most], lit_deg)


def max_mm_per_deg(machine: Machine) -> float:
    """Our own arcs never slow the gantry by more than a fifth for a leaf's sake."""
    slowest, fastest = machine.motion.gantry_deg_per_s
    return 0.999 * machine.motion.leaf_mm_per_s / max(0.8 * fastest, slowest)
