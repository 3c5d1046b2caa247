"""The hot kernels on one core, beside what that core can multiply and read."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.clock import matrix_gflops, quickest
from benchmarks.lp import task_of
from reopt import kernels
from reopt.dose.beams import as_maps
from reopt.dose.coarse import coarsened
from reopt.dose.collapsed_cone import PAD, transport
from reopt.dose.factored import blur, gather

CONE_FLOP = 34  # for each voxel of one cone, with three beams that feed it


def one_cone() -> tuple[Callable[[], None], int]:
    """Through a block as large as the irradiated part of a pelvis, and its operations."""
    rng, shape = np.random.default_rng(0), (60, 100, 164)
    kerma, density = rng.random((3, *shape), np.float32), rng.random(shape, np.float32)
    ends, ring = (
        np.tile([PAD, shape[2] - PAD], (*shape[:2], 1)),
        np.zeros((3, PAD + 1, *shape[1:]), np.float32),
    )
    shares, rates = np.full(3, 0.1, np.float32), np.array([1, 0.01, 0.005], np.float32)
    work = partial(transport, kerma, shares, density, ends, np.array([2, 1, 1]), rates, ring, 0 * density)
    return work, CONE_FLOP * int(np.prod(np.subtract(shape, 2 * PAD)))


def main() -> None:
    formulation, kernels.CORES = task_of("usual").formulation, 1
    matrix, ones = formulation.base.matrix, np.ones(formulation.base.variation.beamlets, np.float32)
    coarse = coarsened(matrix).restrict(np.flatnonzero(formulation.objective.sampled))
    fluence, (x, y) = as_maps(matrix.fields, ones)[0], matrix._profiles[0]
    planes, factors = blur(fluence, x, y), matrix.views[0].factors
    dose, large = np.zeros(len(factors), np.float32), np.ones(100_000_000)

    single, double = matrix_gflops(np.float32), matrix_gflops()
    reading = large.nbytes / quickest(lambda: large @ large) / 1e9
    print(f"{single:.0f} GFLOP/s in single precision, {double:.0f} in double; {reading:.0f} GB/s from memory")
    works = {
        "coarse product, GB/s": (
            lambda: coarse.dose(ones),
            coarse.cells.nbytes + coarse.nodes.nbytes,
            reading,
        ),
        "blur, GFLOP/s": (lambda: blur(fluence, x, y), 2 * x.shape[1] * (y.size + 3 * fluence.size), single),
        "collapsed cone, GFLOP/s": (*one_cone(), single),
        "gather, GB/s": (
            lambda: gather(factors, matrix.live, matrix.depth_weights, planes, dose),
            len(matrix.live) * (factors[0].nbytes + matrix.live.itemsize + 2 * dose.itemsize),
            reading,
        ),
    }
    for name, (work, amount, peak) in works.items():
        seconds = quickest(work, 30)
        rate = amount / seconds / 1e9
        print(f"  {name}: {rate:.0f}, {100 * rate / peak:.0f}% of the machine's; {1000 * seconds:.2f} ms")


if __name__ == "__main__":
    with kernels.one_blas_thread():
        main()
