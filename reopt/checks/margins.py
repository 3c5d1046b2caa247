"""A margin that was drawn, and not grown by the protocol, has to follow the target inside it."""

from collections.abc import Iterator

import numpy as np

from reopt.anatomy.margins import Margin, grow
from reopt.anatomy.structure import Structure, Structures
from reopt.checks.shape import Shape, difference, is_same
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.protocol.schema import Protocol

REGROWN_MM = 4.0  # how nearly a grown margin must give the planned one, slices and voxels included
LOST_MM = 2.5


def with_margins(
    planned: Structures, carried: Structures, today: Structures, protocol: Protocol
) -> tuple[Structures, list[Finding]]:
    """Today's structures. A margin that nobody touched is grown again around an edited target."""
    today, findings = dict(today), []
    for outer, inner in _nested(protocol):
        recipe = protocol.structures.get(outer)
        if inner == outer or not {inner, outer} <= today.keys():
            continue
        if outer not in planned or inner not in planned:
            wanted_mm = min(recipe.margin_mm.margin) if recipe and recipe.margin_mm else 0.0
        elif is_same(today[outer], carried[outer]) and not is_same(today[inner], carried[inner]):
            margin = _planned_margin(inner, outer, planned)
            today[outer] = grow(today[inner], margin)
            widths = f"{min(margin):.0f} to {max(margin):.0f} mm"
            text = (
                f"'{outer}' was grown again around the edited '{inner}', by its planned margins ({widths})."
            )
            findings.append(note("contour", text, outer))
            continue
        else:
            wanted_mm = _least_margin_mm(planned[inner], planned[outer])
        if (least_mm := _least_margin_mm(today[inner], today[outer])) < wanted_mm - LOST_MM:
            state = (
                f"comes within {least_mm:.0f} mm of its edge"
                if least_mm > 0
                else f"reaches {-least_mm:.0f} mm beyond it"
            )
            text = (
                f"'{outer}' has lost its margin of {wanted_mm:.0f} mm: '{inner}' {state}. "
                f"Draw '{outer}' again."
            )
            findings.append(review("contour", text, outer))
    return today, findings


def _nested(protocol: Protocol) -> Iterator[tuple[str, str]]:
    """Each target, with each structure that may lie inside it."""
    for outer in protocol.target_doses_gy:
        recipe = protocol.structures.get(outer)
        for inner in recipe.parts if recipe else (outer.replace("ptv", "ctv"),):
            yield outer, inner


def _least_margin_mm(inner: Structure, outer: Structure) -> float:
    return float(np.quantile(-Shape(outer).distance_mm(Shape(inner).surface_mm), 0.01))


def _planned_margin(inner: str, outer: str, planned: Structures) -> Margin:
    """From the two boxes, and then scaled to give the planned volume."""
    core, whole = planned[inner], planned[outer]
    widths = (
        np.column_stack([core.box_mm[0] - whole.box_mm[0], whole.box_mm[1] - core.box_mm[1]])
        .ravel()
        .clip(0, 50)
    )
    if (gained_cc := grow(core, Margin(*widths)).volume_cc - core.volume_cc) > 0:
        widths *= np.clip((whole.volume_cc - core.volume_cc) / gained_cc, 0.8, 1.3)
    if (apart_mm := difference(Shape(grow(core, Margin(*widths))), Shape(whole)).apart_mm) > REGROWN_MM:
        raise InputError(
            f"'{inner}' was edited and '{outer}' was not. "
            "It cannot be grown again, for at planning it was no "
            f"margin around '{inner}' (it is up to {apart_mm:.0f} mm from one). "
            f"Edit '{outer}' too, and send both."
        )
    return Margin(*widths)
