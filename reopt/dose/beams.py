"""Where beams come from, and the lattice of beamlets in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt.anatomy.image import Position
from reopt.arrays import Floats, Mask, Point
from reopt.errors import InputError
from reopt.machine.couch import LEVEL, as_matrix
from reopt.machine.machine import Machine

# Rows: the patient's left, posterior and superior in the couch's IEC axes (right, to the gantry, up).
ON_THE_COUCH = {
    "HFS": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "FFS": [[-1, 0, 0], [0, 0, -1], [0, -1, 0]],
    "HFP": [[-1, 0, 0], [0, 0, 1], [0, 1, 0]],
    "FFP": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
}
PENUMBRA_MM = 7.0  # beamlets this close to the target's shadow are opened too, to lift its edge to 95%


@dataclass(frozen=True)
class Beam:
    gantry_deg: float
    collimator_deg: float
    couch_deg: float
    isocenter_mm: Point
    position: Position = "HFS"
    sad_mm: float = 1000.0
    couch_rotation_deg: Point = LEVEL  # a day's correction of the setup. Its yaw adds to `couch_deg`

    @property
    def support_deg(self) -> float:
        """The couch angle that the machine is set to."""
        return round(self.couch_deg + self.couch_rotation_deg[2], 6) % 360

    @cached_property
    def axes(self) -> Floats:
        """Rows, in patient coordinates: leaf travel (X), across the leaves (Y), towards the source (Z)."""
        return self.axes_at(np.array([self.gantry_deg]))[0]

    @property
    def room_axes(self) -> Floats:
        """Columns: the axes of a couch that corrects nothing, in patient coordinates."""
        axes = np.array(ON_THE_COUCH[self.position], float)
        return axes @ as_matrix(self.couch_rotation_deg).T if any(self.couch_rotation_deg) else axes

    def axes_at(self, gantry_deg: Floats) -> Floats:
        """For other gantry angles."""
        couch, collimator = _turns(-self.couch_deg, 0, 1), _turns(self.collimator_deg, 0, 1)
        turns = couch @ _turns(gantry_deg, 2, 0) @ collimator
        return (self.room_axes @ turns).transpose(0, 2, 1)

    @property
    def source_mm(self) -> Floats:
        return self.isocenter_mm + self.sad_mm * self.axes[2]

    def project(self, points_mm: Floats) -> tuple[Floats, Floats, Floats]:
        """X and Y in the isocentre plane, and the distance from the source along the axis."""
        x, y, z = self.axes @ (points_mm - np.array(self.isocenter_mm)).T
        distance = self.sad_mm - z
        return x * self.sad_mm / distance, y * self.sad_mm / distance, distance

    def __str__(self) -> str:
        return f"gantry {self.gantry_deg:g}" + (f", couch {self.couch_deg:g}" if self.couch_deg else "")


def _turns(degrees: Floats | float, start: int, towards: int) -> Floats:
    """The rotations that turn one axis towards another."""
    radians = np.radians(np.atleast_1d(degrees))
    turns = np.tile(np.eye(3), (len(radians), 1, 1))
    turns[:, start, start] = turns[:, towards, towards] = np.cos(radians)
    turns[:, towards, start], turns[:, start, towards] = np.sin(radians), -np.sin(radians)
    return turns


@dataclass(frozen=True)
class Field:
    """One beam's rectangle of beamlets. A row is a leaf pair, and `open` marks the beamlets in use."""

    x_edges_mm: Floats
    y_edges_mm: Floats
    open: Mask


def averaging(fine_mm: Floats, coarse_mm: Floats) -> Floats:
    """The matrix that averages values between fine edges over the cells between coarse ones."""
    return np.diff(fine_mm.clip(coarse_mm[:-1, None], coarse_mm[1:, None])) / np.diff(coarse_mm)[:, None]


def room_mm(motion_mm: float) -> float:
    """How far around the planned target's shadow a field may open, if the target moves this much."""
    return motion_mm + PENUMBRA_MM + 15


def check_clearance(beams: Sequence[Beam], machine: Machine) -> None:
    for beam in beams:
        if any(collision.occurs(beam.gantry_deg, beam.couch_deg) for collision in machine.collisions):
            raise InputError(
                f"The beam at {beam} would collide on {machine.name}, or cannot be set there. "
                "Choose other angles."
            )


