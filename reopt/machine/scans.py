"""The ordinary slips of a water tank, which a fit would turn into a wrong beam: mended, or refused."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.machine.fitting import BUILD_UP_MM, Curve

NOTED_SHIFT_MM, MOST_SHIFT_MM = 0.5, 10.0  # of a profile's middle from the axis
WIDTH_MM, WIDTH_SHARE = 2.0, 0.02  # together, by which a profile's width may differ from its field's
REPEAT_SHARE = 0.015  # by which two scans of one curve may differ
# The dose on the axis rises with a power of the field's side. It lies between these for any megavoltage beam,
# flattened or not: at the depth of the maximum, and 10 cm deep. Smaller fields fall faster.
POWERS = {15.0: (0.02, 0.115), 100.0: (0.03, 0.19)}
SMALL_FIELD_MM, LARGE_FIELD_MM, OUTPUT_SHARE = 40.0, 200.0, 0.004


def checked(curves: Sequence[Curve], sad_mm: float, common_scale: bool) -> tuple[list[Curve], list[str]]:
    """With notes. Without a `common_scale`, each curve gives only its shape."""
    notes: list[str] = []
    depth_doses = [_in_water(curve) for curve in curves if curve.kind == "depth dose"]
    for one, other in combinations(depth_doses, 2):
        _require_same(one, other, common_scale)
    if common_scale and len({curve.field_mm for curve in depth_doses}) > 1:
        notes.append(_output_of(depth_doses, sad_mm))
    profiles = [_centred(curve, notes) for curve in curves if curve.kind == "profile"]
    shapes = [replace(curve, is_relative=not common_scale) for curve in depth_doses]
    return [*shapes, *(replace(curve, is_relative=True) for curve in profiles)], notes


def require_rising(sides_mm: Floats, doses: Floats, depth_mm: float, what: str, remedy: str) -> None:
    """Output factors in the order of their fields."""
    least, most = (np.interp(depth_mm, list(POWERS), each) for each in zip(*POWERS.values(), strict=True))
    for (small, low), (large, high) in pairwise(zip(sides_mm, doses, strict=True)):
        floor = (min(large, LARGE_FIELD_MM) / min(small, LARGE_FIELD_MM)) ** least - OUTPUT_SHARE
        ceiling = (large / small) ** most + OUTPUT_SHARE if small >= SMALL_FIELD_MM else np.inf
        if not floor <= high / low <= ceiling:
            raise InputError(
                f"By {what}, a field of {large:.0f} mm gives {high / low:.3f} times the dose of one of "
                f"{small:.0f} mm at a depth of {depth_mm:g} mm, which no beam does. {remedy}"
            )


def _in_water(curve: Curve) -> Curve:
    """Without what was measured above the surface."""
    if (deepest := curve.depth_mm.max()) < 100:
        raise InputError(
            f"The {curve} reaches a depth of {deepest:g} mm, and at least 100 are needed. "
            "Check that depths are in mm, and rise into the water."
        )
    under = curve.depth_mm >= 0
    names = "u_mm", "v_mm", "depth_mm", "distance_mm", "dose"
    return replace(curve, **{name: getattr(curve, name)[under] for name in names})


def _require_same(one: Curve, other: Curve, common_scale: bool) -> None:
    if one.field_mm != other.field_mm or abs(one.ssd_mm - other.ssd_mm) > 1:
        return
    depths = np.linspace(BUILD_UP_MM, min(one.depth_mm[-1], other.depth_mm[-1]), 20)
    ratios = np.interp(depths, one.depth_mm, one.dose) / np.interp(depths, other.depth_mm, other.dose)
    if (apart := np.abs(ratios / (1 if common_scale else ratios.mean()) - 1).max()) > REPEAT_SHARE:
        raise InputError(
            f"There are two scans of the {one}, {100 * apart:.1f}% apart. Leave out the wrong one."
        )


def _output_of(depth_doses: Sequence[Curve], sad_mm: float) -> str:
    """Scans that were each normalized, or taken at another gain, hold no output factors."""
    by_side = dict(sorted({curve.side_mm: curve for curve in depth_doses}.items()))
    remedy = "They are not on one scale, and so hold no output factors. Give those with --output-factors."
    for depth_mm in POWERS:
        doses = np.array(
            [
                np.interp(depth_mm, c.depth_mm, c.dose * (c.distance_mm / sad_mm) ** 2)
                for c in by_side.values()
            ]
        )
        require_rising(np.array(list(by_side)), doses, depth_mm, "the depth doses", remedy)
    unit = doses[np.abs(np.array(list(by_side)) - 100).argmin()]
    listed = ", ".join(
        f"{dose / unit:.3f} for {side:.0f} mm" for side, dose in zip(by_side, doses, strict=True)
    )
    return f"The output factors are the depth doses' ratios, {depth_mm:g} mm deep: {listed}. Check them."


def _centred(curve: Curve, notes: list[str]) -> Curve:
    """Its edges are where it is steepest, which holds for an unflattened beam too."""
    along = int(np.ptp(curve.v_mm) > 0)
    places, side_mm = curve.u_mm + curve.v_mm, curve.field_mm[along]
    edges = [_edge_mm(places, sign * curve.dose) for sign in (1, -1)]
    found = [edge for edge in edges if edge is not None]
    width_mm = found[1] - found[0] if len(found) == 2 else 2 * abs(found[0]) if found else 0.0
    if abs(width_mm - side_mm) > WIDTH_MM + WIDTH_SHARE * side_mm:
        raise InputError(
            f"The {curve} is {width_mm:.0f} mm wide at the isocentre, and not {side_mm:g}. Check the field's "
            "size, the SSD, the depth, the scan's direction, and that its positions are in mm."
        )
    shift_mm = float(np.mean(found)) if len(found) == 2 else 0.0
    if abs(shift_mm) > MOST_SHIFT_MM:
        raise InputError(
            f"The {curve} lies {shift_mm:+.0f} mm off the axis. Centre the tank, and scan again."
        )
    if abs(shift_mm) > NOTED_SHIFT_MM:
        notes.append(f"The {curve} lay {shift_mm:+.1f} mm off the axis, and was centred.")
    return replace(curve, u_mm=curve.u_mm - shift_mm * (not along), v_mm=curve.v_mm - shift_mm * along)


def _edge_mm(places_mm: Floats, dose: Floats) -> float | None:
    """The middle of the steepest rise. A half profile lacks one of the two."""
    fine = np.arange(places_mm[0], places_mm[-1], 0.25)
    level = np.interp(fine, places_mm, dose)
    rises = np.interp(fine + 3, fine, level) - np.interp(fine - 3, fine, level)
    if rises.max(initial=0) < 0.15 * np.ptp(dose):
        return None
    steep = (rises - rises.max() / 2).clip(0) * (np.abs(fine - fine[rises.argmax()]) < 12)
    return float(np.average(fine, weights=steep))
