"""How a simulated patient differs from the planning CT.

Each organ drives a velocity field, which bone stops; the deformation is that field's flow, and so cannot
fold. The registration knows nothing of this model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Point
from reopt_registration.deformation import Deformation, translation

# Standard deviations along x, y and z, setup included (doi 10.1186/1748-717X-4-13). We give half of each
# variance to the setup, and half to the prostate within the patient.
SYSTEMATIC_MM, RANDOM_MM = np.array([2.0, 2.6, 2.7]), np.array([2.9, 4.3, 3.9])
PROSTATE_TURN_DEG = np.array([6.1, 2.0, 2.8])  # PMID 15337537
SETUP_TURN_DEG, PROSTATE_STRAIN = 0.8, 0.04  # these, and the organs' filling below, are our own guesses
SLIDE_MM, FULL_BLADDER_SHARE = np.array([0.3, 1.2, 1.5]), 0.1  # and so are these
VOXEL_MM = 4.0


@dataclass(frozen=True)
class Motion:
    setup_shift_mm: Point = (0, 0, 0)  # of the whole patient
    setup_turn_deg: Point = (0, 0, 0)
    target_shift_mm: Point = (0, 0, 0)  # against the bones
    target_turn_deg: Point = (0, 0, 0)
    bladder_volume: float = 1.0  # relative to planning, roughly
    rectum_area: float = 1.0
    target_strain: Point = (0, 0, 0)  # relative lengthening along each axis
    fat_mm: float = 0.0  # gained under the skin
    target_slide_mm: Point = (0, 0, 0)  # against its neighbours, which only make room


def draw_motion(seed: int, day: int) -> Motion:
    """A seed is one course: its days share a systematic error, and a trend in weight."""
    course, rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1, day])

    def normal(source: np.random.Generator, sigma: Floats | float) -> Floats:
        return sigma * source.standard_normal(3).clip(-2.5, 2.5)

    setup, target = ((normal(course, SYSTEMATIC_MM) + normal(rng, RANDOM_MM)) / np.sqrt(2) for _ in range(2))
    bladder, rectum, fat = normal(rng, np.array([0.3, 0.2, 0.7]))
    motion = Motion(
        setup_shift_mm=as_point(setup),
        setup_turn_deg=as_point(normal(rng, SETUP_TURN_DEG)),
        target_shift_mm=as_point(target),
        target_turn_deg=as_point(normal(rng, PROSTATE_TURN_DEG)),
        bladder_volume=float(np.exp(bladder)),
        rectum_area=float(np.exp(rectum)),
        target_strain=as_point(normal(rng, PROSTATE_STRAIN)),
        fat_mm=float(fat + course.normal(-1.5, 2) * min(day / 39, 1)),
        target_slide_mm=as_point(normal(rng, SLIDE_MM)),
    )
    return replace(motion, bladder_volume=2.0) if rng.random() < FULL_BLADDER_SHARE else motion


def deform(image: Image, structures: Structures, motion: Motion, target: str = "ctv") -> Deformation:
    centre_mm, (low, high) = structures[target].centroid_mm, structures["body"].box_mm
    low, high = np.r_[low[:2] - 20, centre_mm[2] - 150], np.r_[high[:2] + 20, centre_mm[2] + 150]
    grid = Grid.covering(low, high, VOXEL_MM)
    steps = 4  # the flow backwards in time, by scaling and squaring (Arsigny et al. 2006)
    points, flow = grid.centres_mm(), -_velocity(image, structures, motion, target, grid) / 2**steps
    for _ in range(steps):
        so_far = Deformation(grid=grid, displacement_mm=flow.reshape(*grid.shape, 3))
        flow = flow + so_far.displacement(points + flow)
    inner = Deformation(grid=grid, displacement_mm=flow.reshape(*grid.shape, 3))

    turn = Rotation.from_rotvec(motion.setup_turn_deg, degrees=True).as_matrix()
    rigid = translation(centre_mm - turn.T @ (centre_mm + motion.setup_shift_mm))
    rigid[:3, :3] = turn.T
    displacement = inner.displacement(Deformation(rigid).to_planning(points)) @ turn.T
    return Deformation(rigid, grid, displacement.reshape(*grid.shape, 3).astype(np.float32))


def _velocity(image: Image, structures: Structures, motion: Motion, target: str, grid: Grid) -> Floats:
    points = grid.centres_mm()

    def reach(mask: np.ndarray, fade_mm: float) -> Floats:
        """1 in a mask, and falling smoothly with the distance from it."""
        if not mask.any():
            return np.zeros((grid.size, 1))
        distance = ndimage.distance_transform_edt(~mask, sampling=VOXEL_MM)
        return np.exp(-((distance / fade_mm) ** 2)).reshape(-1, 1)

    gland = structures[target].mask(grid)
    velocity = np.zeros_like(points)
    if bladder := structures.get("bladder"):  # it fills upwards and forwards from its neck
        neck_mm = np.r_[bladder.centroid_mm[:2], bladder.box_mm[0][2]]
        velocity += (
            reach(bladder.mask(grid), 22)
            * np.log(motion.bladder_volume)
            * [0.25, 0.35, 0.4]
            * (points - neck_mm).clip(-70, 70)
        )
    if rectum := structures.get("rectum"):
        drawn = [
            (z, np.vstack(plane).mean(axis=0))
            for z, plane in zip(rectum.planes_mm, rectum.polygons, strict=True)
            if plane
        ]
        axis = [np.interp(points[:, 2], [z for z, _ in drawn], [c[a] for _, c in drawn]) for a in (0, 1)]
        velocity[:, :2] += (
            reach(rectum.mask(grid), 14)
            * np.log(motion.rectum_area)
            / 2
            * (points[:, :2] - np.transpose(axis))
        )
    offset = points - structures[target].centroid_mm
    velocity *= 1 - reach(gland, 12)  # the neighbours' filling does not swell the gland
    velocity += reach(gland, 25) * (
        motion.target_shift_mm
        + offset * motion.target_strain
        + np.cross(np.radians(motion.target_turn_deg), offset)
    )
    if any(motion.target_slide_mm):
        way = (structures[target].moved(share * np.array(motion.target_slide_mm)) for share in (0.5, 1))
        swept = np.logical_or.reduce([gland, *(each.mask(grid) for each in way)])
        velocity += reach(swept, 8) * motion.target_slide_mm
    if motion.fat_mm:
        outwards = offset * [1, 1, 0] / np.linalg.norm(offset[:, :2], axis=1, keepdims=True).clip(30)
        skin = ~structures["body"].mask(grid)
        velocity += reach(skin & (~skin).any(axis=(1, 2), keepdims=True), 18) * motion.fat_mm * outwards

    bone = average(image.hu, image.grid, grid, lambda hu: hu > 200) > 0.3
    for role in "femur_left", "femur_right":
        bone |= structures[role].mask(grid) if role in structures else False
    velocity *= 1 - reach(bone & ~ndimage.maximum_filter(gland, 3), 9)
    smooth = ndimage.gaussian_filter(velocity.reshape(*grid.shape, 3).astype(np.float32), (0.8, 0.8, 0.8, 0))
    return smooth.reshape(-1, 3)
