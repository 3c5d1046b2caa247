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
BLADDER_LOG, RECTUM_LOG = 0.3, 0.2  # of the logarithms of a volume and of an area
VOXEL_MM = 4.0

# A neck's figures are all our own guesses. The first three hold at the end of the median course.
NECK_THINNER_MM, TUMOUR_VOLUME, PAROTID_VOLUME = 5.0, 0.7, 0.75
NECK_SIGMAS = 1.5, 0.8, 1.5  # of the setup's mm and degrees, and of a nod: each systematic, and again random
NOD_OVER_MM = 50.0
PAROTIDS = "parotid_left", "parotid_right"
NECK_ORGANS = {*PAROTIDS, "mandible", "larynx", "brainstem", "oral_cavity"}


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
    nod_deg: float = 0.0  # of what lies above the target against what lies below, bones included
    thinner_mm: float = 0.0  # the skin sinks by so much, and what lies deeper by less
    parotid_volume: float = 1.0  # relative to planning, roughly


def draw_motion(seed: int, day: int) -> Motion:
    """A seed is one course: its days share a systematic error, and a trend in weight."""
    course, rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1, day])

    setup, target = (
        (_normal(course, SYSTEMATIC_MM) + _normal(rng, RANDOM_MM)) / np.sqrt(2) for _ in range(2)
    )
    bladder, rectum, fat = _normal(rng, np.array([BLADDER_LOG, RECTUM_LOG, 0.7]))
    motion = Motion(
        setup_shift_mm=as_point(setup),
        setup_turn_deg=as_point(_normal(rng, SETUP_TURN_DEG)),
        target_shift_mm=as_point(target),
        target_turn_deg=as_point(_normal(rng, PROSTATE_TURN_DEG)),
        bladder_volume=float(np.exp(bladder)),
        rectum_area=float(np.exp(rectum)),
        target_strain=as_point(_normal(rng, PROSTATE_STRAIN)),
        fat_mm=float(fat + course.normal(-1.5, 2) * min(day / 39, 1)),
        target_slide_mm=as_point(_normal(rng, SLIDE_MM)),
    )
    return replace(motion, bladder_volume=2.0) if rng.random() < FULL_BLADDER_SHARE else motion


def course_motion(structures: Structures, seed: int, day: int, share: float) -> Motion:
    """On a day by which this share of the course has passed. Whatever is no neck moves as a pelvis does.

    The planning CT caught the organs in one of their daily states, so half of the variance of their turn,
    strain and filling is common to a course's days.
    """
    if structures.keys() & NECK_ORGANS and not structures.keys() & {"rectum", "bladder"}:
        return _neck_motion(seed, day, share)
    today, rng = draw_motion(seed, day), np.random.default_rng([seed, 4])

    def shared(own: Point | float, sigma: Floats | float) -> Floats:
        return (np.array(own) + _normal(rng, sigma)) / np.sqrt(2)

    return replace(
        today,
        target_turn_deg=as_point(shared(today.target_turn_deg, PROSTATE_TURN_DEG)),
        target_strain=as_point(shared(today.target_strain, PROSTATE_STRAIN)),
        bladder_volume=float(np.exp(shared(np.log(today.bladder_volume), BLADDER_LOG)[0])),
        rectum_area=float(np.exp(shared(np.log(today.rectum_area), RECTUM_LOG)[0])),
    )


def _neck_motion(seed: int, day: int, share: float) -> Motion:
    """In a mask. The neck, the tumour and the parotids shrink steadily, each course at its own rate."""
    course, rng = np.random.default_rng([seed, 5]), np.random.default_rng([seed, 6, day])
    shift, turn, posture = (_normal(course, sigma) + _normal(rng, sigma) for sigma in NECK_SIGMAS)
    thinner, tumour, parotids = share * np.exp(_normal(course, 0.35))
    return Motion(
        setup_shift_mm=as_point(shift),
        setup_turn_deg=as_point(turn),
        nod_deg=float(posture[0]),
        thinner_mm=float(NECK_THINNER_MM * thinner),
        target_strain=as_point(np.full(3, np.log(TUMOUR_VOLUME) / 3 * tumour)),
        parotid_volume=float(PAROTID_VOLUME**parotids),
    )


def _normal(source: np.random.Generator, sigma: Floats | float) -> Floats:
    return sigma * source.standard_normal(3).clip(-2.5, 2.5)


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

    if motion.thinner_mm:
        velocity += motion.thinner_mm * _inwards(structures["body"].mask(grid))
    for role in PAROTIDS:
        if role in structures and motion.parotid_volume != 1:
            towards = points - structures[role].centroid_mm
            velocity += reach(structures[role].mask(grid), 8) * np.log(motion.parotid_volume) / 3 * towards

    bone = average(image.hu, image.grid, grid, lambda hu: hu > 200) > 0.3
    for role in "femur_left", "femur_right":
        bone |= structures[role].mask(grid) if role in structures else False
    velocity *= 1 - reach(bone & ~ndimage.maximum_filter(gland, 3), 9)
    if motion.nod_deg:
        angles = np.radians(motion.nod_deg) / 2 * np.tanh(offset[:, 2:] / NOD_OVER_MM)
        velocity += angles * np.cross([1, 0, 0], offset)
    smooth = ndimage.gaussian_filter(velocity.reshape(*grid.shape, 3).astype(np.float32), (0.8, 0.8, 0.8, 0))
    return smooth.reshape(-1, 3)


def _inwards(body: np.ndarray) -> Floats:
    """Within each slice: of length 1 at the skin, and fading with the depth."""
    blurred = ndimage.gaussian_filter(body.astype(np.float32), (0, 20 / VOXEL_MM, 20 / VOXEL_MM))
    along_y, along_x = np.gradient(blurred, axis=(1, 2))
    steepness = np.hypot(along_x, along_y)
    skin = body & ~ndimage.minimum_filter(body, (1, 3, 3))
    return np.stack([along_x, along_y, 0 * blurred], axis=-1).reshape(-1, 3) / np.median(steepness[skin])
