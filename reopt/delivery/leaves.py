"""Making leaves obey the collimator's limits, as every technique must."""

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats
from reopt.dose.beams import Field
from reopt.machine.machine import Collimator

ROUNDING = 1e-6


def frame_of(field: Field, mlc: Collimator) -> tuple[Floats, int]:
    """The field's sides, on the machine's steps, and its first leaf pair."""
    step = mlc.position_step_mm
    sides = np.r_[step * np.rint(field.x_edges_mm[[0, -1]] / step), field.y_edges_mm[[0, -1]]]
    return sides.clip(-mlc.travel_mm, mlc.travel_mm), int(
        mlc.boundaries_mm.searchsorted(field.y_edges_mm[0] - ROUNDING)
    )


def jaws_at(frame_mm: Floats, count: int, mlc: Collimator) -> Floats:
    return np.tile(
        np.r_[frame_mm[:2] if mlc.x_jaws else (-mlc.travel_mm, mlc.travel_mm), frame_mm[2:]].round(6),
        (count, 1),
    )


def retracted(tips_mm: Floats, first_pair: int, mlc: Collimator, most_mm: float | None = None) -> Floats:
    """Every pair at every control point, with none parked. `most_mm` is a leaf's travel between two.

    Each limit can be met by drawing some leaf back, so doing that until none has to ends at legal leaves.
    """
    step, rows = mlc.position_step_mm, tips_mm.shape[1]
    gap = np.ceil(mlc.gap_mm(most_mm is not None) / step - ROUNDING)
    span, past, travel, most = np.floor(
        np.array([mlc.max_span_mm, mlc.past_axis_mm, mlc.travel_mm, most_mm or 1e6]) / step + ROUNDING
    )
    nearest = (np.arange(len(mlc.boundaries_mm) - 1) - first_pair).clip(0, rows - 1)
    tips = np.rint(tips_mm / step)[:, nearest]
    outside = np.r_[:first_pair, first_pair + rows : len(nearest)]
    tips[:, outside] = np.rint(tips[:, outside].mean(axis=2, keepdims=True))
    middle = np.floor((tips.sum(axis=2) - gap) / 2).clip(-travel, travel - gap)
    # How far each leaf reaches from its own side, for both banks alike.
    reach = np.minimum(
        np.stack([np.minimum(tips[..., 0], middle), -np.maximum(tips[..., 1], middle + gap)]), past
    )
    ramp, before = most * np.arange(len(tips))[:, None], None
    while before is None or not np.array_equal(before, reach):
        before = reach
        reach = np.minimum(reach, reach.min(axis=2, keepdims=True) + span)
        reach = np.minimum.accumulate(reach - ramp, axis=1) + ramp
        reach = np.minimum.accumulate((reach + ramp)[:, ::-1], axis=1)[:, ::-1] - ramp
        if not mlc.interdigitation:
            opposite = ndimage.maximum_filter1d(reach[::-1], 3, axis=2, mode="nearest")
            reach = np.maximum(reach - np.ceil((reach + opposite + gap).clip(0) / 2), -travel)
    return step * np.stack([reach[0], -reach[1]], axis=-1)
