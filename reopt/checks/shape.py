"""How far apart two outlines of one organ are, as they lie or once they are laid over each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Mask, thinned
from reopt.kernels import on_all_cores

VOXEL_MM, ROOM_MM = 2.0, 8.0
POINTS = 1200
NEAR_MM = 1.0
WORST = 0.99  # the share of a surface that a distance speaks for
_SIDES = (
    ("on the right", "on the left"),
    ("at the front", "at the back"),
    ("at its lower end", "at its upper end"),
)


@dataclass(frozen=True)
class Shape:
    structure: Structure

    @cached_property
    def _voxels(self) -> tuple[Grid, Mask]:
        low, high = self.structure.box_mm
        voxel_mm = max(
            min(VOXEL_MM, float(np.min(high - low)) / 5), float(np.prod(high - low + 16)) ** (1 / 3) / 50
        )
        grid = Grid.covering(low - ROOM_MM, high + ROOM_MM, voxel_mm)
        return grid, self.structure.mask(grid)

    @cached_property
    def _distances_mm(self) -> Floats:
        grid, mask = self._voxels
        outside, inside = on_all_cores(ndimage.distance_transform_edt, (~mask, mask))
        return (grid.spacing_mm[0] * np.where(mask, 0.5 - inside, outside - 0.5)).astype(np.float32)

    @cached_property
    def surface_mm(self) -> Floats:
        """The middles of the faces between voxels inside and outside."""
        grid, mask = self._voxels
        faces = [np.argwhere(np.diff(mask, axis=axis)) + np.eye(3)[axis] / 2 for axis in range(3)]
        points = np.vstack(faces)[:, ::-1] * grid.spacing_mm + grid.origin_mm
        if not len(points):
            return self.corners_mm
        return points[thinned(np.arange(len(points)), POINTS / len(points))]

    def distance_mm(self, points_mm: Floats) -> Floats:
        """To the surface, and negative inside."""
        grid = self._voxels[0]
        beyond = np.linalg.norm(points_mm - points_mm.clip(*grid.box_mm), axis=1)
        return grid.interpolate(self._distances_mm, points_mm) + beyond

    def exact_mm(self, points_mm: Floats) -> Floats:
        """As `distance_mm`, and with the parts that are thinner than a voxel."""
        distances_mm = self.distance_mm(points_mm)
        if len(far := np.flatnonzero(np.abs(distances_mm) > NEAR_MM)):
            to_corner_mm = self._corners.query(points_mm[far])[0]
            distances_mm[far] = distances_mm[far].clip(-to_corner_mm, to_corner_mm)
        return distances_mm

    @cached_property
    def corners_mm(self) -> Floats:
        return np.vstack(self.structure.contours())

    @cached_property
    def _corners(self) -> KDTree:
        return KDTree(self.corners_mm, balanced_tree=False, compact_nodes=False)


@dataclass(frozen=True)
class Difference:
    apart_mm: float
    where: str  # in words
    longer_mm: float  # from feet to head
    position_mm: Floats  # where they are furthest apart, as the first one lies


def difference(shape: Shape, other: Shape, placed: Floats | None = None) -> Difference:
    """`placed` is the rigid matrix that lays `shape` over `other`."""
    placed = np.eye(4) if placed is None else placed
    own, theirs = moved(shape.surface_mm, placed), other.surface_mm
    apart = np.abs(np.r_[other.exact_mm(own), shape.exact_mm(moved(theirs, np.linalg.inv(placed)))])
    worst = float(np.quantile(apart, WORST))
    points_mm = np.vstack([own, theirs])
    towards = points_mm[apart >= worst].mean(axis=0) - other.structure.centroid_mm
    axis = int(np.abs(towards).argmax())
    return Difference(
        worst,
        _SIDES[axis][int(towards[axis] > 0)],
        _length_mm(own, moved(shape.corners_mm, placed)) - _length_mm(theirs, other.corners_mm),
        moved(points_mm[apart.argmax()], np.linalg.inv(placed)),
    )


def _length_mm(*points_mm: Floats) -> float:
    """The corners reach into an end that is too thin for the voxels."""
    return float(np.ptp(np.vstack(points_mm)[:, 2]))


def laid_over(shape: Shape, other: Shape) -> Floats:
    """The rigid matrix that fits most of one surface to another, by Gauss-Newton with Cauchy's weights."""
    placed, centre = np.eye(4), other.structure.centroid_mm
    placed[:3, 3] = centre - shape.structure.centroid_mm
    for _ in range(8):
        points = moved(shape.surface_mm[::2], placed)
        apart, *stepped = (
            other.distance_mm(points + step) for step in np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        )
        normals = np.transpose(np.subtract(stepped[:3], stepped[3:])) / 2
        jacobian = np.hstack([np.cross(points - centre, normals), normals])
        weighted = jacobian.T / (1 + (apart / VOXEL_MM) ** 2)
        # A ball fits itself at any turn: the damping keeps it as it lies.
        damping = len(points) * np.diag([2, 2, 2, 0.01, 0.01, 0.01])
        turn, move = np.linalg.solve(weighted @ jacobian + damping, -weighted @ apart).reshape(2, 3)
        step = np.eye(4)
        step[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
        step[:3, 3] = centre + move - step[:3, :3] @ centre
        placed = step @ placed
    return placed


def is_same(a: Structure, b: Structure) -> bool:
    """But for what a round trip through a contouring tool changes."""
    return a is b or (
        len(a.planes_mm) == len(b.planes_mm)
        and np.allclose(a.areas_mm2, b.areas_mm2, rtol=0.005, atol=3)
        and np.allclose(np.r_[a.centroid_mm, *a.box_mm], np.r_[b.centroid_mm, *b.box_mm], rtol=0, atol=0.3)
    )


def moved(points_mm: Floats, matrix: Floats) -> Floats:
    return points_mm @ matrix[:3, :3].T + matrix[:3, 3]
