"""Where the image shows a target's edge, as it does in lung, today's contour has to follow that edge.

Only the image can tell a tumour that has shrunk from a contour that is too small.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Mask
from reopt.findings import Finding, review

CONTRAST_HU = 300.0
MOST_CC = 150.0  # a larger target is not surrounded by lung
SHELL_MM = (1.5, 3.5)  # from the contour: nearer, an edge is blurred, and a small error does no harm
MORE = 0.12  # of a shell that lies on the wrong side of the edge, beyond what did at planning


def edge_findings(
    role: str, planned: tuple[Image, Structure], today: tuple[Image, Structure]
) -> Iterator[Finding]:
    if max(planned[1].volume_cc, today[1].volume_cc) > MOST_CC or not _may_stand_out(*planned):
        return
    before_hu, before_mm, _ = _around(*planned)
    inner_hu, outer_hu = (np.median(before_hu[side]) for side in (before_mm < 0, before_mm > SHELL_MM[0]))
    if inner_hu - outer_hu < CONTRAST_HU:
        return
    (now_hu, now_mm, grid), edge_hu = _around(*today), (inner_hu + outer_hu) / 2
    for side, fault in (1, "around it looks like tumour"), (-1, "just inside it looks like its surroundings"):
        (before, _), (now, wrong) = (
            _wrong_side(side * (hu - edge_hu), side * mm)
            for hu, mm in ((before_hu, before_mm), (now_hu, now_mm))
        )
        if now > before + MORE:
            text = (
                f"'{role}' does not follow the edge in today's image: {now:.0%} of the tissue {fault}, and "
                f"{before:.0%} did at planning. Check its contour."
            )
            yield review("contour", text, role, grid.centres_mm(np.flatnonzero(wrong)).mean(axis=0))
            return


def _may_stand_out(image: Image, structure: Structure) -> bool:
    """Without a distance map, which most targets are thus spared."""
    low, high = structure.box_mm
    hu = _sampled(image, Grid.covering(low - SHELL_MM[1], high + SHELL_MM[1], np.max(high - low) / 10))
    return bool(
        np.ptp(np.percentile(hu, [25, 95])) > CONTRAST_HU and np.percentile(hu, 25) < -CONTRAST_HU / 2
    )


def _around(image: Image, structure: Structure) -> tuple[Floats, Floats, Grid]:
    """CT numbers near a structure, and their distances from it, negative inside."""
    low, high = structure.box_mm
    voxel_mm = max(0.75, float(np.max(high - low)) / 60)
    grid = Grid.covering(low - SHELL_MM[1], high + SHELL_MM[1], voxel_mm)
    mask = structure.mask(grid)
    outside, inside = ndimage.distance_transform_edt(~mask), ndimage.distance_transform_edt(mask)
    return _sampled(image, grid), voxel_mm * np.where(mask, 0.5 - inside, outside - 0.5).ravel(), grid


def _sampled(image: Image, grid: Grid) -> Floats:
    places = image.grid.position(grid.centres_mm()).T[::-1]
    hu: Floats = ndimage.map_coordinates(image.hu, places, np.float32, order=1, cval=AIR_HU)
    return hu


def _wrong_side(excess_hu: Floats, beyond_mm: Floats) -> tuple[float, Mask]:
    shell = (beyond_mm > SHELL_MM[0]) & (beyond_mm <= SHELL_MM[1])
    wrong = shell & (excess_hu > 0)
    return int(wrong.sum()) / max(int(shell.sum()), 1), wrong
