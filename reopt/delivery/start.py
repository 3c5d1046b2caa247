"""Where the leaves start: at a fit to the LP's fluence, which on a day begins from the reference plan's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.apertures import Apertures, fit_apertures
from reopt.delivery.descent import Descent
from reopt.delivery.layout import Layout
from reopt.delivery.plan import Plan
from reopt.delivery.segments import Segments, Sweep
from reopt.delivery.stage import Stage
from reopt.dose.beams import Field, averaging
from reopt.kernels import on_all_cores

FIT_STEPS = 3
FOLLOWED = 0.5  # of the change in the LP's fluence: the rest is its choice among near optima
FIRST_SEGMENTS = 5


@dataclass(frozen=True)
class Reference:
    plan: Plan
    target_mm: Floats
    fluence: Floats  # of its LP, carried to today's beamlets

    def suits(self, stage: Stage, most_segments: int) -> bool:
        """A clinic's plan may have another form than ours."""
        if stage.arcs:
            pairs = zip(self.plan.beams, stage.arcs, strict=True)
            return all(
                isinstance(b, Sweep)
                and len(b.mu) == arc.intervals
                and np.allclose(b.gantry_deg, arc.control_deg, atol=0.06)
                for b, arc in pairs
            )
        return all(isinstance(beam, Segments) and len(beam.mu) <= most_segments for beam in self.plan.beams)


def fitted(stage: Stage, maps: Sequence[Floats], most_segments: int) -> list[Apertures]:
    if stage.arcs:
        return [_swept(stage, n, maps) for n in range(len(stage.arcs))]
    count = min(most_segments, max(FIRST_SEGMENTS, most_segments - 3))
    return on_all_cores(
        lambda each: fit_apertures(each[0], each[1], count), zip(stage.beamlets, maps, strict=True)
    )


def carried(stage: Stage, reference: Reference, target_mm: Floats) -> list[Apertures]:
    """Each opening is moved, stretched and sheared as the target's shadow is."""
    leaves, sides = [], stage.setup.machine.mlc.boundaries_mm
    whole = Field(sides[[0, -1]], sides, np.ones((len(sides) - 1, 1), bool))
    planned = stage.leaves(reference.plan, [whole] * len(stage.fields))
    moments = [
        (points.mean(axis=0), np.cov(points.T) + np.eye(3)) for points in (reference.target_mm, target_mm)
    ]
    for beam, field, each in zip(reference.plan.beams, stage.fields, planned, strict=True):
        angles = beam.gantry_deg if isinstance(beam, Sweep) else np.full(len(beam.mu), beam.beam.gantry_deg)
        axes = beam.beam.axes_at(angles)[:, :2]
        isocentres = beam.beam.isocenter_mm, stage.setup.isocenter_mm
        (u0, v0, wide0, tall0, lean0), (u, v, wide, tall, lean) = (
            _shadow(axes, centre - isocentre, spread)
            for (centre, spread), isocentre in zip(moments, isocentres, strict=True)
        )
        rows_mm = (field.y_edges_mm[1:] + field.y_edges_mm[:-1]) / 2
        source_mm = v0 + (rows_mm - v) * tall0 / tall
        tips = _between_rows(
            each.tips_mm, np.interp(source_mm, (sides[1:] + sides[:-1]) / 2, np.arange(len(sides) - 1))
        )
        across = (tips - (u0 + lean0 * (source_mm - v0))[..., None]) * (wide / wide0)[..., None]
        leaves.append(
            Apertures(
                each.weights,
                (across + (u + lean * (rows_mm - v))[..., None]).clip(*field.x_edges_mm[[0, -1]]),
            )
        )
    return leaves