def open_field(beam: Beam, target_mm: Floats, machine: Machine, beamlet_mm: float) -> Field:
    """The beamlets that see the target. The lattice is fixed to the machine, with edges on leaf edges."""
    u, v, _ = beam.project(target_mm)
    leaves = machine.mlc.boundaries_mm
    size_mm = max(np.ptp(u), np.ptp(v)) + 2 * PENUMBRA_MM
    needed_mm = 2 * (np.array([np.abs(u).max(), np.abs(v).max()]) + PENUMBRA_MM)
    if size_mm > machine.beam.max_field_mm:
        raise InputError(
            f"At {beam} the target needs a field of {size_mm:.0f} mm: "
            f"{machine.name} is modelled up to {machine.beam.max_field_mm:g} mm. Check the target's contours."
        )
    if (needed_mm > (largest_mm := 2 * machine.mlc.largest_field_mm[1::2])).any():
        raise InputError(
            f"At {beam} the target is too large, or lies too far from the isocentre: it needs a field of "
            f"{needed_mm[0]:.0f} x {needed_mm[1]:.0f} mm around the axis, and {machine.name} opens to "
            f"{largest_mm[0]:g} x {largest_mm[1]:g} mm. Turn the collimator, or move the isocentre."
        )
    half = np.ceil(machine.mlc.travel_mm / beamlet_mm)
    columns = beamlet_mm * np.arange(-half, half + 1)
    lit = np.zeros((int(np.ptp(u)) + 2, int(np.ptp(v)) + 2), bool)  # in millimetres
    lit[np.rint(u - u.min()).astype(int), np.rint(v - v.min()).astype(int)] = True
    around = np.r_[0, PENUMBRA_MM * np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)][:, None]
    # For each way around, the row or the column that each millimetre then falls in.
    row = (leaves.searchsorted(v.min() + np.arange(lit.shape[1]) + around.imag) - 1).clip(0, len(leaves) - 2)
    column = (columns.searchsorted(u.min() + np.arange(len(lit)) + around.real) - 1).clip(0, len(columns) - 2)
    in_row, in_column = (
        (each[..., None] == np.arange(each.min(), each.max() + 1)).astype(np.float32)
        for each in (row, column)
    )
    seen = (in_row.transpose(0, 2, 1) @ lit.T.astype(np.float32) @ in_column).any(axis=0)
    (low, high), (left, right) = (np.flatnonzero(seen.any(axis=axis))[[0, -1]] + [0, 1] for axis in (1, 0))
    x_edges, y_edges = columns[column.min() :][left : right + 1], leaves[row.min() :][low : high + 1]
    return Field(x_edges, y_edges, seen[low:high, left:right].copy())


def shadow(beam: Beam, field: Field, points_mm: Floats, before_mm: Floats, rim_mm: float = 3.0) -> Mask:
    """The beamlets that pass within `rim_mm` of one of the points, on their way to a place."""
    u, v, distance = beam.project(points_mm)
    ahead = distance < beam.project(before_mm[None])[2][0]
    u, v, shaded = u[ahead], v[ahead], np.zeros(np.add(field.open.shape, 1), int)
    (left, right), (low, high) = (
        (
            (edges.searchsorted(at - rim_mm) - 1).clip(0),
            edges.searchsorted(at + rim_mm).clip(0, len(edges) - 1),
        )
        for edges, at in ((field.x_edges_mm, u), (field.y_edges_mm, v))
    )
    for rows, columns, sign in (low, left, 1), (low, right, -1), (high, left, -1), (high, right, 1):
        np.add.at(shaded, (rows, columns), sign)
    return shaded.cumsum(axis=0).cumsum(axis=1)[:-1, :-1] > 0


def as_maps(fields: Sequence[Field], fluence: Floats) -> list[Floats]:
    """A fluence vector, which lists the open beamlets field by field and row by row, as rectangles."""
    maps, start = [], 0
    for field in fields:
        rectangle = np.zeros(field.open.shape, fluence.dtype)
        count = int(np.count_nonzero(field.open))
        rectangle[field.open] = fluence[start : start + count]
        maps.append(rectangle)
        start += count
    return maps


def as_vector(fields: Sequence[Field], maps: Sequence[Floats]) -> Floats:
    return np.concatenate([rectangle[field.open] for field, rectangle in zip(fields, maps, strict=True)])
