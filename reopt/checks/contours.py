"""Every contour that a day uses, whoever drew it. A wrong contour gives a plan that meets every goal."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure, Structures, extent_mm
from reopt.arrays import Floats
from reopt.checks import limits
from reopt.checks.scraps import scrap_findings, scraps
from reopt.checks.shape import Shape, is_same
from reopt.checks.targets import target_findings
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.protocol.schema import Protocol

REGISTERED_RATIO = 1.8  # of a drawn organ's volume to the registered one's
STUB = 0.6  # of an organ's length beside the target
ELSEWHERE_MM, ELSEWHERE_DEG = 20.0, 50.0
OVERLAP = 0.3  # of a structure, beyond what it shared with another at planning


@dataclass(frozen=True)
class Match:
    """What a registration found."""

    rigid: Floats  # from today's frame to the planned one, by the bones
    carried: Structures


@dataclass(frozen=True)
class Expected:
    """The planning contours, with what is measured of them once for all days."""

    structures: Structures
    protocol: Protocol

    @cached_property
    def targets(self) -> dict[str, Shape]:
        """Those that are drawn, and the drawn ones that the others grow from."""
        asked = [goal.structure for goal in self.protocol.coverage_goals]
        names = [*self.protocol.target_doses_gy, *asked]
        roles = (role for name in names for role in self.protocol.drawn_sources(name, self.structures))
        return {role: Shape(self.structures[role]) for role in roles if role != "body"}

    @cached_property
    def scraps(self) -> list[str]:
        return scraps(self.structures, self.protocol)

    @cached_property
    def overlaps(self) -> dict[tuple[str, str], float]:
        return _overlaps(self.structures)


def contour_findings(
    expected: Expected, today: Structures, rigid: Floats | None, carried: Structures
) -> list[Finding]:
    """`rigid` is None where nothing connects the two frames."""
    planned, protocol, findings = expected.structures, expected.protocol, list[Finding]()
    roles = [role for role in planned if role in today and role not in ("body", *expected.scraps)]
    findings += [each for role in expected.scraps for each in scrap_findings(role, planned, today, protocol)]
    targets = [role for role in protocol.drawn_targets(planned) if role in roles]
    for role in roles:
        _require_whole(role, planned[role], today[role])
    before, now = (_places_mm(each, roles, targets) for each in (planned, today))
    for role in roles:
        edited = carried.get(role) if role in carried and not is_same(today[role], carried[role]) else None
        if role in expected.targets:
            findings += limits.volume_change(role, planned[role], today[role], protocol.daily_limits)
            if rigid is not None:
                findings += limits.shift(role, planned[role], today[role], rigid, protocol.daily_limits)
            findings += target_findings(role, expected.targets[role], today, carried.get(role), protocol)
        elif misplaced := list(_side(role, before, now[role])):
            findings += misplaced
        else:
            findings += _organ(role, planned, today, protocol, edited)
    for (role, other), share in _overlaps({role: today[role] for role in roles}).items():
        if share > expected.overlaps[role, other] + OVERLAP and other not in protocol.target_doses_gy:
            text = (
                f"{share:.0%} of '{role}' lies within '{other}', and "
                f"{expected.overlaps[role, other]:.0%} did at "
                "planning. Check both contours."
            )
            findings.append(review("contour", text, role))
    return findings


def oddities(
    drawn: Structures, grid: Grid, planned: Structures | None = None, scraps: Sequence[str] = ()
) -> Iterator[Finding]:
    """What needs no other contour to be seen. What was so at planning is a note."""
    low, high = grid.box_mm
    for role, structure in drawn.items():
        if role in ("body", *scraps):
            continue
        half_slab = np.diff(structure.edges_mm).min() / 2
        at_an_end = structure.edges_mm[0] < low[2] + half_slab or structure.edges_mm[-1] > high[2] - half_slab
        if at_an_end and grid.shape[0] > 1:
            text = f"'{role}' is cut off by the end of the scan. Its figures are for the part inside."
            yield note("contour", text, role)
        if skipped := _skipped(structure):
            text = (
                f"'{role}' has no contour on {len(skipped)} slice(s) between its ends, from z = "
                f"{skipped[0]:.1f} mm. They count as outside it."
            )
            known = planned and role in planned and len(skipped) <= 2 * len(_skipped(planned[role]))
            yield (note if known else review)("contour", text, role)


def _skipped(structure: Structure) -> list[float]:
    return [z for z, plane in zip(structure.planes_mm, structure.polygons, strict=True) if not plane]


def _require_whole(role: str, planned: Structure, today: Structure) -> None:
    if len(today.planes_mm) == 1 and len(planned.planes_mm) > 3:
        raise InputError(
            f"Today's '{role}' is drawn on a single slice, and had {len(planned.planes_mm)} at planning. "
            "A contour replaces the whole structure: send all of its slices."
        )


def _places_mm(structures: Structures, roles: Sequence[str], targets: Sequence[str]) -> dict[str, Floats]:
    centre_mm = np.mean([structures[target].centroid_mm for target in targets], axis=0)
    return {role: structures[role].centroid_mm - centre_mm for role in roles}


def _side(role: str, planned_mm: Mapping[str, Floats], today_mm: Floats) -> Iterator[Finding]:
    """Places are centroids, from the targets'."""
    own = planned_mm[role]
    cosine = today_mm @ own / max(float(np.linalg.norm(today_mm) * np.linalg.norm(own)), 1e-9)
    apart_mm = float(np.linalg.norm(today_mm - own))
    if apart_mm > 2.5 * ELSEWHERE_MM or (
        apart_mm > ELSEWHERE_MM and cosine < np.cos(np.radians(ELSEWHERE_DEG))
    ):
        nearest = min(planned_mm, key=lambda other: float(np.linalg.norm(planned_mm[other] - today_mm)))
        text = f"'{role}' lies {apart_mm:.0f} mm from its planned place beside the target"
        text += f", where '{nearest}' was. The two may be swapped" if nearest != role else ""
        yield review("contour", f"{text}. Check which structure plays which role.", role)


