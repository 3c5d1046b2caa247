"""The final dose, by collapsed-cone superposition (Ahnesjö 1989), as a correction of the pencil beam.

Along a cone's axis, the energy in transit relaxes towards the kerma K, over a range in water. So its excess e
over the kerma is made by the kerma's gradient, and fades with the mass that it crosses:

    de/ds = -density e / range - dK/ds

The pencil beam has that excess as it is in water. So it is carried both through the patient and through
water, and the difference is the correction. Only the part of the gradient that the pencil beam gets wrong
counts: not the skin, attenuation or the inverse square law. So the correction is zero in water, and in a wide
even field whatever the densities (Fano's theorem).

The cones are fixed to the grid, so all views are carried at once, and an arc costs little more than a beam.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.arrays import Floats, Integers, Point
from reopt.dose.beams import Beam, Field, as_vector
from reopt.dose.correction import Correction
from reopt.dose.factored import FactoredMatrix
from reopt.dose.lattice import Lattice
from reopt.dose.medium import Medium
from reopt.dose.point_kernel import Component, components, cones
from reopt.dose.raytrace import DEPTH_STEP_MM, DEPTH_STEPS, OUTPUT_ONE
from reopt.kernels import kernel, on_all_cores
from reopt.machine.machine import PencilBeam

LOWEST, BEYOND_MM = 0.1, 20.0  # slices are corrected up to this far from this share of the maximum dose
FOCAL_SPOT = 0.6  # its share of the penumbra's width. The rest is the electrons'
PAD = 2  # voxels around the grid, where the longest step can end
OUTSIDE = -1.0  # in place of a density
_PARTS = 4  # of the cones, whatever the cores, so that every sum keeps its order


@dataclass(frozen=True)
class Kerma:
    """Of the primary photons, in Gy. Views of nearly one direction are summed."""

    gy: Floats  # (direction, z, y, x), padded
    directions: Floats  # of the photons
    spacing_mm: Point
    beam: PencilBeam

    def of_every(self, every: int) -> "Kerma":
        if every == 1:
            return self
        some = slice(PAD, -PAD, every)
        gy = np.pad(self.gy[:, some, some, some], [(0, 0), *[(PAD, PAD)] * 3])
        return replace(self, gy=gy, spacing_mm=as_point(np.multiply(every, self.spacing_mm)))


def correction(
    matrix: FactoredMatrix,
    lattice: Lattice | None,
    medium: Medium,
    views: Sequence[Beam],
    fields: Sequence[Field],
    maps: Sequence[Floats],
    matrix_gy: Floats,
) -> Correction:
    """Of the dose that the matrix gives for a fluence map in each view."""
    grid, peaks = medium.grid, matrix_gy.reshape(len(medium.body), -1).max(axis=1)
    if not peaks.any():
        return Correction("collapsed cone", 0, np.empty(0, np.float32))
    lit, beyond = np.flatnonzero(peaks > LOWEST * peaks.max()), round(BEYOND_MM / grid.spacing_mm[2])
    first, end = max(int(lit[0]) - beyond, 0), min(int(lit[-1]) + beyond + 1, len(peaks))
    slab, size = medium.slab(first, end), medium.body[0].size
    matrix, lattice = matrix.within(range(first * size, end * size)), lattice and lattice.within(first, end)
    kerma = primary_kerma(matrix, lattice, slab, views, fields, maps)
    return Correction("collapsed cone", first * size, superposed(kerma, slab, components(kerma.beam)).ravel())


def primary_kerma(
    matrix: FactoredMatrix,
    lattice: Lattice | None,
    medium: Medium,
    views: Sequence[Beam],
    fields: Sequence[Field],
    maps: Sequence[Floats],
) -> Kerma:
    """The pencil beam's first term, without the build-up and the penumbra that electrons give it."""
    beam, grid = matrix.model, medium.grid
    term = beam.terms[0]
    sigma_mm = max(FOCAL_SPOT * term.sigma_mm, min(grid.spacing_mm) / 2)
    term = term.model_copy(update={"sigma_mm": sigma_mm, "surface": term.amplitude})
    weights = np.zeros_like(matrix.depth_weights)
    weights[:, 0] = term.weight(DEPTH_STEP_MM * np.arange(DEPTH_STEPS)) * beam.gy_per_mu / OUTPUT_ONE
    matrix = replace(matrix, model=beam.model_copy(update={"terms": (term,) * 3}), depth_weights=weights)

    mu, towards = np.array([each.sum() for each in maps]), -np.array([view.axes[2] for view in views])
    nearest = (towards @ cones(grid.spacing_mm, 2).axes.T).argmax(axis=1)
    groups = [np.flatnonzero((nearest == cone) & (mu > 0)).tolist() for cone in np.unique(nearest[mu > 0])]
    gy = np.zeros((len(groups), *np.add(grid.shape, 2 * PAD)), np.float32)

    def fill(n: int) -> None:
        own = [fields[view] for view in groups[n]]
        fluence = as_vector(own, [maps[view] for view in groups[n]])
        dose = matrix.of_beams(groups[n]).opened(own).dose(fluence)
        dose = lattice.interpolate(dose) if lattice else dose
        gy[n, PAD:-PAD, PAD:-PAD, PAD:-PAD] = dose.reshape(grid.shape)

    on_all_cores(fill, range(len(groups)))
    directions = np.array([mu[group] @ towards[group] for group in groups])
    return Kerma(gy, directions / np.linalg.norm(directions, axis=1, keepdims=True), grid.spacing_mm, beam)


