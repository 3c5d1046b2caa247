"""A synthetic thorax, with a nodule in the left lung. It is nobody's anatomy."""

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.solids import Solids
from reopt.anatomy.structure import Structure
from reopt.arrays import Point

NODULE_MM = (78.0, 22.0, 0.0)


def synthetic_thorax(
    seed: int = 0, pixel_mm: float = 1.5, nodule_mm: Point = NODULE_MM, diameter_mm: float = 20.0
) -> tuple[Image, dict[str, Structure]]:
    """A CT, and its structures in the roles of `lung-sbrt`. The seed is that of the noise."""
    solids = Solids((180, 126, 100), pixel_mm)
    x, y, z = solids.x, solids.y, solids.z
    body = ((np.abs(x / (162 + 0.05 * z)) ** 2.4 + np.abs(y / 110) ** 2.4) ** (1 / 2.4) - 1) * 110
    heart = solids.ellipsoid((18, -34, -32), (54, 44, 48))
    domes = solids.both_sides((66, 0, -125), (80, 90, 55))
    cavity = np.maximum.reduce([solids.both_sides((74, 2, -25), (62, 84, 120)), body + 24, -heart, -domes])
    nodule = solids.ellipsoid(nodule_mm, (1, 1, 1), diameter_mm / 2)
    canal = solids.tube(0, 76, 8)
    vertebrae = np.maximum(np.minimum(solids.tube(0, 52, 17), canal - 5), 2.5 - np.abs(z % 24 - 12))
    ribs = np.maximum(np.abs(body + 19) - 4, np.abs((z - 0.25 * y) % 26 - 13) - 6)
    sternum = solids.ellipsoid((0, -92, 15), (15, 6, 75))
    bone = np.minimum.reduce([np.maximum(vertebrae, -canal), ribs, sternum])
    layers = [
        (body, -95),  # fat
        (body + 9, 48),  # muscle
        (cavity, -780),
        (heart, 38),
        (solids.between(solids.tube(0, 4, 8), 35, 200), -980),  # trachea
        (bone, 750),
        (bone + 3, 240),  # marrow
        (canal, 20),
        (nodule, 30),
    ]
    shapes = {
        "gtv": nodule,
        "lungs": cavity,
        "spinal_cord": solids.between(canal + 3, -95, 95),
        "heart": heart,
        "chest_wall": solids.between(np.maximum(np.abs(body + 15) - 9, 30 - x), -60, 60),
        "body": body,
    }
    return solids.image(body, layers, np.random.default_rng(seed)), solids.structures(shapes)
