"""A day's target against the planned one. Whatever is drawn as a target gets a margin and the full dose."""

from collections.abc import Iterator

import numpy as np

from reopt.anatomy.pieces import Piece, pieces
from reopt.anatomy.structure import Structure, Structures
from reopt.arrays import Floats
from reopt.checks.shape import Shape, difference, is_same, laid_over, moved
from reopt.findings import Finding, review
from reopt.protocol.schema import ContourReview, Protocol

PIECE_MOVES_MM = 5.0  # beyond its own radius, against the rest of the target
ON_SURFACE_MM = 1.0
NARROW = 1.5  # a part too narrow to count in the surface's distance may reach this much further
MOST_PIECES = 5  # that get a finding of their own


def target_findings(
    role: str, planned: Shape, structures: Structures, registered: Structure | None, protocol: Protocol
) -> list[Finding]:
    """`registered` is the contour that the registration carried over, if there was one."""
    today, found = Shape(structures[role]), pieces(structures[role])
    placed = laid_over(today, planned)
    limits, earlier = protocol.contour_review, pieces(planned.structure) if len(found) > 1 else []
    # The pieces of a target that was in many already, as what is left beside another is, break up and join.
    near_mm = limits.target_surface_mm if len(earlier) > MOST_PIECES else ON_SURFACE_MM
    new = _new_pieces(found[1:], earlier[1:], placed)
    new = [each for each in new if planned.exact_mm(moved(each.corners_mm, placed)).max() > near_mm]
    if new and registered:  # a registration may break up a thin structure, and adds nothing to it
        carried = Shape(registered)
        new = [each for each in new if carried.exact_mm(each.corners_mm).max() > near_mm]
    if new:  # the rest is checked without them
        rest = [contour for each in found if each not in new for contour in each.contours]
        today = (
            Shape(Structure.from_contours(rest, structures[role].planes_mm))
            if len(structures[role].planes_mm) > 1
            else today
        )
        placed = laid_over(today, planned)
    ratio = today.structure.volume_cc / planned.structure.volume_cc
    unlike = list(_shape_findings(role, planned, today, placed, registered, limits))
    if unlike and protocol.daily_limits.target_shrinkage and ratio < 1:
        # A tumour shrinks from all sides. A contour that lacks slices, or one side, is unlike that too.
        shrunk = Shape(_scaled(planned.structure, np.cbrt(ratio)))
        if not any(_shape_findings(role, shrunk, today, laid_over(today, shrunk), registered, limits)):
            unlike = []
    return [*(_piece_finding(role, each, structures, len(new)) for each in new[:MOST_PIECES]), *unlike]


def _scaled(structure: Structure, factor: float) -> Structure:
    centre_mm = structure.centroid_mm
    polygons = tuple(tuple(factor * each for each in plane) for plane in structure.polygons)
    scaled = Structure(factor * structure.planes_mm, factor * structure.edges_mm, polygons)
    return scaled.moved((1 - factor) * centre_mm)


def _new_pieces(others: list[Piece], planned: list[Piece], placed: Floats) -> list[Piece]:
    """Of all but the largest. A planned piece accounts for the one most like it."""
    for earlier in planned:
        unlike_mm = [
            np.linalg.norm(moved(each.centroid_mm, placed) - earlier.centroid_mm)
            + abs(each.radius_mm - earlier.radius_mm)
            for each in others
        ]
        if others and min(unlike_mm) < PIECE_MOVES_MM + earlier.radius_mm:
            del others[int(np.argmin(unlike_mm))]
    return others


def _piece_finding(role: str, piece: Piece, structures: Structures, count: int) -> Finding:
    x, y, z = piece.centroid_mm
    z = piece.corners_mm[np.abs(piece.corners_mm[:, 2] - z).argmin(), 2]
    around = [
        f", within '{other}'"
        for other, each in structures.items()
        if other not in (role, "body") and each.section(np.array([x]), np.array([y]), z).any()
    ]
    apart_mm = np.linalg.norm(piece.centroid_mm - structures[role].centroid_mm)
    size = f"{piece.volume_cc:.2f} cc" if piece.volume_cc >= 0.01 else "under 0.01 cc"
    text = (
        f"'{role}' has a new piece of {size} at z = {z:.1f} mm, {apart_mm:.0f} mm from its centre"
        f"{''.join(around[:1])}{f' (one of {count})' * (count > 1)}. "
        "It is treated as target: erase it, unless it is meant."
    )
    return review("contour", text, role, np.array([x, y, z]))


def _shape_findings(
    role: str,
    planned: Shape,
    today: Shape,
    placed: Floats,
    registered: Structure | None,
    limits: ContourReview,
) -> Iterator[Finding]:
    """The first that applies. Thick slices widen each limit."""
    found = difference(today, planned, placed)
    slab_mm = max(float(np.median(np.diff(each.structure.edges_mm))) for each in (planned, today))
    length_mm = float(np.ptp(planned.structure.edges_mm))
    surface_mm = max(limits.target_surface_mm, 1.5 * slab_mm)
    beyond_mm = planned.exact_mm(moved(today.corners_mm, placed))
    if abs(found.longer_mm) > max(limits.target_length_mm, 1.8 * slab_mm, 0.14 * length_mm):
        change = f"{abs(found.longer_mm):.0f} mm {'longer' if found.longer_mm > 0 else 'shorter'}"
        text = f"'{role}' is {change} than at planning, and differs most {found.where}. Check both its ends."
        yield review("contour", text, role, found.position_mm)
    elif found.apart_mm > surface_mm:
        text = (
            f"'{role}' has another shape than at planning: laid over it, its surface is "
            f"{found.apart_mm:.0f} mm away {found.where}. Check its contour there."
        )
        yield review("contour", text, role, found.position_mm)
    elif beyond_mm.max() > NARROW * surface_mm:
        tip_mm = today.corners_mm[beyond_mm.argmax()]
        text = (
            f"A narrow part of '{role}' reaches {beyond_mm.max():.0f} mm beyond its planned shape, at "
            f"z = {tip_mm[2]:.1f} mm. Check its contour there."
        )
        yield review("contour", text, role, tip_mm)
    elif (
        registered
        and not is_same(today.structure, registered)
        and (found := difference(today, Shape(registered))).apart_mm > surface_mm
    ):
        text = (
            f"'{role}' is drawn {found.apart_mm:.0f} mm from where the registration found it, {found.where}. "
            "The drawn contour is used: check it on today's image."
        )
        yield review("contour", text, role, found.position_mm)