def superposed(kerma: Kerma, medium: Medium, point_kernel: Sequence[Component]) -> Floats:
    """The correction in Gy, as (z, y, x)."""
    density = np.where(medium.body, medium.density, OUTSIDE).astype(np.float32, copy=False)
    gy = np.zeros_like(density)
    for every in sorted({component.every for component in point_kernel}):
        own = [component for component in point_kernel if component.every == every]
        found = _carried(kerma.of_every(every), density[::every, ::every, ::every], own)
        gy += _refined(found, every, gy.shape)
    return gy * medium.body


def _carried(kerma: Kerma, density: Floats, point_kernel: Sequence[Component]) -> Floats:
    density = np.pad(density, PAD, constant_values=OUTSIDE)
    inside, sweeps = density >= 0, list(_sweeps(kerma, point_kernel))
    ends = np.stack([inside.argmax(axis=2), inside.shape[2] - inside[..., ::-1].argmax(axis=2)], axis=-1)
    ends *= inside.any(axis=2, keepdims=True)

    def part(first: int) -> Floats:
        gy, ring = np.zeros_like(density), np.zeros((3, PAD + 1, *density.shape[1:]), np.float32)
        for shares, step, rates in sweeps[first::_PARTS]:
            transport(kerma.gy, shares, density, ends, step, rates, ring, gy)
        return gy[PAD:-PAD, PAD:-PAD, PAD:-PAD]

    first, *others = on_all_cores(part, range(_PARTS))
    return sum(others, first)


def _refined(values: Floats, every: int, shape: tuple[int, ...]) -> Floats:
    """Linearly, from every few voxels to all."""
    for axis in (2, 1, 0) if every > 1 else ():
        before, share = np.divmod(np.arange(shape[axis]), every)
        low, high = (values.take(before + k, axis, mode="clip") for k in (0, 1))
        values = low + (high - low) * (share / every).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    return values


def _sweeps(kerma: Kerma, point_kernel: Sequence[Component]) -> Iterator[tuple[Floats, Integers, Floats]]:
    """For each component and cone: each direction's share, the step, and the rates of `transport`."""
    attenuation, divergence = kerma.beam.terms[0].attenuation_per_mm, 2 / kerma.beam.sad_mm
    for component in point_kernel:
        own = cones(kerma.spacing_mm, component.longest_step)
        shares = component.share * own.shares(component.concentration, kerma.directions)
        for share, step, axis, mm in zip(shares, own.steps, own.axes, own.lengths_mm, strict=True):
            if share.any():
                forward_mm = mm * (share @ kerma.directions @ axis) / share.sum()
                rates = mm / component.range_mm, attenuation * forward_mm, divergence * forward_mm
                yield share.astype(np.float32), step, np.array(rates, np.float32)


