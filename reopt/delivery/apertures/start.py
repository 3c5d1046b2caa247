"""A day's first apertures: the reference plan's, morphed with the target (Ahunbay et al. 2008)."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.plan import Plan
from reopt.delivery.technique import Apertures, Technique
from reopt.dose.beams import Field


def morphed(technique: Technique, plan: Plan, planned_mm: Floats, target_mm: Floats) -> list[Apertures]:
    """Each aperture is moved, stretched and sheared as the target is in the beam's eye view."""
    apertures, sides = [], technique.setup.machine.mlc.boundaries_mm
    whole = Field(sides[[0, -1]], sides, np.ones((len(sides) - 1, 1), bool))
    planned = technique.apertures(plan, [whole] * len(technique.fields))
    moments = [(points.mean(axis=0), np.cov(points.T) + np.eye(3)) for points in (planned_mm, target_mm)]
    for beam, field, each in zip(plan.beams, technique.fields, planned, strict=True):
        axes = beam.beam.axes_at(beam.gantry_deg)[:, :2]
        isocentres = beam.beam.isocenter_mm, technique.setup.isocenter_mm
        (u0, v0, width0, height0, shear0), (u, v, width, height, shear) = (
            _projection(axes, centre - isocentre, spread)
            for (centre, spread), isocentre in zip(moments, isocentres, strict=True)
        )
        rows_mm = (field.y_edges_mm[1:] + field.y_edges_mm[:-1]) / 2
        source_mm = v0 + (rows_mm - v) * height0 / height
        places = np.interp(source_mm, (sides[1:] + sides[:-1]) / 2, np.arange(len(sides) - 1))
        across = _between_rows(each.tips_mm, places) - (u0 + shear0 * (source_mm - v0))[..., None]
        tips_mm = across * (width / width0)[..., None] + (u + shear * (rows_mm - v))[..., None]
        apertures.append(Apertures(each.weights, tips_mm.clip(*field.x_edges_mm[[0, -1]])))
    return apertures


def _projection(axes: Floats, centre_mm: Floats, spread_mm2: Floats) -> Floats:
    """For each view, as columns: the target's middle along X and Y, its width and height, and its shear."""
    (xx, xy), (_, yy) = (axes @ spread_mm2 @ axes.transpose(0, 2, 1)).transpose(1, 2, 0)
    return np.array([*(axes @ centre_mm).T, np.sqrt(xx - xy**2 / yy), np.sqrt(yy), xy / yy])[..., None]


def _between_rows(tips_mm: Floats, places: Floats) -> Floats:
    """A closed pair takes the middle of its open neighbour, so that the opening narrows towards it."""
    below = np.minimum(places.astype(int), tips_mm.shape[1] - 2)
    low, high = (np.take_along_axis(tips_mm, (below + up)[..., None], axis=1) for up in (0, 1))
    low, high = (
        np.where(np.diff(own) > 0, own, other.mean(axis=2, keepdims=True))
        for own, other in ((low, high), (high, low))
    )
    return low + (places - below)[..., None] * (high - low)
