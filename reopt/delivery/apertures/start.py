"""Where the aperture optimizer starts: at a fit to the LP's fluence, or on a day at the reference plan."""

from dataclasses import replace

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.apertures.lagrangian import Lagrangian
from reopt.delivery.apertures.optimizer import optimize_apertures
from reopt.delivery.plan import Delivered, Plan
from reopt.delivery.sequencing import Calculate, Estimate, Previous, Sequenced
from reopt.delivery.technique import Apertures, ApertureTechnique
from reopt.dose.beams import Field, as_maps
from reopt.dose.projection import moments_of, projection
from reopt.fluence.closest import Closest
from reopt.fluence.models.task import Task


def optimized(
    technique: ApertureTechnique,
    task: Task,
    optimum: Closest,
    calculate: Calculate,
    previous: Previous | None,
) -> Sequenced:
    optimum = replace(optimum, scorecard=task.scorecard(optimum))
    if previous and technique.can_start_from(previous.plan):
        plan = technique.plan(morphed(technique, previous.plan, previous.target_mm, task.patient.target_mm))
        # These leaves will end nearer to the LP's dose than to the one that they give now.
        dose, per_gy = optimum.solution.dose.astype(np.float32, copy=False), 100 / task.protocol.dose_gy
        as_in_the_lp = Delivered(
            plan, dose / np.float32(per_gy), task.scorecard(optimum), previous.correction
        )
        settings, start = technique.from_reference, Estimate(as_in_the_lp, dose, per_gy, is_exact=False)
    else:
        maps = as_maps(technique.beamlets, optimum.solution.fluence)
        settings = replace(technique.from_scratch, between_voxels=not previous)
        start = calculate(technique.plan(technique.start(maps)))
    lagrangian = Lagrangian(task.formulation.objective, optimum, technique, settings)
    found = optimize_apertures(lagrangian, start, calculate, settings, task.solver.checkpoint)
    note = f"The leaves had not converged after {found.iterations} iterations. This is the closest plan."
    return Sequenced(optimum, found.delivered, (note,) * (found.status != "converged"))


def morphed(
    technique: ApertureTechnique, plan: Plan, planned_mm: Floats, target_mm: Floats
) -> list[Apertures]:
    """Each aperture is moved, stretched and sheared as the target's projection is (Ahunbay et al. 2008)."""
    apertures, sides = [], technique.setup.machine.mlc.boundaries_mm
    whole = Field(sides[[0, -1]], sides, np.ones((len(sides) - 1, 1), bool))
    planned = technique.apertures(plan, [whole] * len(technique.fields))
    moments = [moments_of(points) for points in (planned_mm, target_mm)]
    for beam, field, each in zip(plan.beams, technique.fields, planned, strict=True):
        axes = beam.beam.axes_at(beam.gantry_deg)[:, :2]
        isocentres = beam.beam.isocenter_mm, technique.setup.isocenter_mm
        (u0, v0, width0, height0, shear0), (u, v, width, height, shear) = (
            projection(axes, centre - isocentre, spread)
            for (centre, spread), isocentre in zip(moments, isocentres, strict=True)
        )
        rows_mm = (field.y_edges_mm[1:] + field.y_edges_mm[:-1]) / 2
        source_mm = v0 + (rows_mm - v) * height0 / height
        places = np.interp(source_mm, (sides[1:] + sides[:-1]) / 2, np.arange(len(sides) - 1))
        across = _between_rows(each.tips_mm, places) - (u0 + shear0 * (source_mm - v0))[..., None]
        tips_mm = across * (width / width0)[..., None] + (u + shear * (rows_mm - v))[..., None]
        apertures.append(Apertures(each.weights, tips_mm.clip(*field.x_edges_mm[[0, -1]])))
    return apertures


def _between_rows(tips_mm: Floats, places: Floats) -> Floats:
    """A closed pair takes the middle of its open neighbour, so that the opening narrows towards it."""
    below = np.minimum(places.astype(int), tips_mm.shape[1] - 2)
    low, high = (np.take_along_axis(tips_mm, (below + up)[..., None], axis=1) for up in (0, 1))
    low, high = (
        np.where(np.diff(own) > 0, own, other.mean(axis=2, keepdims=True))
        for own, other in ((low, high), (high, low))
    )
    return low + (places - below)[..., None] * (high - low)
