"""The couch's rotation for a day: the one that turns the bones back to how they lay at planning."""

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.checks.couch_shift import rotation_findings
from reopt.dose.beams import ON_THE_COUCH
from reopt.findings import Finding
from reopt.machine.couch import as_angles


def couch_rotation(case: Case, rigid: Floats) -> tuple[Point | None, list[Finding]]:
    """As far as the couch goes, and None if it has no rotations. `rigid` leads from today to planning."""
    limits_deg = case.machine.couch.limits_deg
    if not limits_deg.any():
        return None, []
    axes = np.array(ON_THE_COUCH[case.anatomy.image.position])
    wanted_deg = as_angles(axes.T @ rigid[:3, :3] @ axes).round(1)
    rotation_deg = wanted_deg.clip(-limits_deg, limits_deg)
    if _collides(case, rotation_deg[2]):
        rotation_deg[2] = 0
    return as_point(rotation_deg + 0.0), rotation_findings(wanted_deg - rotation_deg)


def _collides(case: Case, yaw_deg: float) -> bool:
    return any(
        collision.occurs(gantry_deg, each.beam.couch_deg + yaw_deg)
        for collision in case.machine.collisions
        for each in case.reference_plan.beams
        for gantry_deg in (each.beam.gantry_deg, *each.gantry_deg)
    )
