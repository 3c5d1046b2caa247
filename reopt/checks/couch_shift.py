"""The couch shift is half of a day's plan. It needs the point that lay at the machine's isocentre."""

from collections.abc import Iterator, Sequence

import numpy as np

from reopt.arrays import Floats, Point
from reopt.findings import Finding, note, review

SAME_MM = 0.5
LARGE_MM = 30.0
LEFT_OVER_DEG = 0.5

SHARED_FRAME = note(
    "registration",
    "The couch shift rests on a shared frame of reference alone: no isocentre is marked, so the machine's is "
    "taken to lie at the planned one.",
)
UNKNOWN = review(
    "registration",
    "The couch shift is unknown: nothing settles where the machine's isocentre lay in today's image. "
    "Send the structure set that marks it, or position the patient by the plan's isocentre at the machine.",
)


def agreed(marks_mm: Sequence[Point]) -> tuple[Point | None, list[Finding]]:
    """The isocentre that all marks give. Nothing says which of two is right, so neither is used."""
    apart_mm = max((float(np.linalg.norm(np.subtract(a, b))) for a in marks_mm for b in marks_mm), default=0)
    if apart_mm <= SAME_MM:
        return next(iter(marks_mm), None), []
    text = f"The marked isocentres lie {apart_mm:.1f} mm apart. Keep only the one of the acquisition."
    return None, [review("registration", text)]


def shift_findings(shift_mm: Point | None) -> Iterator[Finding]:
    """For a day that has an image."""
    if shift_mm is None:
        yield UNKNOWN
    elif (length_mm := np.linalg.norm(shift_mm)) > LARGE_MM:
        yield review("registration", f"The couch shift is {length_mm:.0f} mm. Check the patient's setup.")


def rotation_findings(left_over_deg: Floats) -> list[Finding]:
    """Of the pitch, roll and yaw that the couch cannot correct."""
    angles = zip(("pitch", "roll", "yaw"), np.abs(left_over_deg), strict=True)
    left = " and ".join(f"{deg:.1f} degrees of {name}" for name, deg in angles if deg >= LEFT_OVER_DEG)
    text = f"The couch cannot correct the last {left}. Both plans are computed with that left in."
    return [note("registration", text)] if left else []
