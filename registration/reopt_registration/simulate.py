"""Simulated treatment days, with their true contours known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import AIR_HU, Image
from reopt.anatomy.structure import Structure, Structures
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.errors import InputError
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.synthetic import later
from reopt.kernels import on_all_cores
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.protocol.schema import Protocol
from reopt_registration.deformation import Deformation, translation
from reopt_registration.motion import Motion, course_motion, deform, draw_motion
from reopt_registration.working_image import enlarged, local_mean

SCAN_REACH_MM = 105  # a daily scan is shorter than a planning one
BEYOND_TARGET_MM = 30  # but it shows all targets
CT_NOISE_HU, CONE_BEAM_NOISE_HU = 12, 30
CONE_BEAM_RADIUS_MM, CONE_BEAM_REACH_MM = 130, 80
GRAIN_MM, GRAIN_HU = 2.0, 6  # the mottle of soft tissue, which is new each day
KINDS_HU = ((-200, -35), (-35, 130))  # fat, and all other soft tissue


@dataclass(frozen=True)
class Day:
    image: Image
    structures: Structures  # the truth
    deformation: Deformation
    motion: Motion
    own_frame: bool = False  # of reference, as a cone-beam CT has
    isocenter_mm: Point | None = None  # where the image marks one

    def scan(self, planning: Origin) -> Scan:
        """As a later series of the patient."""
        marks = (self.isocenter_mm,) if self.isocenter_mm else ()
        return Scan(self.image, later(planning, self.own_frame), isocenters_mm=marks)


def simulate_fraction(
    case: Case, seed: int = 0, day: int = 1, *, days: int | None = None, cone_beam: bool = False
) -> Day:
    """One day of the course that a seed stands for, counted from 1. `follow` takes it as it is.

    The first target moves against the bones, and a neck shrinks over the `days`, by default the protocol's.
    """
    return simulated(case.anatomy, case.protocol, case.setup.isocenter_mm, seed, day, days, cone_beam)


def simulated(
    anatomy: PlanningAnatomy,
    protocol: Protocol,
    isocenter_mm: Point,
    seed: int,
    day: int,
    days: int | None = None,
    cone_beam: bool = False,
) -> Day:
    """The same, without a dose matrix. A cone-beam CT marks the isocentre, as a real one does."""
    if seed < 0 or day < 0 or (days is not None and days < 1):
        raise InputError("`seed` and `day` cannot be negative, and a course has at least one of `days`.")
    structures, (target, *others) = anatomy.structures, protocol.drawn_targets(anatomy.structures)
    motion = course_motion(structures, seed, day, min(max(day - 0.5, 0) / (days or protocol.fractions), 1))
    made = simulate_day(anatomy.image, structures, seed, day, motion, target, others)
    if not cone_beam:
        return made
    centre_mm = structures[target].centroid_mm
    made = as_cone_beam(made, centre_mm, 1000 * seed + day)
    return replace(made, isocenter_mm=as_point(isocenter_mm - centre_mm))


def simulate_day(
    planning: Image,
    structures: Structures,
    seed: int = 0,
    day: int = 0,
    motion: Motion | None = None,
    target: str = "ctv",
    other_targets: Sequence[str] = (),
) -> Day:
    """A CT in the planning frame of reference, with the patient set up to the room's lasers."""
    if target not in structures:
        raise InputError(f"There is no structure {target!r}. Name one as `target`: {', '.join(structures)}.")
    motion, rng = motion or draw_motion(seed, day), np.random.default_rng([seed, 2, day])
    deformation = deform(planning, structures, motion, target)
    grid, z = planning.grid, planning.grid.axes_mm[2]
    ends_mm = [structures[target].centroid_mm[2] + side * SCAN_REACH_MM for side in (-1, 1)]
    for role in (target, *other_targets):
        ends_mm += [
            structures[role].box_mm[0][2] - BEYOND_TARGET_MM,
            structures[role].box_mm[1][2] + BEYOND_TARGET_MM,
        ]
    scanned = np.flatnonzero((z >= min(ends_mm)) & (z <= max(ends_mm)))
    slices_mm = z[scanned]
    todays_grid = Grid((*grid.origin_mm[:2], slices_mm[0]), grid.spacing_mm, (len(scanned), *grid.shape[1:]))

    around = np.arange(scanned[0] - 10, scanned[-1] + 11)
    hu = planning.hu[around.clip(0, len(z) - 1)].astype(np.float32)
    source = Grid((*grid.origin_mm[:2], z[0] + around[0] * grid.spacing_mm[2]), grid.spacing_mm, hu.shape)
    if "rectum" in structures and rng.random() < 0.5:
        lumen = ndimage.maximum_filter(structures["rectum"].mask(source), (1, 3, 3))
        hu[lumen & ndimage.maximum_filter(hu < -200, (1, 5, 5))] = 25
    hu = deformation.pull(_without_texture(hu, source), source, todays_grid, AIR_HU)
    hu += (hu > KINDS_HU[0][0]) * _mottle(todays_grid, rng)

    truth = {role: deformation.carry(structure, slices_mm) for role, structure in structures.items()}
    if "rectum" in truth and not truth["rectum"].is_empty and rng.random() < 0.5:
        hu[_gas_pocket(truth["rectum"], todays_grid, rng)] = -950
    hu += CT_NOISE_HU * rng.standard_normal(hu.shape, np.float32)
    return Day(Image(_stored(hu), todays_grid, slices_mm, planning.position), truth, deformation, motion)


