"""A cylinder of water 20 cm across, with the test shapes of Shepard et al. (1999) and a horseshoe.

The papers give no sizes but the 5 cm square that the U is cut from. The others are ours.
"""

from typing import Literal

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.anatomy.structure import Structure, trace
from reopt.arrays import Floats

Shape = Literal["square", "l", "u", "horseshoe"]


def water_cylinder(shape: Shape) -> tuple[Image, dict[str, Structure]]:
    """With the roles `ptv`, `organ`, `nodes` and `body`. All but the body are 6 cm long."""
    grid = Grid.covering(np.array([-110.0, -110, -60]), np.array([110.0, 110, 60]), (1, 1, 5))
    axes = grid.axes_mm
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij", sparse=True)
    radius = np.hypot(x, y)

    def box(left: float, right: float, front: float, back: float) -> Floats:
        """Negative inside, as are all shapes here."""
        return np.maximum(np.maximum(left - x, x - right), np.maximum(front - y, y - back))

    square = box(-25, 25, -25, 25)
    target, organ = {
        "square": (square, box(31, 51, -10, 10)),
        "l": (np.maximum(square, -box(-7, 60, -7, 60)), box(-1, 25, -1, 25)),
        "u": (np.maximum(square, -box(-13, 13, -9, 60)), box(-7, 7, -3, 25)),
        "horseshoe": (np.maximum(np.abs(radius - 27) - 10, y - np.abs(x)), radius - 11),
    }[shape]
    nodes = np.maximum(radius - 65, -np.minimum(target, organ - 6))
    shapes = {"ptv": target, "organ": organ, "nodes": nodes}
    structures = {role: trace(np.maximum(each, np.abs(z) - 30), *axes) for role, each in shapes.items()}
    body = radius - 100 + 0 * z
    hu = np.rint(AIR_HU * np.clip(0.5 + body, 0, 1)).astype(np.int16)
    return Image(hu, grid, axes[2]), structures | {"body": trace(body, *axes)}