def drawn_to(
    stage: Stage, leaves: Sequence[Apertures], maps: Sequence[Floats], steps: int, added: bool = False
) -> list[Apertures]:
    """Some steps of a least-squares fit to the LP's fluence. The views of a sector share its map.

    With `added`, the maps are a change to the fluence that the leaves give already.
    """
    layout, fine = Layout(stage, leaves), stage.matrix.fields
    sectors = stage.setup.beams
    owner = [
        min(
            stage.setup.parts[n],
            key=lambda k: abs((sectors[k].gantry_deg - view.gantry_deg + 180) % 360 - 180),
        )
        for n, _, view in stage.views
    ]
    member = (np.arange(len(sectors))[:, None] == owner).astype(np.float32)
    wanted = np.zeros((len(sectors), *stage.shape[1:]), np.float32)
    for k, (field, values) in enumerate(zip(stage.beamlets, maps, strict=True)):
        own = fine[owner.index(k)]
        rows = np.count_nonzero(np.diff(own.y_edges_mm))
        wanted[k, :rows] = (
            averaging(field.y_edges_mm, own.y_edges_mm[: rows + 1])
            @ values
            @ averaging(field.x_edges_mm, own.x_edges_mm).T
        )
    if added:
        wanted = FOLLOWED * wanted + (member @ layout.fluence(layout.start).reshape(len(owner), -1)).reshape(
            wanted.shape
        )
    columns = np.arange(stage.shape[2])
    blur = np.exp(-(((columns[:, None] - columns) / 5) ** 2) / 2).astype(np.float32) / np.float32(600)

    def misfit(fluence: Floats, _: float) -> tuple[float, Floats, float]:
        error = member @ fluence.reshape(len(owner), -1) - wanted.reshape(len(sectors), -1)
        seen = (error.reshape(-1, len(columns)) @ blur).reshape(error.shape)
        return float(np.vdot(error, seen)), (2 * member.T @ seen).ravel(), 0.0

    descent = Descent(
        lambda parameters: layout.cost(parameters, misfit), layout.start, layout.low, layout.high
    )
    descent.take(steps)
    return layout.leaves(descent.place)


def _shadow(axes: Floats, centre_mm: Floats, spread_mm2: Floats) -> Floats:
    """For each view, as columns: the shadow's middle along X and Y, its width and height, and its lean."""
    (xx, xy), (_, yy) = (axes @ spread_mm2 @ axes.transpose(0, 2, 1)).transpose(1, 2, 0)
    return np.array([*(axes @ centre_mm).T, np.sqrt(xx - xy**2 / yy), np.sqrt(yy), xy / yy])[..., None]


def _between_rows(tips_mm: Floats, places: Floats) -> Floats:
    """A shut pair takes the middle of its open neighbour, so that the opening narrows towards it."""
    below = np.minimum(places.astype(int), tips_mm.shape[1] - 2)
    low, high = (np.take_along_axis(tips_mm, (below + up)[..., None], axis=1) for up in (0, 1))
    low, high = (
        np.where(np.diff(own) > 0, own, other.mean(axis=2, keepdims=True))
        for own, other in ((low, high), (high, low))
    )
    return low + (places - below)[..., None] * (high - low)


def _swept(stage: Stage, number: int, maps: Sequence[Floats]) -> Apertures:
    """The leaves sweep to and fro, once over each sector's map (Craft et al. 2012)."""
    arc, field, part = stage.arcs[number], stage.fields[number], stage.setup.parts[number]
    place = np.linspace(0, len(part), arc.intervals + 1)
    sector = np.minimum(place.astype(int), len(part) - 1)
    tips, totals = np.zeros((len(place), len(field.open), 2)), []
    for k, index in enumerate(part):
        own = stage.beamlets[index]
        fluence = averaging(own.y_edges_mm, field.y_edges_mm) @ maps[index]
        steps = np.diff(fluence, prepend=0, append=0)
        rises, falls = steps.clip(0).cumsum(axis=1), (-steps).clip(0).cumsum(axis=1)
        totals.append(total := max(float(np.quantile(rises[:, -1], 0.8)), 1e-3))
        share = (place[sector == k] - k if k % 2 else 1 - (place[sector == k] - k)).clip(0.1, 0.9)
        for row, (up, down) in enumerate(zip(rises, falls, strict=True)):
            if up[-1] > 0.05 * total:
                when = share * up[-1]
                left, right = own.x_edges_mm[up.searchsorted(when)], own.x_edges_mm[down.searchsorted(when)]
                tips[sector == k, row] = np.column_stack(
                    [left, left + (right - left) * min(up[-1] / total, 1)]
                )
            else:
                tips[sector == k, row] = own.x_edges_mm.mean()
    return Apertures(np.array(totals)[sector[:-1]] * len(part) / arc.intervals, tips)
