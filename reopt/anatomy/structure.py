"""A structure is a stack of slabs, each cut out by polygons under the even-odd rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import contourpy
import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats, Integers, Mask
from reopt.errors import InputError
from reopt.kernels import kernel

LINES = 100  # across a plane, to measure its area
# `contourpy.contour_generator` takes longer to check its arguments than to trace a small plane.
_PLAIN: dict[str, Any] = {
    "corner_mask": False,
    "line_type": contourpy.LineType.Separate,
    "fill_type": contourpy.FillType.OuterOffset,
    "quad_as_tri": False,
    "z_interp": contourpy.ZInterp.Linear,
}
SAME_PLANE_MM = 0.05
ON_SLICE_MM = 0.26  # exporters round z, some to half a millimetre


@dataclass(frozen=True)
class Structure:
    planes_mm: Floats  # rising z of every slab, empty ones between the ends included
    edges_mm: Floats  # the slabs' faces: one more than the planes
    polygons: tuple[tuple[Floats, ...], ...]  # for each plane, its (x, y) outlines

    @classmethod
    def from_contours(cls, contours: Sequence[Floats], slices_mm: Floats | None = None) -> "Structure":
        """From closed (x, y, z) outlines. A slab reaches half way to the neighbouring slices.

        Contours that do not lie on the image's slices are given slabs from their own spacing.
        """
        contours = [contour for contour in contours if len(contour) >= 3]
        if not contours:
            return EMPTY
        if not all(np.isfinite(contour).all() and np.abs(contour).max() < 1e4 for contour in contours):
            raise InputError("a contour has a coordinate that is not a finite number under 10 m")
        if any(np.ptp(contour[:, 2]) > 2 * ON_SLICE_MM for contour in contours):
            raise InputError("a contour does not lie in one axial plane")
        z = np.array([contour[0, 2] for contour in contours])
        if slices_mm is None or np.abs(z[:, None] - slices_mm).min(axis=1).max() > ON_SLICE_MM:
            slices_mm = own_planes(z, slices_mm)
        plane = np.abs(z[:, None] - slices_mm).argmin(axis=1)
        polygons: list[list[Floats]] = [[] for _ in slices_mm]
        for index, contour in zip(plane, contours, strict=True):
            outline = np.ascontiguousarray(contour[:, :2], dtype=float)
            # Under the even-odd rule, an outline that was exported twice would erase itself.
            if not any(_same_corners(outline, other) for other in polygons[index]):
                polygons[index].append(outline)
        return _trimmed(slices_mm, polygons)

    @property
    def is_empty(self) -> bool:
        return not self.polygons

    def contours(self) -> list[Floats]:
        """Every outline as (x, y, z) points."""
        return [
            np.column_stack([polygon, np.full(len(polygon), z)])
            for z, plane in zip(self.planes_mm, self.polygons, strict=True)
            for polygon in plane
        ]

    @cached_property
    def sides(self) -> tuple[Floats, ...]:
        """For each plane, every side of its polygons as a row (x0, y0, x1, y1)."""
        return tuple(
            np.vstack([np.empty((0, 4)), *(np.hstack([p, np.concatenate([p[1:], p[:1]])]) for p in plane)])
            for plane in self.polygons
        )

    @cached_property
    def box_mm(self) -> tuple[Floats, Floats]:
        x, y = self._all_sides[0].T[:2]
        return np.array([x.min(), y.min(), self.edges_mm[0]]), np.array([x.max(), y.max(), self.edges_mm[-1]])

    def moved(self, shift_mm: Floats) -> "Structure":
        polygons = tuple(tuple(polygon + shift_mm[:2] for polygon in plane) for plane in self.polygons)
        return Structure(self.planes_mm + shift_mm[2], self.edges_mm + shift_mm[2], polygons)

    def section(self, x_mm: Floats, y_mm: Floats, z_mm: float) -> Mask:
        """Which points of an evenly spaced (y, x) lattice at one height are inside."""
        return self.sections(x_mm, y_mm, np.array([z_mm]))[0]

    def sections(self, x_mm: Floats, y_mm: Floats, z_mm: Floats) -> Mask:
        """At several heights, with one lattice for all or a row of `x_mm` and `y_mm` for each."""
        sides, ends = self._all_sides
        planes = self.edges_mm.searchsorted(z_mm, side="right")
        inside = np.zeros((len(z_mm), np.shape(y_mm)[-1], np.shape(x_mm)[-1]), bool)
        if inside.size:
            x, y = (np.array(each, float, ndmin=2) for each in (x_mm, y_mm))
            _fill(sides, ends[planes], ends[planes + 1], x, y, inside)
        return inside

    @cached_property
    def _all_sides(self) -> tuple[Floats, Integers]:
        """And where each plane's begin, with an empty plane below and another above."""
        return np.vstack([np.empty((0, 4)), *self.sides]), np.cumsum([0, 0, *map(len, self.sides), 0])

    def box(self, grid: Grid) -> tuple[slice, ...]:
        """Along z, y and x, the part of a grid outside of which no centre is inside."""
        if self.is_empty:
            return (slice(0, 0),) * 3
        ends = zip(grid.axes_mm, *self.box_mm, strict=True)
        return tuple(slice(*axis.searchsorted([low - 1e-6, high + 1e-6])) for axis, low, high in ends)[::-1]

    def boxed_mask(self, grid: Grid) -> tuple[tuple[slice, ...], Mask]:
        (x, y, z), box = grid.axes_mm, self.box(grid)
        return box, self.sections(x[box[2]], y[box[1]], z[box[0]])

    def mask(self, grid: Grid) -> Mask:
        """The voxels whose centres are inside."""
        mask, (box, inside) = np.zeros(grid.shape, bool), self.boxed_mask(grid)
        mask[box] = inside
        return mask

    def voxels(self, grid: Grid) -> Integers:
        return np.flatnonzero(self.mask(grid))

    @cached_property
    def _moments(self) -> Floats:
        """Each plane's area and first moments in x and y.

        They are summed along lines, for the polygons may overlap, and then only the even-odd rule holds.
        """
        sides, ends = self._all_sides
        found, y_mm, widths_mm = _crossings(sides, ends[1:-1])
        in_order = np.sort(found.view(complex).ravel())  # by line, and then by x
        line, left, right = in_order.real[::2].astype(int), in_order.imag[::2], in_order.imag[1::2]
        area = widths_mm[line // LINES] * (right - left)
        moments = area, area * (left + right) / 2, area * y_mm.ravel()[line]
        return np.column_stack([np.bincount(line // LINES, each, len(widths_mm)) for each in moments])

    @property
    def areas_mm2(self) -> Floats:
        return self._moments[:, 0]

    @property
    def volume_cc(self) -> float:
        return float(self.areas_mm2 @ np.diff(self.edges_mm)) / 1000

    @property
    def centroid_mm(self) -> Floats:
        moments = np.column_stack([self._moments[:, 1:], self.areas_mm2 * self.planes_mm])
        return np.diff(self.edges_mm) @ moments / (1000 * self.volume_cc)


Structures = Mapping[str, Structure]  # by role
EMPTY = Structure(np.empty(0), np.zeros(1), ())


def extent_mm(structures: Sequence[Structure]) -> tuple[float, float]:
    """The lowest and the highest z of any."""
    return min(each.edges_mm[0] for each in structures), max(each.edges_mm[-1] for each in structures)


def by_plane(z_mm: Floats) -> list[Integers]:
    """Which heights are one plane, from the lowest up. They may jitter, by far less than planes lie apart."""
    order = np.argsort(z_mm, kind="stable")
    gaps = np.diff(z_mm[order])
    real = gaps[gaps > SAME_PLANE_MM]
    jitter_mm = min(ON_SLICE_MM, 0.3 * float(np.percentile(real, 75))) if len(real) > 1 else ON_SLICE_MM
    return np.split(order, 1 + np.flatnonzero(gaps > jitter_mm)) if len(z_mm) else []


def slab_edges(planes_mm: Floats) -> Floats:
    middles = (planes_mm[1:] + planes_mm[:-1]) / 2
    return np.r_[2 * planes_mm[0] - middles[0], middles, 2 * planes_mm[-1] - middles[-1]]


def trace(level: Floats, x_mm: Floats, y_mm: Floats, planes_mm: Floats) -> Structure:
    """The structure in which a (z, y, x) field is negative."""
    x, y = np.r_[x_mm[0] - 1e-3, x_mm, x_mm[-1] + 1e-3], np.r_[y_mm[0] - 1e-3, y_mm, y_mm[-1] + 1e-3]
    x, y = np.meshgrid(x, y)
    padded = np.ones(x.shape)  # a positive rim closes outlines that reach the lattice's edge
    polygons: list[list[Floats]] = []
    for plane in level:
        lines: list[Floats] = []
        if plane.min() < 0:
            padded[1:-1, 1:-1] = plane
            lines = contourpy.SerialContourGenerator(x, y, padded, None, **_PLAIN).lines(0.0)  # type: ignore[arg-type, assignment]
        polygons.append([line[:-1] for line in lines if len(line) > 3])
    return _trimmed(planes_mm, polygons)


def _same_corners(a: Floats, b: Floats) -> bool:
    """From whichever corner, and whichever way round."""
    return a.shape == b.shape and np.array_equal(np.sort(a @ [1, 1j]), np.sort(b @ [1, 1j]))


def _trimmed(planes_mm: Floats, polygons: Sequence[Sequence[Floats]]) -> Structure:
    drawn = [index for index, plane in enumerate(polygons) if plane]
    if not drawn:
        return EMPTY
    first, end = drawn[0], drawn[-1] + 1
    kept = tuple(tuple(plane) for plane in polygons[first:end])
    return Structure(planes_mm[first:end], slab_edges(planes_mm)[first : end + 1], kept)


def own_planes(z_mm: Floats, slices_mm: Floats | None) -> Floats:
    """The contours' own heights, with empty planes wherever they leave a gap."""
    z = np.sort(z_mm)
    z = z[np.r_[True, np.diff(z) > SAME_PLANE_MM]]
    if len(z) == 1:
        if slices_mm is None:
            raise InputError("it is drawn on one plane only, and no image gives that plane's thickness")
        return np.array([z[0], z[0] + np.median(np.diff(slices_mm))])
    gaps = np.diff(z)
    # Scans mix thin slices with slices twice as thick: only a gap that stands alone is an absence.
    beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0]) if len(gaps) > 1 else gaps
    counts = np.where(gaps > 1.5 * beside, np.rint(gaps / beside), 1).astype(int)
    filled = (np.linspace(a, b, n, endpoint=False) for a, b, n in zip(z[:-1], z[1:], counts, strict=True))
    return np.concatenate([*filled, z[-1:]])


@kernel
def points_below(lattice_mm: Floats, mm: float) -> int:
    """`searchsorted`, for use inside kernels. On an even lattice the first guess is all but right."""
    size = len(lattice_mm)
    guess = (mm - lattice_mm[0]) * (size - 1) / (lattice_mm[-1] - lattice_mm[0]) + 1 if size > 1 else 0.0
    count = int(min(max(guess, 0.0), size))
    while count < size and lattice_mm[count] < mm:
        count += 1
    while count > 0 and lattice_mm[count - 1] >= mm:
        count -= 1
    return count


@kernel
def _fill(
    sides: Floats, firsts: Integers, ends: Integers, xs_mm: Floats, ys_mm: Floats, inside: Mask
) -> None:
    """Scan-line fill: mark where each side crosses each row, then carry the parity along the row.

    A kernel because testing every point against every polygon takes tens of seconds for a body.
    """
    for k in range(len(inside)):
        x_mm, y_mm, layer = xs_mm[k % len(xs_mm)], ys_mm[k % len(ys_mm)], inside[k]
        top, bottom = len(y_mm), 0
        for n in range(firsts[k], ends[k]):
            x0, y0, x1, y1 = sides[n, 0], sides[n, 1], sides[n, 2], sides[n, 3]
            first, end = points_below(y_mm, min(y0, y1)), points_below(y_mm, max(y0, y1))
            top, bottom = min(top, first), max(bottom, end)
            for row in range(first, end):
                column = points_below(x_mm, x0 + (y_mm[row] - y0) * (x1 - x0) / (y1 - y0))
                if column < len(x_mm):
                    layer[row, column] = not layer[row, column]
        for row in range(top, bottom):
            line, parity = layer[row], False
            for i in range(len(line)):
                parity ^= line[i]
                line[i] = parity


@kernel
def _crossings(sides: Floats, ends: Integers) -> tuple[Floats, Floats, Floats]:
    """Where sides cross even lines, as rows of the line's number and x; and the lines' y and widths by plane.

    A kernel because each side crosses its own number of lines.
    """
    y_mm, widths_mm = np.zeros((len(ends) - 1, LINES)), np.zeros(len(ends) - 1)
    crossed = np.zeros((len(sides), 3), np.int64)  # each side's plane, and its first and last line
    for plane in range(len(ends) - 1):
        low, high = np.inf, -np.inf
        for n in range(ends[plane], ends[plane + 1]):
            low, high = min(low, sides[n, 1]), max(high, sides[n, 1])
        if high > low:
            widths_mm[plane] = (high - low) / LINES
            for line in range(LINES):
                y_mm[plane, line] = low + widths_mm[plane] * (line + 0.5)
            for n in range(ends[plane], ends[plane + 1]):
                crossed[n, 0] = plane
                crossed[n, 1] = points_below(y_mm[plane], min(sides[n, 1], sides[n, 3]))
                crossed[n, 2] = points_below(y_mm[plane], max(sides[n, 1], sides[n, 3]))
    count = 0
    for n in range(len(sides)):
        count += crossed[n, 2] - crossed[n, 1]
    found = np.empty((count, 2))
    for n, (x0, y0, x1, y1) in enumerate(sides):
        for line in range(crossed[n, 1], crossed[n, 2]):
            count -= 1
            found[count, 0] = crossed[n, 0] * LINES + line
            found[count, 1] = x0 + (y_mm[crossed[n, 0], line] - y0) * (x1 - x0) / (y1 - y0)
    return found, y_mm, widths_mm