def _organ(
    role: str, planned: Structures, today: Structures, protocol: Protocol, registered: Structure | None
) -> Iterator[Finding]:
    before, now = planned[role], today[role]
    beside = [
        _beside(each[role], [each[target] for target in protocol.drawn_targets(planned)])
        for each in (planned, today)
    ]
    lengths = [np.ptp(each.edges_mm) for each in (before, now)]
    causes = {
        (
            f"runs {beside[1]:.0f} mm along the target, and ran {beside[0]:.0f} mm at planning: "
            "it is a stub, or too short"
        ): (beside[1] < min(STUB * beside[0], beside[0] - 15)),
        f"is {lengths[1]:.0f} mm long, and was {lengths[0]:.0f} mm at planning": lengths[1]
        < 0.45 * lengths[0],
        f"has {now.volume_cc:.0f} cc, and had {before.volume_cc:.0f} cc at planning": _ratio(now, before)
        > protocol.contour_review.organ_volume_ratio,
    }
    if registered:
        # A registration falls short of a large change: only a contour that goes the other way contradicts it.
        cause = f"has {now.volume_cc:.0f} cc, and the registration found {registered.volume_cc:.0f} cc"
        causes[cause] = _ratio(now, registered) > max(REGISTERED_RATIO, _ratio(now, before))
    if found := [cause for cause, holds in causes.items() if holds]:
        yield review("contour", f"'{role}' {found[0]}. Check its contour.", role)


def _beside(organ: Structure, targets: Sequence[Structure]) -> float:
    """The length that lies in the beams."""
    low_mm, high_mm = extent_mm(targets)
    return float(np.ptp(organ.edges_mm.clip(low_mm - 10, high_mm + 10)))


def _ratio(a: Structure, b: Structure) -> float:
    return max(a.volume_cc, b.volume_cc) / max(min(a.volume_cc, b.volume_cc), 1e-6)


def _overlaps(structures: Structures) -> dict[tuple[str, str], float]:
    """The share of each structure that lies within each other one."""
    inner = {role: each for role, each in structures.items() if role != "body"}
    corners = np.array([each.box_mm for each in inner.values()]).reshape(-1, 3)
    grid = Grid.covering(
        corners.min(axis=0), corners.max(axis=0), max(4.0, np.ptp(corners, axis=0).max() / 100)
    )
    masks = {role: each.mask(grid).ravel() for role, each in inner.items()}
    voxels = {role: np.flatnonzero(mask) for role, mask in masks.items()}
    return {
        (a, b): float(masks[b][voxels[a]].sum() / max(len(voxels[a]), 10)) for a, b in permutations(inner, 2)
    }
