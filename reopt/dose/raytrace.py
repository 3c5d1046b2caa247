"""One beam's view of every body voxel: where it projects, how deep it lies, and how much reaches it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reopt.anatomy.grid import corners, mix, trilinear
from reopt.arrays import Floats, Integers
from reopt.dose.beams import Beam
from reopt.dose.medium import Medium
from reopt.kernels import kernel
from reopt.machine.machine import PencilBeam

# The four factors of a voxel are 16-bit fixed point, which keeps a whole pelvis near 100 MB.
NODE_BITS = 6  # positions, in 1/64 of the distance between table nodes
DEPTH_STEP_MM, DEPTH_STEPS = 0.1, 8000
OUTPUT_ONE = 8192  # the output factor at the isocentre
REACH_MM = 900  # the tables end here, where no scatter is left
RAYS_EVERY = 2  # nodes
_RUN = 256  # voxels
_Node = tuple[int, int]
LONGEST_STEP_MM = 2.5  # along a ray, however coarse the grid: the dose builds up within a few of these


@dataclass(frozen=True)
class View:
    """Nodes are 1 mm apart wherever a field edge can fall, and wider apart out in the scatter tail."""

    u_nodes_mm: Floats
    v_nodes_mm: Floats
    factors: NDArray[np.uint16]  # a row for each voxel: u, v, depth, output

    def take(self, rows: Integers) -> "View":
        """Some voxels, with only the nodes that they need."""
        factors, low, high = _take(self.factors, rows)
        return View(self.u_nodes_mm[low[0] : high[0] + 2], self.v_nodes_mm[low[1] : high[1] + 2], factors)


def trace_view(
    beam: Beam,
    model: PencilBeam,
    medium: Medium,
    target_mm: Floats,
    room_mm: float,
    voxels: Integers,
    every: int = RAYS_EVERY,
) -> View:
    """Of some voxels, and a last row of zeros for air.

    Fields may later open up to `room_mm` around the target's shadow. A ray goes through `every` few nodes.
    """
    grid = medium.grid
    corner_u, corner_v, distance = beam.project(corners(*grid.box_mm))
    u, v, _ = beam.project(target_mm)
    u_nodes, v_nodes = _nodes(u, corner_u, room_mm), _nodes(v, corner_v, room_mm)

    # Depth is summed along a fan of rays from the source, and interpolated between them.
    step_mm = min(*grid.spacing_mm, LONGEST_STEP_MM)
    distances = np.arange(distance.min() - step_mm, distance.max() + 2 * step_mm, step_mm)
    fan_v, fan_u = np.meshgrid(v_nodes[::every], u_nodes[::every], indexing="ij")
    rays = np.stack([fan_u, fan_v, np.full(fan_u.shape, -beam.sad_mm)], axis=-1) @ beam.axes / beam.sad_mm
    lengths = step_mm * np.linalg.norm(rays, axis=-1)
    fan = _depth_fan(
        medium.density, grid.position(beam.source_mm), rays / grid.spacing_mm, lengths, distances
    )

    millimetres = np.arange(-REACH_MM, REACH_MM + 1.0)
    lookup = np.array(
        [np.interp(millimetres, n, np.arange(len(n))).clip(0, len(n) - 1.02) for n in (u_nodes, v_nodes)]
    )
    radii = np.arange(2.0 * REACH_MM)
    output = OUTPUT_ONE * model.output(radii, 0 * radii, np.array(model.sad_mm)) / model.gy_per_mu
    to_beam = np.column_stack([beam.axes * grid.spacing_mm, beam.axes @ (grid.origin_mm - beam.source_mm)])
    factors = _factors(voxels, grid.shape, every, to_beam, beam.sad_mm, lookup, fan, distances, output)
    return View(u_nodes, v_nodes, factors)


def _nodes(target_mm: Floats, body_mm: Floats, room_mm: float) -> Floats:
    fine = np.arange(np.floor(target_mm.min() - room_mm), np.ceil(target_mm.max() + room_mm) + 1)
    tail = np.cumsum(np.minimum(np.ceil(1.25 ** np.arange(1, 80)), 12))
    low, high = fine[0] - tail[::-1], fine[-1] + tail
    nodes = np.concatenate([low[low > body_mm.min() - 12], fine, high[high < body_mm.max() + 12]])
    return nodes[np.abs(nodes) <= REACH_MM]


@kernel
def _depth_fan(
    density: Floats, source: Floats, rays: Floats, lengths_mm: Floats, distances: Floats
) -> Floats:
    """A kernel because the rays take millions of samples, each needed once.

    Past the ends of the scan the last slice is repeated. No ray to a target goes there
    (`Medium.check_paths`), so this only shapes the dose near those ends.
    """
    _, ny, nx = density.shape
    fan = np.empty((*lengths_mm.shape, len(distances)), np.float32)
    for j, i in np.ndindex(lengths_mm.shape):
        dx, dy, dz = rays[j, i]
        depth = 0.0
        for k, t in enumerate(distances):
            x, y, piece = source[0] + t * dx, source[1] + t * dy, 0.0
            if -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5:
                piece = lengths_mm[j, i].item() * trilinear(density, x, y, source[2] + t * dz)
            fan[j, i, k] = depth + piece / 2
            depth += piece
    return fan


@kernel
def _factors(
    voxels: Integers,
    shape: tuple[int, int, int],
    every: int,
    to_beam: Floats,
    sad_mm: float,
    lookup: Floats,
    fan: Floats,
    distances: Floats,
    output: Floats,
) -> NDArray[np.uint16]:
    """A kernel because numpy would make a dozen temporaries the size of the body."""
    factors = np.zeros((len(voxels) + 1, 4), np.uint16)
    (_, ny, nx), first = shape, 0
    k = j = 0
    places, found = np.zeros((3, _RUN), np.float32), np.empty((4, _RUN), np.float32)
    for start in range(0, len(voxels), _RUN):
        count = min(_RUN, len(voxels) - start)
        for n, voxel in enumerate(voxels[start : start + count]):
            if not first <= voxel < first + nx:
                k, j = divmod(voxel // nx, ny)
                first = (k * ny + j) * nx
            places[0, n], places[1, n], places[2, n] = voxel - first, j, k
        _projected(places, to_beam, sad_mm, found)
        for n in range(count):
            u, v = _looked_up(lookup[0], found[0, n]), _looked_up(lookup[1], found[1, n])
            along, row = (found[2, n] - distances[0]) / (distances[1] - distances[0]), np.uint64(start + n)
            depth = trilinear(fan, along, u / every, v / every)
            reaching = output[np.uint64(np.int64(found[3, n] + 0.5))] * (sad_mm / found[2, n]) ** 2
            factors[row, 0], factors[row, 1] = (
                int(u * (1 << NODE_BITS) + 0.5),
                int(v * (1 << NODE_BITS) + 0.5),
            )
            factors[row, 2] = min(int(depth / DEPTH_STEP_MM + 0.5), DEPTH_STEPS - 1)
            factors[row, 3] = min(int(reaching + 0.5), 65535)
    return factors


@kernel
def _projected(places: Floats, to_beam: Floats, sad_mm: float, found: Floats) -> None:
    """u, v, the distance along the axis, and the radius. Apart, so that several voxels go in one register."""
    (a, b, c, d), (e, f, g, h), (p, q, r, s) = to_beam.astype(np.float32)
    sad, reach = np.float32(sad_mm), np.float32(REACH_MM - 0.01)
    for n in range(_RUN):
        i, j, k = places[0, n], places[1, n], places[2, n]
        distance = -(p * i + q * j + r * k + s)
        u = min(max((a * i + b * j + c * k + d) * sad / distance, -reach), reach)
        v = min(max((e * i + f * j + g * k + h) * sad / distance, -reach), reach)
        found[0, n], found[1, n], found[2, n], found[3, n] = u, v, distance, np.sqrt(u * u + v * v)


@kernel
def _looked_up(nodes: Floats, mm: float) -> float:
    """From a table of the place among the nodes of every millimetre."""
    whole = int(mm + REACH_MM)
    return mix(nodes[np.uint64(whole)], nodes[np.uint64(whole + 1)], mm + REACH_MM - whole)


@kernel
def _take(factors: NDArray[np.uint16], rows: Integers) -> tuple[NDArray[np.uint16], _Node, _Node]:
    """A kernel because numpy is slow to gather, and to reduce, rows this short. A row is one word."""
    taken, left, right, bottom, top = np.empty((len(rows), 4), np.uint16), 1 << 16, 0, 1 << 16, 0
    whole, own = factors.view(np.uint64).reshape(-1), taken.view(np.uint64).reshape(-1)
    for n, row in enumerate(rows):
        own[n] = whole[row]
        if taken[n, 3]:
            u, v = int(taken[n, 0]), int(taken[n, 1])
            left, right, bottom, top = min(left, u), max(right, u), min(bottom, v), max(top, v)
    left, bottom = min(left, right) >> NODE_BITS, min(bottom, top) >> NODE_BITS
    for n in range(len(rows)):
        if taken[n, 3]:
            taken[n, 0], taken[n, 1] = taken[n, 0] - (left << NODE_BITS), taken[n, 1] - (bottom << NODE_BITS)
        else:
            own[n] = 0
    return taken, (left, bottom), (right >> NODE_BITS, top >> NODE_BITS)
