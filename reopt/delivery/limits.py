"""The collimator's limits: making apertures obey them, and finding where segments do not."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.apertures import Apertures
from reopt.delivery.plan import Segments
from reopt.dose.beams import Beam, Field
from reopt.dose.machine import Collimator, Machine

PARKED_MM = 3.0  # behind a jaw
_ROUNDING = 1e-6


def legalize(beam: Beam, field: Field, apertures: Apertures, mlc: Collimator) -> Segments:
    """Weights are MU. The jaws frame the field; what cannot be made legal is left out."""
    step = mlc.position_step_mm
    jaws = np.r_[field.x_edges_mm[[0, -1]], field.y_edges_mm[[0, -1]]]
    jaws = np.r_[step * np.rint(jaws[:2] / step), jaws[2:]]
    first_pair = int(mlc.boundaries_mm.searchsorted(field.y_edges_mm[0] - _ROUNDING))
    least_mu = mlc.mu_step * max(1, np.ceil(mlc.min_mu / mlc.mu_step - _ROUNDING))
    mu, leaves = [], []
    for weight, tips in zip(apertures.weights, apertures.tips_mm, strict=True):
        tips = _widened(tips.clip(*jaws[:2]), np.diff(field.y_edges_mm), jaws, mlc)
        if weight >= least_mu / 2 and (banks := _banks(tips, first_pair, jaws, mlc)) is not None:
            mu.append(max(mlc.mu_step * round(weight / mlc.mu_step), least_mu))
            leaves.append(banks)
    shape = len(mu), len(mlc.boundaries_mm) - 1, 2
    made = Segments(
        beam, np.round(mu, 6), np.reshape(leaves, shape).round(6), np.tile(jaws.round(6), (len(mu), 1))
    )
    large = made.areas_cm2(mlc) >= mlc.min_area_cm2
    return Segments(beam, made.mu[large], made.leaves_mm[large], made.jaws_mm[large])


def as_apertures(segments: Segments, field: Field, mlc: Collimator) -> Apertures:
    first_pair = int(mlc.boundaries_mm.searchsorted(field.y_edges_mm[0] - _ROUNDING))
    tips = segments.leaves_mm[:, first_pair : first_pair + len(field.open)].clip(*field.x_edges_mm[[0, -1]])
    closed = np.diff(tips) <= mlc.min_gap_mm + mlc.position_step_mm / 2
    return Apertures(segments.mu, np.where(closed, tips[..., :1], tips))


def violations(segments: Segments, machine: Machine) -> list[str]:
    mlc, beam = machine.mlc, segments.beam
    if not len(segments.mu):
        return []
    if segments.leaves_mm.shape[1] != len(mlc.boundaries_mm) - 1:
        return [f"{beam}: {segments.leaves_mm.shape[1]} leaf pairs, not those of {machine.name}"]
    steps = np.r_[segments.leaves_mm.ravel() / mlc.position_step_mm, segments.mu / mlc.mu_step]
    gaps_mm, spans_mm = np.diff(segments.leaves_mm), np.ptp(segments.leaves_mm, axis=1)
    furthest_mm = max(np.abs(segments.leaves_mm).max(), np.abs(segments.jaws_mm).max())
    kept = {
        f"opposed leaves closer than {mlc.min_gap_mm:g} mm": gaps_mm >= mlc.min_gap_mm - _ROUNDING,
        f"a bank spread over more than {mlc.max_span_mm:g} mm": spans_mm <= mlc.max_span_mm + _ROUNDING,
        f"a segment under {mlc.min_mu:g} MU": segments.mu >= mlc.min_mu - _ROUNDING,
        f"a segment under {mlc.min_area_cm2:g} cm2": segments.areas_cm2(mlc) >= mlc.min_area_cm2 - _ROUNDING,
        "a position or MU between the machine's steps": np.abs(steps - np.rint(steps)) < 1e-3,
        "crossed jaws": np.diff(segments.jaws_mm.reshape(-1, 2)) > 0,
        "a leaf or jaw beyond its travel": furthest_mm <= mlc.boundaries_mm[-1] + _ROUNDING,
        "angles that collide": [not c.occurs(beam.gantry_deg, beam.couch_deg) for c in machine.collisions],
    }
    return [f"{beam}: {breach}" for breach, holds in kept.items() if not np.all(holds)]


def _widened(tips_mm: Floats, heights_mm: Floats, jaws_mm: Floats, mlc: Collimator) -> Floats:
    """Draw back the open leaves of an aperture that is a little too small."""
    widths = np.diff(tips_mm).ravel()
    is_open = widths > mlc.min_gap_mm + mlc.position_step_mm
    missing_mm2 = 100 * mlc.min_area_cm2 - (widths - mlc.position_step_mm)[is_open] @ heights_mm[is_open]
    if not is_open.any() or not 0 < missing_mm2 < 60 * mlc.min_area_cm2:
        return tips_mm
    extra = is_open[:, None] * [-0.5, 0.5] * missing_mm2 / heights_mm[is_open].sum()
    return (tips_mm + extra).clip(*jaws_mm[:2])


def _banks(tips_mm: Floats, first_pair: int, jaws_mm: Floats, mlc: Collimator) -> Floats | None:
    """Every pair of the collimator, worked out in whole steps. Closed pairs meet behind a jaw if they can."""
    step = mlc.position_step_mm
    gap, span = np.ceil(mlc.min_gap_mm / step - _ROUNDING), np.floor(mlc.max_span_mm / step + _ROUNDING)
    left, right = np.rint(tips_mm / step).T
    if (is_open := right - left > gap).any():
        left = np.maximum(left, left[is_open].max() - span)
        right = np.minimum(right, min(right[is_open].min() + span, left[is_open].min() + 2 * span))
        is_open &= right - left > gap
    if not is_open.any():
        return None
    travel = np.floor(mlc.boundaries_mm[-1] / step)
    lowest = max(left[is_open].max() - span, right[is_open].max() - span - gap, -travel)
    highest = min(left[is_open].min() + span, right[is_open].min() + span - gap, travel - gap)
    before, behind = np.rint((jaws_mm[0] - PARKED_MM) / step) - gap, np.rint((jaws_mm[1] + PARKED_MM) / step)
    park = behind if before < lowest and behind <= highest else np.clip(before, lowest, highest)
    banks = np.tile([park, park + gap], (len(mlc.boundaries_mm) - 1, 1))
    banks[first_pair + np.flatnonzero(is_open)] = np.column_stack([left, right])[is_open]
    return step * banks
