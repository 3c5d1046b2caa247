"""Whether today's target is believable. A wrong contour gives a plan that meets every goal."""

import numpy as np

from reopt.errors import InputError
from reopt.evaluate.patient import Structures
from reopt.protocol.schema import Protocol


def target_surprises(
    planned: Structures, today: Structures, protocol: Protocol, same_frame: bool
) -> list[str]:
    """Refuses a change past the protocol's daily limits, and warns of one past half of them."""
    limits, warnings = protocol.daily_limits, []
    for role in dict.fromkeys(
        protocol.drawn_source(target, planned.keys() & today.keys()) for target in protocol.target_doses_gy
    ):
        before, now = planned[role], today[role]
        ratio = now.volume_cc / before.volume_cc
        change = f"'{role}' has {now.volume_cc:.1f} cc, and had {before.volume_cc:.1f} cc at planning"
        warnings += judge(
            change, max(ratio, 1 / ratio) - 1, limits.target_volume_change, "target_volume_change"
        )
        if same_frame:
            warnings += shift_surprises(
                role, float(np.linalg.norm(now.centroid_mm - before.centroid_mm)), protocol
            )
    return warnings


def shift_surprises(role: str, shift_mm: float, protocol: Protocol) -> list[str]:
    change = f"'{role}' lies {shift_mm:.1f} mm from its planned place"
    return judge(change, shift_mm, protocol.daily_limits.target_shift_mm, "target_shift_mm")


def judge(change: str, size: float, limit: float, key: str) -> list[str]:
    if size > limit:
        raise InputError(
            f"The target {change}, which is past the protocol's limit (daily_limits.{key} = {limit:g}). "
            "Check the contours and the setup, or plan the case again."
        )
    return [f"The target {change}."] if size > limit / 2 else []
