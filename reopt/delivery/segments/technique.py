"""Segments as the optimizer's variables: each is one aperture with its own MU."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import Segments
from reopt.delivery.plan import Plan
from reopt.delivery.segments.fit import fit_apertures
from reopt.delivery.segments.legal import closed_beside_open, legal_segments
from reopt.delivery.technique import Apertures, ApertureTechnique, Exposures, Limits, View
from reopt.dose.beams import Field
from reopt.kernels import on_all_cores

FITTED_SEGMENTS = 5  # column generation adds the last three of any more
RESERVE = 1.05  # over the machine's least area and MU, so that rounding drops no segment


class StepAndShoot(ApertureTechnique):
    @cached_property
    def views(self) -> list[View]:
        return [View(beam, n, n) for n, beam in enumerate(self.setup.beams)]

    def exposures(self, apertures: Sequence[Apertures]) -> Exposures:
        view = np.repeat(np.arange(len(apertures)), [len(each.weights) for each in apertures])
        own = np.arange(len(view))
        return Exposures(np.column_stack([view, own, own, own]), np.tile([1.0, 0.0], (len(own), 1)))

    def limits(self, apertures: Sequence[Apertures]) -> Limits:
        """A closed pair is parked behind a jaw, unless its neighbours keep it from going there."""
        mlc, count = self.setup.machine.mlc, sum(len(each.weights) for each in apertures)
        gap_mm = 0 if mlc.interdigitation else mlc.min_gap_mm + mlc.dosimetric_gap_mm
        most = self.setup.machine.most_beam_mu / self.protocol.delivery.max_segments_per_beam / RESERVE
        return Limits(np.full(count, mlc.min_mu), np.full(count, most), gap_mm, RESERVE * mlc.min_area_cm2)

    def tip_weights(self, weights: Floats) -> Floats:
        return np.maximum(weights, 0.08)

    def start(self, maps: Sequence[Floats]) -> list[Apertures]:
        most = self.protocol.delivery.max_segments_per_beam
        count = min(most, max(FITTED_SEGMENTS, most - 3))
        return on_all_cores(lambda n: fit_apertures(self.beamlets[n], maps[n], count), range(len(maps)))

    def can_start_from(self, plan: Plan) -> bool:
        most = self.protocol.delivery.max_segments_per_beam
        return len(plan.beams) == len(self.fields) and all(
            isinstance(beam, Segments) and len(beam.mu) <= most for beam in plan.beams
        )

    def control_points(self, number: int, mu: Floats, tips_mm: Floats) -> Segments:
        beam, field = self.setup.beams[number], self.fields[number]
        return legal_segments(beam, field, Apertures(mu, tips_mm), self.setup.machine.mlc)

    def with_new_apertures(
        self, apertures: Sequence[Apertures], gradient: Callable[[], tuple[Floats, float]], add: bool
    ) -> Sequence[Apertures]:
        """Closed pairs move to where opening them helps most, unless they share their leaves with others.

        With `add` comes column generation (Romeijn et al. 2005): segments without weight are dropped, and a
        beam with room for one gets the aperture with the lowest reduced cost, if that is negative.
        """
        mlc, (by_fluence, by_weight), changed = self.setup.machine.mlc, gradient(), []
        least, most = max(mlc.min_mu / self.mu_per_unit, 0.01), self.protocol.delivery.max_segments_per_beam
        for field, each, padded in zip(self.fields, apertures, by_fluence.reshape(self.shape), strict=True):
            own = padded[: field.open.shape[0], : field.open.shape[1]].astype(float)
            best_mm = field.x_edges_mm[own.argmin(axis=1), None] + 0.5
            weights, tips_mm = each.weights, each.tips_mm
            if add:
                weights, tips_mm = weights[weights > RESERVE * least], tips_mm[weights > RESERVE * least]
                new_mm, cost = _cheapest_aperture(field, own)
                area_cm2 = np.diff(new_mm).ravel() @ np.diff(field.y_edges_mm) / 100
                if len(weights) < most and cost + by_weight < 0 and area_cm2 > RESERVE * mlc.min_area_cm2:
                    weights, tips_mm = np.r_[weights, RESERVE**2 * least], np.r_[tips_mm, new_mm[None]]
            tips_mm = np.where(np.diff(tips_mm) > 0, tips_mm, best_mm)
            changed.append(Apertures(weights, tips_mm if mlc.layers == 1 else closed_beside_open(tips_mm)))
        return changed if any(len(each.weights) for each in changed) else apertures


def _cheapest_aperture(field: Field, gradient: Floats) -> tuple[Floats, float]:
    """In each row, the run of columns over which the gradient has the lowest sum. With the sum of those."""
    sums = np.pad(gradient.cumsum(axis=1), ((0, 0), (1, 0)))
    runs = sums - np.maximum.accumulate(sums, axis=1)
    ends = runs.argmin(axis=1)
    starts = [row[: end + 1].argmax() for row, end in zip(sums, ends, strict=True)]
    return field.x_edges_mm[np.column_stack([starts, ends])], float(runs.min(axis=1).sum())
