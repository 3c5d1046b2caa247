"""The protocol's daily limits on the target: past one the day is refused, and past half it is for review."""

import numpy as np

from reopt.anatomy.structure import Structure
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, review
from reopt.protocol.schema import DailyLimits


def volume_change(role: str, planned: Structure, today: Structure, limits: DailyLimits) -> list[Finding]:
    ratio = today.volume_cc / planned.volume_cc
    change = f"has {today.volume_cc:.1f} cc, and had {planned.volume_cc:.1f} cc at planning"
    return _judged(role, change, max(ratio, 1 / ratio) - 1, limits, "target_volume_change")


def shift(
    role: str, planned: Structure, today: Structure, rigid: Floats, limits: DailyLimits
) -> list[Finding]:
    """Against the bones. `rigid` takes today's frame to the planned one."""
    shift_mm = float(np.linalg.norm(rigid[:3] @ np.r_[today.centroid_mm, 1] - planned.centroid_mm))
    return _judged(
        role, f"lies {shift_mm:.1f} mm from its planned place", shift_mm, limits, "target_shift_mm"
    )


def _judged(role: str, change: str, size: float, limits: DailyLimits, key: str) -> list[Finding]:
    if size > (limit := getattr(limits, key)):
        raise InputError(
            f"The target '{role}' {change}, which is past the protocol's limit (daily_limits.{key} = "
            f"{limit:g}). Check the contours and the setup, or plan the case again."
        )
    text = f"The target '{role}' {change}. Check its contour."
    return [review("contour", text, role)] if size > limit / 2 else []
