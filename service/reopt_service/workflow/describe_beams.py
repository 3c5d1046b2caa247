"""A plan's beams, as callers get them. Fluence is in MU, or else in the weights of an imported matrix.

Two layers of leaves are given as the opening that they leave together.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam, Segments
from reopt.dose.beams import Field, as_maps, averaging
from reopt.dose.setup import Setup
from reopt.optimization import Outcome
from reopt_service.contract import results


def beams(outcome: Outcome) -> list[results.Beam]:
    setup, fields, described = outcome.setup, outcome.optimum.problem.matrix.fields, []
    optimal = as_maps(fields, outcome.optimum.solution.fluence * outcome.mu_per_unit)
    parts = [setup.parts[place] for place in outcome.delivered.plan.places]
    for beam, part in zip(outcome.delivered.plan.beams, parts, strict=True):
        by_view = beam.at_views([setup.beams[n] for n in part])
        maps = [
            ((fields[n], optimal[n]), view.fluence(setup.machine.mlc))
            for n, view in zip(part, by_view, strict=True)
        ]
        sectors = [
            results.Sector(gantry_deg=view.beam.gantry_deg, fluence=_fluence([each], setup))
            for view, each in zip(by_view, maps, strict=True)
            if len(part) > 1
        ]
        described.append(
            results.Beam(
                gantry_deg=beam.beam.gantry_deg,
                collimator_deg=beam.beam.collimator_deg,
                couch_deg=beam.beam.support_deg,
                leaf_boundaries_mm=listed(setup.machine.mlc.boundaries_mm),
                technique=beam.technique,
                segments=_segments(beam, setup) if isinstance(beam, Segments) else [],
                control_points=_control_points(beam, setup) if isinstance(beam, DynamicBeam) else [],
                fluence=_fluence(maps, setup),
                sectors=sectors,
            )
        )
    return described


def _segments(beam: Segments, setup: Setup) -> list[results.Segment]:
    return [
        results.Segment(
            monitor_units=mu if setup.is_calibrated else None,
            weight=mu * setup.matrix.scale,
            jaws_mm=listed(jaws),
            x1_leaves_mm=listed(leaves[:, 0]),
            x2_leaves_mm=listed(leaves[:, 1]),
        )
        for mu, leaves, jaws in zip(
            listed(beam.mu), setup.machine.mlc.rows_of(beam.leaves_mm), beam.jaws_mm, strict=True
        )
    ]


def _control_points(beam: DynamicBeam, setup: Setup) -> list[results.ControlPoint]:
    angles, given = listed(beam.gantry_deg % 360), listed(np.r_[0, beam.mu.cumsum()])
    return [
        results.ControlPoint(
            gantry_deg=angle,
            cumulative_mu=mu,
            jaws_mm=listed(jaws),
            x1_leaves_mm=listed(leaves[:, 0]),
            x2_leaves_mm=listed(leaves[:, 1]),
        )
        for angle, mu, leaves, jaws in zip(
            angles, given, setup.machine.mlc.rows_of(beam.leaves_mm), beam.jaws_mm, strict=True
        )
    ]


def _fluence(
    maps: Sequence[tuple[tuple[Field, Floats], tuple[Field, Floats]]], setup: Setup
) -> results.Fluence:
    """The sums of the optimal and of the delivered maps, on the beamlets of the optimal ones."""
    x, y = (
        np.unique(np.concatenate([getattr(pair[0][0], edges) for pair in maps]))
        for edges in ("x_edges_mm", "y_edges_mm")
    )
    optimal, delivered = (
        sum(averaging(field.y_edges_mm, y) @ mu @ averaging(field.x_edges_mm, x).T for field, mu in kind)
        for kind in zip(*maps, strict=True)
    )
    return results.Fluence(
        x_edges_mm=listed(x),
        y_edges_mm=listed(y),
        optimal_mu=[setup.matrix.scale * mu for mu in listed(optimal)],
        delivered_mu=[setup.matrix.scale * mu for mu in listed(delivered)],
    )


def listed(values: ArrayLike) -> list[float]:
    return np.asarray(values, float).round(3).ravel().tolist()
