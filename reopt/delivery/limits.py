"""Finding where a beam breaks the machine's limits."""

import numpy as np

from reopt.delivery.beams import PlanBeam
from reopt.machine.machine import Machine

ROUNDING = 1e-3  # a file holds few digits
_BETWEEN_STEPS = "a position or MU between the machine's steps"


def violations(beam: PlanBeam, machine: Machine) -> list[str]:
    mlc, name, moving = machine.mlc, str(beam.beam), beam.is_dynamic
    if not len(beam.mu):
        return []
    if beam.leaves_mm.shape[1] != mlc.pairs:
        return [f"{name}: {beam.leaves_mm.shape[1]} leaf pairs, not those of {machine.name}"]
    left, right = beam.leaves_mm.transpose(2, 0, 1)
    steps = np.r_[beam.leaves_mm.ravel() / mlc.position_step_mm, beam.mu / mlc.mu_step]
    # A pair needs the moving gap only where it moves, on its way there and on from there.
    moves = np.pad(np.diff(beam.leaves_mm, axis=0).any(axis=2), ((1, 1), (0, 0)))
    gap_mm = np.where(moves[1:] | moves[:-1], mlc.gap_mm(moving), mlc.min_gap_mm)
    crossed_mm = np.maximum(left[:, 1:] - right[:, :-1], left[:, :-1] - right[:, 1:])
    angles = set(beam.gantry_deg.tolist())
    among = (0, 1) if mlc.span_holds_throughout(moving) else 1
    jaws_out_mm, largest_mm = beam.jaws_mm * [-1, 1, -1, 1], np.abs(mlc.largest_field_mm)
    x_past_mm, y_past_mm = mlc.jaw_overtravel_mm
    kept = {
        f"opposed leaves closer than {mlc.gap_mm(moving):g} mm": right - left >= gap_mm - ROUNDING,
        f"a bank spread over more than {mlc.max_span_mm:g} mm": np.ptp(beam.leaves_mm, axis=among)
        <= mlc.max_span_mm + ROUNDING,
        "a leaf beyond its travel": np.abs(beam.leaves_mm) <= mlc.travel_mm + ROUNDING,
        "a jaw beyond the largest field": jaws_out_mm <= largest_mm + ROUNDING,
        f"an X jaw more than {x_past_mm:g} mm past the axis": -jaws_out_mm[:, :2] <= x_past_mm + ROUNDING,
        f"a Y jaw more than {y_past_mm:g} mm past the axis": -jaws_out_mm[:, 2:] <= y_past_mm + ROUNDING,
        f"a leaf more than {mlc.past_axis_mm:g} mm past the axis": np.maximum(left, -right)
        <= mlc.past_axis_mm + ROUNDING,
        "leaves that interdigitate": mlc.interdigitation or crossed_mm <= ROUNDING - mlc.min_gap_mm,
        "X jaws, which the machine lacks": mlc.x_jaws or jaws_out_mm[:, :2] >= largest_mm[0] - ROUNDING,
        "Y jaws, which the machine lacks": mlc.y_jaws or jaws_out_mm[:, 2:] >= largest_mm[2] - ROUNDING,
        f"more than {machine.most_beam_mu:g} MU": beam.mu.sum() <= machine.most_beam_mu + ROUNDING,
        "crossed jaws": np.diff(beam.jaws_mm.reshape(-1, 2)) > 0,
        "angles that collide, or that the couch cannot take": [
            not c.occurs(angle, beam.beam.support_deg) for c in machine.collisions for angle in angles
        ],
        "a rotation beyond the couch's": machine.couch.allows(beam.beam.couch_rotation_deg),
        _BETWEEN_STEPS: np.abs(steps - np.rint(steps)) < 1e-3,
    }
    kept |= beam.own_limits(machine)
    return [f"{name}: {breach}" for breach, holds in kept.items() if not np.all(holds)]


def real_violations(beam: PlanBeam, machine: Machine) -> list[str]:
    """Of a clinic's plan, which its own system rounds and samples as it likes."""
    return [
        each
        for each in violations(beam, machine)
        if _BETWEEN_STEPS not in each and "control points" not in each
    ]
