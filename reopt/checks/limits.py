"""The protocol's daily limits on the target: past one the day is refused, and past half it is for review."""

import numpy as np

from reopt.anatomy.structure import Structure
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.protocol.schema import DailyLimits

NOTICEABLE = 0.85  # of the planned volume
UNSURE_MM = 1.5  # of a radius. In a small target that is much of the volume, and yet no cause to refuse a day


def volume_change(role: str, planned: Structure, today: Structure, limits: DailyLimits) -> list[Finding]:
    """A tumour's shrinkage is ordinary as far as the protocol expects it. The limit counts from there."""
    ratio, left = today.volume_cc / planned.volume_cc, 1 - limits.target_shrinkage
    change = f"has {today.volume_cc:.1f} cc, and had {planned.volume_cc:.1f} cc at planning"
    size, limit = max(ratio, left / ratio) - 1, limits.target_volume_change
    if limits.target_shrinkage and ratio < left:
        size = max(size, limit)
        change += f": it has lost more than the {limits.target_shrinkage:.0%} that the protocol expects"
    elif limits.target_shrinkage and ratio < NOTICEABLE:
        return [note("contour", f"The target '{role}' has shrunk by {1 - ratio:.0%}: it {change}.", role)]
    radii_mm = np.cbrt(750 / np.pi * np.array([today.volume_cc, planned.volume_cc]))
    size = min(size, limit) if np.ptp(radii_mm) < UNSURE_MM else size
    return _judged(role, change, size, limits, "target_volume_change")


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
