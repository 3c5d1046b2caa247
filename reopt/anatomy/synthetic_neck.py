"""A synthetic head and neck, with a tumour of the left tonsil. It is nobody's anatomy."""

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.solids import Solids
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats


def synthetic_neck(
    seed: int = 0, pixel_mm: float = 1.5, thinner_mm: float = 0.0, tumour_scale: float = 1.0
) -> tuple[Image, dict[str, Structure]]:
    """A CT, and its structures in the roles of `head-and-neck-70`. The seed is that of the noise.

    For a later day, each side sinks by `thinner_mm` at the level of the jaw, with its parotid and nodes, and
    the primary's widths change by `tumour_scale`. The bones stay.
    """
    solids = Solids((156, 114, 120), pixel_mm)
    x, y, z = solids.x, solids.y, solids.z
    head, shoulders = _step(z, -15, 30), 1 - _step(z, -110, -60)
    sunk_mm = thinner_mm * np.exp(-(((z - 20) / 70) ** 2))
    half_width = 60 + 16 * head + 88 * shoulders - sunk_mm
    half_depth = 60 + 32 * head + 20 * shoulders
    body = (np.hypot(x / half_width, (y - 10 + 20 * head) / half_depth) - 1) * 60

    spine_y = 34 + 0.0012 * (z + 20) ** 2 * (z < -20)
    canal = solids.tube(0, spine_y, 8.5)
    discs = 2 - np.abs((z + 120) % 18 - 9)
    vertebrae = np.maximum(np.minimum(solids.tube(0, spine_y - 17, 11), solids.tube(0, spine_y, 13)), discs)
    brain = solids.ellipsoid((0, 0, 135), (62, 76, 62))
    jaw = np.abs(solids.ellipsoid((0, -22, 0), (46, 66, 1e4))) - 5
    body_of_jaw = solids.between(np.maximum(jaw, y + 18), 12, 32)
    mandible = np.minimum(body_of_jaw, solids.between(np.maximum(jaw, np.abs(y + 26) - 10), 12, 68))
    bone = np.minimum.reduce(
        [
            np.maximum(solids.between(vertebrae, -200, 70), -canal),
            np.maximum(np.abs(brain - 3) - 3, -canal + 5),  # skull
            mandible,
            solids.ellipsoid((0, -62, 66), (28, 24, 8)),  # maxilla
            solids.both_sides((68, -28, -102), (52, 7, 7)),  # clavicles
            solids.both_sides((112, 12, -112), (20, 20, 20)),  # humeral heads
        ]
    )
    airway = solids.between(solids.tube(0, -14 - 12 * (1 - _step(z, -40, 0)), 6), -200, 62)
    left, right = (
        solids.ellipsoid((side * (59 - 0.8 * thinner_mm), 2, 48), (12, 17, 25)) for side in (1, -1)
    )

    tumour = solids.ellipsoid((23, -12, 24), (17, 20, 25), tumour_scale)
    nodes = [solids.between(solids.tube(side * (37 - sunk_mm / 2), 4, 14), -62, 38) for side in (1, -1)]
    ptv63 = np.maximum(solids.between(nodes[0], -15, 38), -tumour)
    ptv56 = np.maximum(np.minimum(solids.between(nodes[0], -62, -15), nodes[1]), -tumour)
    organs = {
        "brainstem": solids.between(solids.tube(0, spine_y - 0.2 * (z - 70), 11), 70, 112),
        "spinal_cord": solids.between(canal + 3.5, -112, 70),
        "mandible": mandible,
        "parotid_left": left,
        "parotid_right": right,
        "larynx": solids.between(solids.tube(0, -27, 14), -58, -22),
        "esophagus": solids.between(solids.tube(-2, spine_y - 36, 6), -112, -60),
    }
    layers = [
        (body, -90),  # fat
        (body + 7, 50),  # muscle
        (np.minimum(*nodes) + 5, -40),
        (np.minimum(left, right), -10),
        (brain, 32),
        (tumour + 5, 85),
        (organs["larynx"], 110),
        (bone, 900),
        (bone + 3, 300),  # marrow
        (solids.between(canal, -200, 70), 20),
        (airway, -980),
    ]
    shapes = {"ptv70": tumour, "ptv63": ptv63, "ptv56": ptv56, **organs, "body": body}
    return solids.image(body, layers, np.random.default_rng(seed)), solids.structures(shapes)


def _step(z_mm: Floats, low_mm: float, high_mm: float) -> Floats:
    """Rises smoothly from 0 to 1."""
    share = np.clip((z_mm - low_mm) / (high_mm - low_mm), 0, 1)
    return share**2 * (3 - 2 * share)
