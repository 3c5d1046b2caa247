"""What the beams pass through: the patient's density on the dose grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point, trilinear
from reopt.anatomy.image import Image, largest_part
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam
from reopt.dose.density import METAL, as_scanned, metal_mm, widened, with_assigned
from reopt.errors import InputError
from reopt.kernels import kernel, on_all_cores
from reopt.machine.machine import Machine

MAX_DOSE_VOXELS = 60_000_000
THIN, LEAST_LUNG_CC = 0.5, 150.0  # a smaller region below this density is a pocket of gas
PARTLY_GAS = 0.85  # a voxel beside it that is thinner than fat holds some of it
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1) - 1
_DIRECTIONS = _NEIGHBOURS.T.astype(float)


@dataclass(frozen=True)
class Medium:
    grid: Grid
    density: Floats  # relative to water, and zero outside the body and the assigned structures
    body: Mask
    cut_off: Mask  # body voxels beyond which the patient goes on, and the image does not
    metal_mm: Floats = field(default_factory=lambda: np.empty((0, 3)))  # the voxels that hold some

    def slab(self, first: int, end: int) -> "Medium":
        """Some of the slices."""
        grid, part = self.grid, slice(first, end)
        origin = *grid.origin_mm[:2], grid.axes_mm[2][first]
        cut = Grid(origin, grid.spacing_mm, (end - first, *grid.shape[1:]))
        return Medium(cut, self.density[part], self.body[part], self.cut_off[part], self.metal_mm)

    def plane(self, z_mm: float) -> "Medium":
        """The nearest slice alone, at exactly this height."""
        low, high = self.grid.box_mm
        if not low[2] <= z_mm <= high[2]:
            raise InputError(f"The slice at z = {z_mm:g} mm lies outside the patient's scan.")
        nearest = int(np.abs(self.grid.axes_mm[2] - z_mm).argmin())
        slab = self.slab(nearest, nearest + 1)
        return replace(slab, grid=replace(slab.grid, origin_mm=(*slab.grid.origin_mm[:2], z_mm)))

    def gas_among(self, voxels: Integers) -> Integers:
        """Those in a pocket of gas, as in the bowel or a sinus, or partly so. Lung is tissue."""
        thin = voxels[self.density.ravel()[voxels] < PARTLY_GAS]
        if not len(thin):
            return thin
        places = np.array(np.unravel_index(thin, self.grid.shape))[:, :, None]
        around = np.ravel_multi_index(places + _NEIGHBOURS[:, None], self.grid.shape, mode="clip")
        return thin[self.gas.ravel()[around].any(axis=1)]

    @cached_property
    def gas(self) -> Mask:
        gas = self.body & (self.density < THIN)
        labels = ndimage.label(gas, np.ones((3, 3, 3)))[0][gas]
        gas[gas] = np.bincount(labels)[labels] * self.grid.voxel_cc < LEAST_LUNG_CC
        return gas

    def depths_mm(self, beam: Beam, points_mm: Floats) -> Floats:
        """Radiological depth of each point, by its own ray."""
        return self._integrate(self.density, beam, points_mm)

    def source_to_skin_mm(self, beam: Beam) -> float:
        """Along the axis, through the body as if it had no gaps."""
        return beam.sad_mm - float(
            self._integrate(self.body.view(np.uint8), beam, np.array([beam.isocenter_mm]))[0]
        )

    def check_paths(self, beams: Sequence[Beam], target_mm: Floats, machine: Machine) -> None:
        """No dose through anatomy that we do not have, nor at a depth that nobody measured."""
        extremes = (_DIRECTIONS @ target_mm.T).argmax(axis=1)
        target_mm = np.vstack([target_mm[extremes], target_mm[:: 1 + len(target_mm) // 60]])

        def furthest_mm(beam: Beam) -> list[float]:
            return [
                self._integrate(v, beam, target_mm).max() for v in (self.cut_off.view(np.uint8), self._tissue)
            ]

        for beam, (cut_mm, deepest) in zip(beams, on_all_cores(furthest_mm, beams), strict=True):
            if cut_mm > 0:
                raise InputError(
                    f"The beam at {beam} reaches the target through tissue at or beyond the edge of the CT. "
                    "Use a scan that covers the whole beam path, or other angles."
                )
            if deepest > machine.beam.max_depth_mm:
                raise InputError(
                    f"At {beam} the target is {deepest:.0f} mm deep, and {machine.name} is modelled to "
                    f"{machine.beam.max_depth_mm:g} mm. Choose other angles."
                )

    @cached_property
    def _tissue(self) -> Floats:
        """With water for metal. Beamlets are kept out of it, and what enters through it is a finding."""
        return (
            np.where(self.density > METAL, np.float32(1), self.density)
            if len(self.metal_mm)
            else self.density
        )

    def _integrate(self, values: Floats | Integers, beam: Beam, points_mm: Floats) -> Floats:
        towards_source = beam.source_mm - points_mm
        step_mm = min(self.grid.spacing_mm) / 2
        steps = step_mm * towards_source / np.linalg.norm(towards_source, axis=1, keepdims=True)
        return step_mm * _sum_along(values, self.grid.position(points_mm), steps / self.grid.spacing_mm)


def make_medium(image: Image, body: Structure, machine: Machine, voxel_mm: float) -> Medium:
    """Average the CT's density over dose voxels, inside the largest part of the body contour.

    Only the largest part counts because body contours often hold islands on the couch rails.
    """
    (image_low, image_high), (body_low, body_high) = image.grid.box_mm, body.box_mm
    low, high = np.maximum(body_low - voxel_mm, image_low), np.minimum(body_high + voxel_mm, image_high)
    if (high - low < 2 * voxel_mm).any():
        raise InputError("The body contour lies off the image. Check that both belong to the same scan.")
    low[2], high[2] = max(low[2], body_low[2]), min(high[2], body_high[2])
    grid = Grid.covering(low + voxel_mm / 4, high - voxel_mm / 4, voxel_mm)
    if grid.size > MAX_DOSE_VOXELS:
        raise InputError(
            f"The dose grid would pass {MAX_DOSE_VOXELS:,} voxels. Raise the protocol's voxel_mm."
        )
    inside = largest_part(np.array(on_all_cores(_patient_in, body.mask(grid))))
    if not inside.any():
        raise InputError("The body contour lies off the image. Check that both belong to the same scan.")
    grid, inside = _cropped(grid, inside)

    density = as_scanned(image, machine, grid)
    # A skin voxel is partly tissue even where its centre is outside.
    density *= ndimage.maximum_filter(inside, (1, 3, 3))
    if not 0.3 < np.median(density[inside]) < 1.5:
        raise InputError(
            "The CT numbers inside the body contour are not those of tissue. Check the image's rescale "
            "values, and that the contours belong to it."
        )
    cut_off = inside.copy()
    cut_off[1:-1, 1:-1, 1:-1] = False
    if image.assigned:
        grid, (density, inside, cut_off) = widened(grid, image.assigned, density, inside, cut_off)
        density = with_assigned(density, inside, grid, image, machine)
    return Medium(grid, density, inside, cut_off, metal_mm(density * inside, grid))


def _patient_in(plane: Mask) -> Mask:
    """With holes filled, for gas is patient too, and without specks off to the side, which are rails."""
    outside, _ = ndimage.label(np.pad(~plane, 1, constant_values=True))
    labels, count = ndimage.label(outside[1:-1, 1:-1] != outside[0, 0])
    if count > 1:
        areas = np.bincount(labels.ravel())[1:]
        columns = np.flatnonzero(np.r_[False, areas > 0.02 * areas.max()][labels].any(axis=0))
        return np.isin(labels, labels[:, columns[0] : columns[-1] + 1]) & (labels > 0)
    return labels > 0


def _cropped(grid: Grid, mask: Mask) -> tuple[Grid, Mask]:
    """In x and y, to one voxel around the mask."""
    shadow = np.asarray(mask.any(axis=0))
    y, x = (np.flatnonzero(shadow.any(axis=axis))[[0, -1]] + [-1, 2] for axis in (1, 0))
    y, x = y.clip(0), x.clip(0)
    mask = np.ascontiguousarray(mask[:, y[0] : y[1], x[0] : x[1]])
    origin = grid.origin_mm + np.multiply(grid.spacing_mm, [x[0], y[0], 0])
    return Grid(as_point(origin), grid.spacing_mm, (len(mask), mask.shape[1], mask.shape[2])), mask


@kernel
def _sum_along(values: Floats | Integers, starts: Floats, steps: Floats) -> Floats:
    """Midpoint sums from each start until the ray leaves the grid. A kernel: each ray has its own length."""
    nz, ny, nx = values.shape
    sums = np.zeros(len(starts))
    for n in range(len(starts)):
        dx, dy, dz = steps[n]
        x, y, z = starts[n, 0] + dx / 2, starts[n, 1] + dy / 2, starts[n, 2] + dz / 2
        while -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5:
            sums[n] += trilinear(values, x, y, z)  # type: ignore[arg-type]
            x, y, z = x + dx, y + dy, z + dz
    return sums
