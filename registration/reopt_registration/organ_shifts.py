"""The nine anatomies of Khalaji (2013): four rectal shifts by two bladder sizes, and the plan's own."""

from dataclasses import replace

import numpy as np

from reopt.anatomy.structure import Structure, Structures
from reopt.errors import InputError

STEP_MM = 5.0
_DIRECTIONS = {"posterior": (0, 1, 0), "anterior": (0, -1, 0), "left": (1, 0, 0), "right": (-1, 0, 0)}


def organ_shifts(structures: Structures) -> dict[str, Structures]:
    if not {"rectum", "bladder"} <= structures.keys():
        raise InputError("The scenario organ-shifts needs a case with a rectum and a bladder.")
    days = {
        f"rectum {direction}, bladder {size}": {
            **structures,
            "rectum": structures["rectum"].moved(STEP_MM * np.array(unit)),
            "bladder": _stretched(structures["bladder"], change_mm),
        }
        for size, change_mm in (("smaller", -STEP_MM), ("larger", STEP_MM))
        for direction, unit in _DIRECTIONS.items()
    }
    return days | {"undeformed": structures}


def _stretched(structure: Structure, change_mm: float) -> Structure:
    """From front to back, about its middle."""
    front, back = (corner[1] for corner in structure.box_mm)
    middle, scale = np.array([0, (front + back) / 2]), np.array([1, 1 + change_mm / (back - front)])
    polygons = tuple(
        tuple(middle + scale * (outline - middle) for outline in plane) for plane in structure.polygons
    )
    return replace(structure, polygons=polygons)
