"""From apertures to segments that the machine can give."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import Segments
from reopt.delivery.leaves import (
    PARKED_IN_VIEW_MM,
    PARKED_MM,
    ROUNDING,
    frame_of,
    jaws_at,
    parked_by_layer,
    retracted,
)
from reopt.delivery.technique import Apertures
from reopt.dose.beams import Beam, Field
from reopt.machine.collimator import Collimator


def legal_segments(beam: Beam, field: Field, apertures: Apertures, mlc: Collimator) -> Segments:
    """Weights are MU. The jaws frame the field; what cannot be made legal is left out."""
    frame, first_pair = frame_of(field, mlc)
    least_mu = mlc.mu_step * max(1, np.ceil(mlc.min_mu / mlc.mu_step - ROUNDING))
    tips = _widened(apertures.tips_mm.clip(*frame[:2]), np.diff(field.y_edges_mm), frame, mlc)
    if mlc.layers == 2:
        leaves = _parked(mlc.pairs_of(closed_beside_open(tips)), first_pair, frame, mlc)
    elif mlc.interdigitation:
        leaves = _parked(tips, first_pair, frame, mlc)
    else:
        leaves = np.reshape(
            [retracted(each[None], first_pair, mlc) for each in tips],
            (len(tips), mlc.pairs, 2),
        )
    mu = np.maximum(mlc.mu_step * np.rint(apertures.weights / mlc.mu_step), least_mu)
    made = Segments(beam, mu.round(6), leaves.round(6), jaws_at(frame, len(mu), mlc))
    is_open = (np.diff(made.leaves_mm) > mlc.min_gap_mm + mlc.position_step_mm).any(axis=(1, 2))
    kept = is_open & (apertures.weights >= least_mu / 2) & (made.areas_cm2(mlc) >= mlc.min_area_cm2)
    return Segments(beam, made.mu[kept], made.leaves_mm[kept], made.jaws_mm[kept])


def closed_beside_open(tips_mm: Floats) -> Floats:
    """Each closed row meets in the middle of the nearest open one, where it holds no shared leaf back."""
    rows, is_open = np.arange(tips_mm.shape[1]), np.diff(tips_mm) > ROUNDING
    nearest = np.where(is_open.transpose(0, 2, 1), np.abs(rows[:, None] - rows), len(rows)).argmin(axis=2)
    return np.where(is_open, tips_mm, np.take_along_axis(tips_mm.mean(axis=2), nearest, axis=1)[..., None])


def _widened(tips_mm: Floats, heights_mm: Floats, jaws_mm: Floats, mlc: Collimator) -> Floats:
    """Draw back the open leaves of each aperture that is a little too small."""
    widths = np.diff(tips_mm)[..., 0]
    is_open = widths > mlc.min_gap_mm + mlc.position_step_mm
    missing_mm2 = 100 * mlc.min_area_cm2 - ((widths - mlc.position_step_mm) * is_open) @ heights_mm
    extra_mm = missing_mm2.clip(0) * (missing_mm2 < 60 * mlc.min_area_cm2) / (is_open @ heights_mm).clip(1)
    return (tips_mm + (is_open * extra_mm[:, None])[..., None] * [-0.5, 0.5]).clip(*jaws_mm[:2])


def _parked(tips_mm: Floats, first_pair: int, frame_mm: Floats, mlc: Collimator) -> Floats:
    """Every pair of the collimator, worked out in whole steps. Closed pairs meet behind a jaw if they can."""
    step = mlc.position_step_mm
    gap = np.ceil(mlc.min_gap_mm / step - ROUNDING)
    span, past, travel = np.floor(
        np.array([mlc.max_span_mm, mlc.past_axis_mm, mlc.travel_mm]) / step + ROUNDING
    )
    left, right = np.rint(tips_mm / step).transpose(2, 0, 1)
    is_open = right - left > gap

    def least(tips: Floats) -> Floats:
        return tips.min(axis=1, keepdims=True, where=is_open, initial=4 * travel)

    left, right = np.minimum(left, past), np.maximum(right, -past)
    left = np.maximum(left, -least(-left) - span)
    right = np.minimum(right, np.minimum(least(right) + span, least(left) + 2 * span))
    is_open &= right - left > gap
    lowest = np.maximum(np.maximum(-least(-left), -least(-right) - gap) - span, max(-travel, -past - gap))
    highest = np.minimum(np.minimum(least(left), least(right) - gap) + span, min(travel - gap, past))
    away_mm = PARKED_MM if mlc.x_jaws else PARKED_IN_VIEW_MM
    x1, x2 = jaws_at(frame_mm, 1, mlc)[0, :2] if mlc.x_jaws else frame_mm[:2]
    before, behind = np.rint((x1 - away_mm) / step) - gap, np.rint((x2 + away_mm) / step)
    park = np.where((before < lowest) & (behind <= highest), behind, np.clip(before, lowest, highest))
    if mlc.layers == 2:
        park = np.rint(parked_by_layer(frame_mm, mlc) / step)
    banks = np.broadcast_to(park, (len(left), mlc.pairs))[..., None] + [0, gap]
    banks[:, first_pair : first_pair + left.shape[1]][is_open] = np.stack([left, right], axis=-1)[is_open]
    return step * banks
