"""A plan on a water phantom, for measuring it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.anatomy.structure import Structure, trace
from reopt.arrays import Floats
from reopt.delivery.plan import Plan
from reopt.dose.beams import PENUMBRA_MM, as_vector
from reopt.dose.factored import FactoredMatrix
from reopt.dose.medium import Medium, make_medium
from reopt.errors import InputError
from reopt.machine.machine import Machine

DIAMETER_MM, DIAMETERS_MM = 250.0, (100, 400)
LEAST_LENGTH_MM, BEYOND_FIELD_MM = 200.0, 40.0
VOXEL_MM, STEP_DEG, VIEWS_AT_ONCE = 2.5, 2.0, 12


@dataclass(frozen=True)
class Phantom:
    """A cylinder along the couch, with its centre at the isocentre, which is (0, 0, 0)."""

    image: Image
    body: Structure
    medium: Medium
    plan: Plan  # as it is given there: with the couch at 0, and otherwise unchanged
    dose_gy: Floats  # of one fraction, as (z, y, x)


def on_phantom(
    plan: Plan,
    machine: Machine,
    diameter_mm: float = DIAMETER_MM,
    checkpoint: Callable[[], None] = lambda: None,
) -> Phantom:
    if not DIAMETERS_MM[0] <= diameter_mm <= DIAMETERS_MM[1]:
        raise InputError("A phantom is {} to {} mm across, not {:g}.".format(*DIAMETERS_MM, diameter_mm))
    plan = Plan(
        tuple(
            replace(each, beam=replace(each.beam, couch_deg=0.0, position="HFS"))
            for each in plan.at((0.0, 0.0, 0.0)).beams
        )
    )
    views = [each for beam in plan.beams for each in beam.at_views(beam.own_views(STEP_DEG)) if len(each.mu)]
    reach_mm = 0.0
    for view in views:
        x, y = view.openings_mm(machine.mlc)
        is_open = (np.diff(x) > machine.mlc.gap_mm(True) + machine.mlc.dosimetric_gap_mm + 1) & (
            np.diff(y) > 0
        )
        reach_mm = np.hypot(np.abs(x).max(axis=2), np.abs(y).max(axis=2)).max(
            where=is_open[..., 0], initial=reach_mm
        )

    image, body = _cylinder(
        diameter_mm, max(LEAST_LENGTH_MM, 20 * np.ceil((reach_mm + BEYOND_FIELD_MM) / 10))
    )
    medium = make_medium(image, body, machine, VOXEL_MM)
    dose_gy = np.zeros(medium.grid.size, np.float32)
    for first in range(0, len(views), VIEWS_AT_ONCE):  # all views of an arc would take gigabytes
        checkpoint()
        some = views[first : first + VIEWS_AT_ONCE]
        fields, maps = zip(*(each.fluence(machine.mlc) for each in some), strict=True)
        matrix = FactoredMatrix.build(
            [each.beam for each in some], machine.beam, medium, np.zeros((1, 3)), reach_mm + PENUMBRA_MM
        )
        dose_gy += matrix.opened(fields).dose(as_vector(fields, maps))
    return Phantom(image, body, medium, plan, dose_gy.reshape(medium.grid.shape))


def _cylinder(diameter_mm: float, length_mm: float) -> tuple[Image, Structure]:
    half_mm = np.array([diameter_mm / 2 + 10, diameter_mm / 2 + 10, length_mm / 2])
    grid = Grid.covering(-half_mm, half_mm, (2, 2, 5))
    x, y, z = grid.axes_mm
    outside_mm = np.hypot(x, y[:, None]) - diameter_mm / 2 + 0 * z[:, None, None]
    hu = np.rint(AIR_HU * np.clip(0.5 + outside_mm / 2, 0, 1)).astype(np.int16)
    return Image(hu, grid, z), trace(outside_mm, x, y, z)