@kernel
def transport(
    kerma: Floats,
    shares: Floats,
    density: Floats,
    ends: Integers,
    step: Integers,
    rates: Floats,
    ring: Floats,
    gy: Floats,
) -> None:
    """Add one cone's correction. A kernel because each row of voxels needs an earlier one.

    `rates` are, for a step through water, its length in ranges, and the shares of the kerma that attenuation
    and divergence take. `ends` bound the body in each row. `ring` keeps the last few slices of the cone's
    kerma, and of its excess in the patient and in water. Indices are unsigned, so that rows are vectorized.
    """
    (nz, ny, nx), dx, dy, dz = density.shape, step[0], step[1], step[2]
    sources, densities, total = kerma.reshape(-1), density.reshape(-1), gy.reshape(-1)
    source, excess, in_water = ring[0].reshape(-1), ring[1].reshape(-1), ring[2].reshape(-1)
    kept, gained, drop = np.empty(nx, np.float32), np.empty(nx, np.float32), np.empty(nx, np.float32)
    ranges, attenuation, divergence = rates[0], rates[1], rates[2]
    kept_in_water, gained_in_water = _decay(ranges)
    back, half = (dz * ny + dy) * nx + dx, (dz // 2 * ny + dy // 2) * nx + dx // 2
    zero = np.float32(0)
    for plane in range(PAD, nz - PAD):
        k = plane if dz >= 0 else nz - 1 - plane
        for row in range(PAD, ny - PAD):
            j = row if dy >= 0 else ny - 1 - row
            first, count = ends[k, j, 0], np.uint64(ends[k, j, 1] - ends[k, j, 0])
            voxel = (k * ny + j) * nx + first
            at, behind = np.uint64(voxel), np.uint64(voxel - back)
            between, beside = np.uint64(voxel - half), np.uint64(voxel - back + half)
            here = np.uint64((k % (PAD + 1) * ny + j) * nx + first)
            before = np.uint64(((k - dz) % (PAD + 1) * ny + j - dy) * nx + first - dx)

            for i in range(count):
                source[here + i] = 0
            for n in range(len(shares)):
                share, start = shares[n], np.uint64(n * len(densities) + voxel)
                if share > 0:
                    for i in range(count):
                        source[here + i] += share * sources[start + i]
            for i in range(count):
                last, own = densities[behind + i], densities[at + i]
                mean = np.float32(0.25) * (
                    last + abs(densities[between + i]) + abs(densities[beside + i]) + own
                )
                old, new = source[before + i], source[here + i]
                fall = old - new - np.float32(0.5) * (old + new) * (attenuation * mean + divergence)
                left, gain = _decay(ranges * abs(mean))
                within = min(last, own) >= zero
                kept[i], drop[i] = left if within else zero, fall if within else zero
                gained[i] = gain
            if dy or dz:
                for i in range(count):
                    excess[here + i] = kept[i] * excess[before + i] + gained[i] * drop[i]
                for i in range(count):
                    value = kept_in_water * in_water[before + i] + gained_in_water * drop[i]
                    in_water[here + i] = value if kept[i] > zero else zero
            else:
                carried = water = zero
                for n in range(np.int64(count)):
                    x = np.uint64(n if dx > 0 else np.int64(count) - 1 - n)
                    carried = kept[x] * carried + gained[x] * drop[x]
                    water = (kept_in_water if kept[x] > zero else zero) * water + gained_in_water * drop[x]
                    excess[here + x], in_water[here + x] = carried, water
            for i in range(count):
                total[at + i] += excess[here + i] - in_water[here + i]


@kernel
def _decay(x: np.float32) -> tuple[np.float32, np.float32]:
    """exp(-x), and its mean from 0 to x. Four terms of exp(x) keep both positive, and can be vectorized."""
    one = np.float32(1)
    series = one + x * (np.float32(1 / 2) + x * np.float32(1 / 6))
    left = one / (one + x * series)
    return left, left * series
