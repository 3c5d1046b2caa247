"""Making leaves obey the collimator's limits, as every technique must."""

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats
from reopt.dose.beams import Field
from reopt.machine.collimator import Collimator

ROUNDING = 1e-6
PARKED_MM, PARKED_IN_VIEW_MM = 3.0, 20.0  # from the field: behind a jaw, or where there is none
_OUTWARDS = np.array([-1, 1, -1, 1])  # of X1, X2, Y1 and Y2


def frame_of(field: Field, mlc: Collimator) -> tuple[Floats, int]:
    """The field's sides, on the machine's steps, and its first row."""
    step, largest = mlc.position_step_mm, mlc.largest_field_mm
    sides = np.r_[step * np.rint(field.x_edges_mm[[0, -1]] / step), field.y_edges_mm[[0, -1]]]
    first = int(mlc.boundaries_mm.searchsorted(field.y_edges_mm[0] - ROUNDING))
    return sides.clip(largest[[0, 0, 2, 2]], largest[[1, 1, 3, 3]]), first


def jaws_at(frame_mm: Floats, count: int, mlc: Collimator) -> Floats:
    """As near to the frame as they can come."""
    nearest = _OUTWARDS * np.maximum(_OUTWARDS * frame_mm, -np.repeat(mlc.jaw_overtravel_mm, 2))
    jaws = np.where(np.repeat([mlc.x_jaws, mlc.y_jaws], 2), nearest, mlc.largest_field_mm)
    return np.tile(jaws.round(6), (count, 1))


def parked_by_layer(frame_mm: Floats, mlc: Collimator) -> Floats:
    """Where each closed pair meets: the layers on opposite sides, so that each shades the other's gap."""
    sides = frame_mm[:2] + PARKED_IN_VIEW_MM * _OUTWARDS[:2]
    most = mlc.past_axis_mm - mlc.gap_mm(moving=True)
    return sides.clip(-most, most)[np.arange(mlc.pairs) % 2]


def retracted(tips_mm: Floats, first_pair: int, mlc: Collimator, most_mm: float | None = None) -> Floats:
    """From a field's rows to every pair, at each control point. `most_mm` is a leaf's travel between two.

    Each limit can be met by drawing some leaf back, so doing that until none has to ends at legal leaves.
    """
    tips_mm, moving = mlc.pairs_of(tips_mm), most_mm is not None
    step, count = mlc.position_step_mm, tips_mm.shape[1]
    gap = np.ceil(mlc.gap_mm(moving) / step - ROUNDING)
    span, past, travel, most = np.floor(
        np.array([mlc.max_span_mm, mlc.past_axis_mm, mlc.travel_mm, most_mm or 1e6]) / step + ROUNDING
    )
    nearest = (np.arange(mlc.pairs) - first_pair).clip(0, count - 1)
    tips = np.rint(tips_mm / step)[:, nearest]
    outside = np.r_[:first_pair, first_pair + count : len(nearest)]
    if mlc.layers == 1:  # behind the Y jaws, closed pairs follow their neighbours
        tips[:, outside] = np.rint(tips[:, outside].mean(axis=2, keepdims=True))
    else:
        tips[:, outside] = np.rint(parked_by_layer(np.r_[tips_mm.min(), tips_mm.max()], mlc) / step)[
            outside, None
        ]
    middle = np.floor((tips.sum(axis=2) - gap) / 2).clip(-travel, travel - gap)
    # How far each leaf reaches from its own side, for both banks alike.
    reach = np.minimum(
        np.stack([np.minimum(tips[..., 0], middle), -np.maximum(tips[..., 1], middle + gap)]), past
    )
    ramp, before = most * np.arange(len(tips))[:, None], None
    among = (1, 2) if mlc.span_holds_throughout(moving) else 2
    while before is None or not np.array_equal(before, reach):
        before = reach
        reach = np.minimum(reach, reach.min(axis=among, keepdims=True) + span)
        reach = np.minimum.accumulate(reach - ramp, axis=1) + ramp
        reach = np.minimum.accumulate((reach + ramp)[:, ::-1], axis=1)[:, ::-1] - ramp
        if not mlc.interdigitation:
            opposite = ndimage.maximum_filter1d(reach[::-1], 3, axis=2, mode="nearest")
            reach = np.maximum(reach - np.ceil((reach + opposite + gap).clip(0) / 2), -travel)
    return step * np.stack([reach[0], -reach[1]], axis=-1)