def as_cone_beam(day: Day, centre_mm: Floats, seed: int = 0) -> Day:
    """With shading, streaks, noise and a small field of view, in a frame whose origin is `centre_mm`."""
    rng, grid = np.random.default_rng([seed, 3]), day.image.grid
    axes = [axis - c for axis, c in zip(grid.axes_mm, centre_mm, strict=True)]
    reach = CONE_BEAM_RADIUS_MM + 5, CONE_BEAM_RADIUS_MM + 5, CONE_BEAM_REACH_MM
    kept = [np.flatnonzero(np.abs(axis) <= r) for axis, r in zip(axes, reach, strict=True)]
    axes = [axis[k] for axis, k in zip(axes, kept, strict=True)]
    hu = day.image.hu[np.ix_(*kept[::-1])].astype(np.float32)
    z, y, x = np.meshgrid(*(axis.astype(np.float32) for axis in axes[::-1]), indexing="ij", sparse=True)
    radius = np.hypot(x, y) / CONE_BEAM_RADIUS_MM

    error = rng.uniform(-60, 20) - rng.uniform(60, 140) * (1 - radius**2) + 0 * z  # cupping
    for wave in rng.normal(0, 2 * np.pi / 400, (4, 3)):  # scatter
        error += 18 * np.sin(wave[0] * x + wave[1] * y + wave[2] * z + rng.uniform(0, 2 * np.pi))
    for angle, offset, height in zip(*rng.uniform([0, -60, -60], [np.pi, 60, 60], (10, 3)).T, strict=True):
        streak = np.exp(-(((x * np.cos(angle) + y * np.sin(angle) - offset) / 2.5) ** 2))
        error += rng.normal(0, 35) * streak * np.exp(-(((z - height) / 15) ** 2))
    hu = np.where(hu > -700, rng.uniform(0.85, 1.1) * hu + error, hu)
    hu = np.where(radius <= 1, hu + CONE_BEAM_NOISE_HU * rng.standard_normal(hu.shape, np.float32), AIR_HU)

    image = Image(
        _stored(hu),
        Grid(as_point(np.array([axis[0] for axis in axes])), grid.spacing_mm, hu.shape),
        axes[2],
        day.image.position,
    )
    old = day.deformation
    moved = replace(
        old,
        rigid=old.rigid @ translation(centre_mm),
        grid=replace(old.grid, origin_mm=as_point(old.grid.origin_mm - centre_mm)),
    )
    structures = {role: each.moved(-centre_mm) for role, each in day.structures.items()}
    return Day(image, structures, moved, day.motion, own_frame=True)


def _without_texture(hu: Floats, grid: Grid) -> Floats:
    """Texture that travelled with the tissue would give the motion away. Borders with fat stay sharp."""
    sigma = 1 / np.array(grid.spacing_mm[::-1])
    hu = ndimage.gaussian_filter(hu, sigma * [0, 1, 1], truncate=2.5)
    kinds = [(hu > low) & (hu <= high) for low, high in KINDS_HU]
    means = on_all_cores(lambda kind: local_mean(hu, kind, GRAIN_MM * sigma), kinds)
    return np.select(kinds, means, hu)


def _mottle(grid: Grid, rng: np.random.Generator) -> Floats:
    step = max(1, round(2 * GRAIN_MM / grid.spacing_mm[0]))
    coarse = rng.standard_normal([size // step + 2 for size in grid.shape], np.float32)
    return GRAIN_HU * enlarged(coarse, step, grid.shape)


def _gas_pocket(rectum: Structure, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    rim = tuple(2 * round(4 / spacing) + 1 for spacing in grid.spacing_mm[1::-1])
    lumen = ndimage.minimum_filter(rectum.mask(grid), (1, *rim))
    height_mm = rectum.centroid_mm[2] + rng.uniform(-20, 30)
    return lumen & (np.abs(grid.axes_mm[2] - height_mm) < rng.uniform(6, 15))[:, None, None]


def _stored(hu: Floats) -> np.ndarray:
    return np.rint(hu.clip(-1024, 32767)).astype(np.int16)
