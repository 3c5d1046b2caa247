"""The patient's outline. A centimetre of tissue too much or too little is 3 to 4% of a beam's dose."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import IN_PLANE, Image, filled, largest_part, outline_body
from reopt.anatomy.structure import Structure, extent_mm
from reopt.anatomy.view import find_view
from reopt.arrays import Floats, Mask, thinned
from reopt.dose.setup import Setup
from reopt.findings import Finding, note, review

ALL_BEAMS_MM, ONE_BEAM_MM = 5.0, 20.0  # of depth: either moves the target's dose by about 2%
SKIN_MM = 4.0
PIXEL_MM = 2.0
AT_EDGE = 0.02  # of the skin


def depth_changes(
    planned: Setup, today: Setup, target_mm: Floats, moved_mm: Floats
) -> tuple[Floats, list[Finding]]:
    """By beam, how much deeper the target lies in water. `moved_mm` is its motion against the bones."""
    offsets = target_mm[thinned(np.arange(len(target_mm)), 40 / len(target_mm))] - today.isocenter_mm

    def depths_mm(setup: Setup, shift_mm: Floats) -> Floats:
        return np.array(
            [setup.medium.depths_mm(b, b.isocenter_mm + offsets + shift_mm).mean() for b in setup.beams]
        )

    now = depths_mm(today, np.zeros(3))
    changes = now - depths_mm(planned, np.zeros(3))
    # A target that has moved lies at other depths in the very same patient.
    unexplained = now - depths_mm(planned, moved_mm)
    worst = int(np.abs(unexplained).argmax())
    if abs(unexplained.mean()) <= ALL_BEAMS_MM and abs(unexplained[worst]) <= ONE_BEAM_MM:
        return changes, []
    text = (
        f"The target's radiological depth has changed by {changes.mean():+.0f} mm on average, and by "
        f"{changes[worst]:+.0f} mm at {today.beams[worst]}. Both plans are computed on today's body: check "
        "that its outline is the patient's."
    )
    return changes, [review("outline", text, "body")]


def cut_by_view(image: Image, body: Structure, targets: Sequence[Structure]) -> str:
    """How the image's field of view cuts the patient around the target, if it does."""
    grid = _through(targets, body)
    inside = _patient(body, grid)
    skin = grid.centres_mm(np.flatnonzero(inside & ~ndimage.binary_erosion(inside, IN_PLANE)))
    share = (
        float(np.mean(~find_view(image).sees(skin[:, 0], skin[:, 1], skin[:, 2], SKIN_MM)))
        if len(skin)
        else 0.0
    )
    cut = (
        f"{share:.0%} of the outline around the target lies at or beyond the edge of the image's "
        "field of view"
    )
    return cut if share > AT_EDGE else ""


def planning_outline(
    image: Image, body: Structure, targets: Sequence[Structure], drawn: bool
) -> Iterator[Finding]:
    if cut := cut_by_view(image, body, targets):
        text = (
            f"{cut}. Tissue beyond it is missing from the dose: "
            "keep beams out of it, or scan with a wider view."
        )
        yield review("outline", text, "body")
    if drawn and (apart := apart_mm(body, outline_body(image), targets)) > SKIN_MM:
        text = (
            f"The body contour lies {apart:.0f} mm from the skin in the CT, on average around the target. "
            "Whatever is outside it counts as air. Check it."
        )
        yield review("outline", text, "body")


def unused_body(sent: Structure, used: Structure, targets: Sequence[Structure], imaged: bool) -> Finding:
    source = "the outline from today's image" if imaged else "the planning outline"
    text = (
        "The body contour that was sent is not used. "
        f"It lies {(apart := apart_mm(sent, used, targets)):.1f} mm from {source}, which is."
    )
    if apart <= SKIN_MM:
        return note("outline", text, "body")
    remedy = "To use it, name it with `roles={'body': NAME}`." if imaged else "Send today's image with it."
    return review("outline", f"{text} {remedy}", "body")


def apart_mm(a: Structure, b: Structure, targets: Sequence[Structure]) -> float:
    """Between two outlines of the patient, on average over the targets' slices."""
    grid = _through(targets, a, b)
    first, second = _patient(a, grid), _patient(b, grid)
    rim = np.count_nonzero((either := first | second) & ~ndimage.binary_erosion(either, IN_PLANE))
    return PIXEL_MM * int(np.count_nonzero(first ^ second)) / max(int(rim), 1)


def _through(targets: Sequence[Structure], *bodies: Structure) -> Grid:
    corners = np.array([body.box_mm for body in bodies]).reshape(-1, 3)
    low, high = corners.min(axis=0) - 5, corners.max(axis=0) + 5
    low[2], high[2] = extent_mm(targets)
    return Grid.covering(low, high, (PIXEL_MM, PIXEL_MM, (high[2] - low[2]) / 5))


def _patient(body: Structure, grid: Grid) -> Mask:
    return filled(largest_part(body.mask(grid)))
