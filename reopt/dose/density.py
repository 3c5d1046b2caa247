"""Electron densities: from CT numbers, from structures that state one, and where there is metal."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import Assigned, Image
from reopt.anatomy.resample import average
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Mask
from reopt.machine.machine import Machine

SATURATED_HU = (3060, 3100)  # twelve bits end here, whatever the metal
METAL, LEAST_METAL_CC = 2.2, 0.5  # denser than any bone, and larger than a marker
FURTHEST_MM = 300.0  # from the body, for a couch
FINER = (2, 3, 3)  # samples in a voxel, along z, y and x


def as_scanned(image: Image, machine: Machine, grid: Grid) -> Floats:
    hu = np.arange(65536).astype(np.int16)
    table = np.interp(hu, *np.transpose(machine.density))
    saturates = SATURATED_HU[0] <= image.hu.max() <= SATURATED_HU[1]
    beyond = hu >= (SATURATED_HU[0] if saturates else max(machine.density[-1][0] + 1, SATURATED_HU[0]))
    table[beyond] = table[beyond].clip(machine.saturated_density)
    table = table.astype(np.float32)
    return average(image.hu, image.grid, grid, lambda plane: table[plane.view(np.uint16)])


def widened(grid: Grid, assigned: Sequence[Assigned], *volumes: np.ndarray) -> tuple[Grid, list[np.ndarray]]:
    """In x and y, to hold a couch or a bolus."""
    (low, high), spacing = grid.box_mm, np.array(grid.spacing_mm)
    corners = np.array(
        [(low, high), *(each.structure.box_mm for each in assigned if each.kind != "tissue")]
    ).reshape(-1, 3)
    before, after = (
        np.ceil(mm.clip(0, FURTHEST_MM) / spacing).astype(int) * [1, 1, 0]
        for mm in (low - corners.min(axis=0), corners.max(axis=0) - high)
    )
    padded = [np.pad(each, np.column_stack([before, after])[::-1]) for each in volumes]
    return Grid(as_point(grid.origin_mm - before * spacing), grid.spacing_mm, padded[0].shape), padded


def with_assigned(density: Floats, body: Mask, grid: Grid, image: Image, machine: Machine) -> Floats:
    """A smaller structure wins over a larger one, as a couch's core does over its shell.

    Tissue counts only within the body, and a couch or a bolus only outside it.
    """
    for each in sorted(image.assigned, key=lambda each: -each.structure.volume_cc):
        share = _share(each.structure, grid) * (
            ndimage.maximum_filter(body, (1, 3, 3)) & (density > 0) | body if each.kind == "tissue" else ~body
        )
        density = density + share * (
            (as_scanned(image, machine, grid) if each.density is None else np.float32(each.density)) - density
        )
    return density.astype(np.float32)


def metal_mm(density: Floats, grid: Grid) -> Floats:
    """The centres of the voxels in larger pieces of metal."""
    if density.max() <= METAL:
        return np.empty((0, 3))
    labels, _ = ndimage.label(density > METAL)
    large = np.bincount(labels.ravel()) * grid.voxel_cc >= LEAST_METAL_CC
    return grid.centres_mm(np.flatnonzero(large[labels] & (labels > 0)))


def _share(structure: Structure, grid: Grid) -> Floats:
    """Of each voxel."""
    (x, y, z), share = grid.axes_mm, np.zeros(grid.shape, np.float32)
    steps = [
        mm * ((np.arange(count) + 0.5) / count - 0.5)
        for mm, count in zip(grid.spacing_mm[::-1], FINER, strict=True)
    ]
    fine_y, fine_x = (y[:, None] + steps[1]).ravel(), (x[:, None] + steps[2]).ravel()
    for k in np.flatnonzero(
        (z > structure.edges_mm[0] - grid.spacing_mm[2]) & (z < structure.edges_mm[-1] + grid.spacing_mm[2])
    ):
        inside: Floats = np.zeros((len(fine_y), len(fine_x)), np.float32)
        for dz in steps[0]:
            inside += structure.section(fine_x, fine_y, z[k] + dz)
        share[k] = inside.reshape(len(y), FINER[1], len(x), FINER[2]).sum(axis=(1, 3))
    return share / np.float32(np.prod(FINER))
