"""A scrap is the little that is left of a dose level once the higher ones are cut out of it.

It is often a few voxels here and there, whose volume and shape change from one image to the next.
"""

from collections.abc import Iterator

import numpy as np

from reopt.anatomy.structure import Structure, Structures
from reopt.findings import Finding, note, review
from reopt.protocol.schema import Protocol

MOST_CC, MOST_SHARE = 2.0, 0.01  # the latter of all targets


def scraps(planned: Structures, protocol: Protocol) -> list[str]:
    """Only a target that gets no margin can be one, and neither the first nor one of the highest dose."""
    doses_gy, (main, *others) = protocol.target_doses_gy, protocol.drawn_targets(planned)
    most_cc = min(MOST_CC, MOST_SHARE * sum(planned[role].volume_cc for role in (main, *others)))
    lesser = (role for role in others if doses_gy.get(role, np.inf) < max(doses_gy.values()))
    return [role for role in lesser if planned[role].volume_cc < most_cc]


def with_scraps(planned: Structures, today: Structures, protocol: Protocol) -> dict[str, Structure]:
    """One that has vanished keeps its place beside the first target."""
    main, today = protocol.main_target(planned), dict(today)
    for role in scraps(planned, protocol):
        if main in today and today[main].volume_cc and not (role in today and today[role].volume_cc):
            shift_mm = today[main].centroid_mm - planned[main].centroid_mm
            slab_mm = np.diff(today[main].edges_mm).min()
            off_mm = today[main].planes_mm[0] - planned[role].planes_mm[0]
            shift_mm[2] = off_mm + slab_mm * round((shift_mm[2] - off_mm) / slab_mm)  # onto today's slices
            today[role] = planned[role].moved(shift_mm)
    return today


def scrap_findings(
    role: str, planned: Structures, today: Structures, protocol: Protocol
) -> Iterator[Finding]:
    """It never gets a day refused."""
    main, before_cc, now_cc = protocol.main_target(planned), planned[role].volume_cc, today[role].volume_cc
    before_mm, now_mm = (each[role].centroid_mm - each[main].centroid_mm for each in (planned, today))
    moved_mm = float(np.linalg.norm(now_mm - before_mm))
    text = f"'{role}' has {now_cc:.1f} cc, and had {before_cc:.1f} cc at planning"
    if now_cc > before_cc + MOST_CC or moved_mm > protocol.daily_limits.target_shift_mm:
        text += f". Its centre has moved by {moved_mm:.0f} mm against '{main}'. Check its contour."
        yield review("contour", text, role, today[role].centroid_mm)
    else:
        yield note("contour", f"{text}: too little for its shape to be checked.", role)
