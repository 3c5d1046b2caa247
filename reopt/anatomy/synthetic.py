"""A synthetic male pelvis, with bone, gas, soft-tissue contrast and noise. It is nobody's anatomy."""

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.solids import Solids
from reopt.anatomy.structure import Structure


def synthetic_pelvis(
    seed: int = 0, pixel_mm: float = 1.5, ellipsoidal: bool = False
) -> tuple[Image, dict[str, Structure]]:
    """A CT and its structures by role. Seed 0 is the standard patient; other seeds vary the build.

    The gland narrows to an apex, and the CTV takes in the roots of both vesicles, unless it is `ellipsoidal`.
    """
    rng = np.random.default_rng(seed)
    build, gland, filling = (1.0, 1.0, 1.0) if seed == 0 else rng.uniform([0.9, 0.8, 0.85], [1.07, 1.15, 1.2])
    solids = Solids((201, 135, 90), pixel_mm)
    x, y, z, ellipsoid, both_sides = solids.x, solids.y, solids.z, solids.ellipsoid, solids.both_sides

    width = (np.abs(x / (176 * build + 0.04 * z)) ** 2.6 + np.abs(y / (112 * build)) ** 2.6) ** (1 / 2.6)
    body = (width - 1) * 112
    prostate = ellipsoid((0, 0, 0), (23, 18, 20), gland)
    rectum_y = 18 * gland + 17 + 0.005 * z**2
    tube = np.hypot((x - 0.04 * z) / 1.15, y - rectum_y) - 13.5 - 1.5 * np.sin(z / 14)
    rectum = np.maximum(tube, np.abs(z - 4) - 54)
    if not ellipsoidal:
        lobes = np.minimum.reduce(
            [ellipsoid((0, 0, 4), (24, 17, 16), gland), ellipsoid((0, -1, -9), (14, 12, 14), gland)]
        )
        roots = (
            both_sides((gland * (10 + 4 * k), gland * (11 + 3 * k), gland * (15 + 4 * k)), (8, 6, 7))
            for k in range(3)
        )
        prostate = np.maximum(np.minimum.reduce([lobes, *roots]), 1 - tube)
    bladder = np.maximum(ellipsoid((2, -20, 16 + 27 * filling), (39, 33, 27), filling), 1 - prostate)
    left, right = (ellipsoid((side * 88 * build, 0, 12), (23, 23, 23)) for side in (1, -1))
    bones = [
        left,
        right,
        both_sides((118 * build, 8, -45), (17, 17, 62)),  # femoral shafts
        both_sides((68 * build, 4, 55), (12, 42, 38)),  # ilia
        both_sides((56 * build, 38, -35), (11, 17, 28)),  # ischia
        both_sides((19, -50, -6), (18, 9, 17)),  # pubis
        ellipsoid((0, 82, 60), (32, 11, 48)),  # sacrum
    ]
    bone = np.minimum.reduce(bones)

    layers = [
        (body, -95),  # fat
        (np.maximum(body + 18, -ellipsoid((0, 10, 25), (58, 70, 85))), 48),  # muscle
        (bone, 850),
        (bone + 3, 260),  # marrow
        (tube, 32),
        (ellipsoid((0.5, 18 * gland + 19, 18), (7, 6, 14)), -950),  # gas
        (bladder, 34),
        (bladder + 3, 6),  # urine
        (prostate, 42),
    ]
    shapes = {"ctv": prostate, "rectum": rectum, "bladder": bladder, "femur_left": left, "femur_right": right}
    return solids.image(body, layers, rng), solids.structures(shapes | {"body": body})
