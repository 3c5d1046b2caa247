"""The hot kernels on one core, beside what that core can multiply and read."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf

from benchmarks.clock import matrix_gflops, quickest
from benchmarks.lp import daily_problems
from benchmarks.patients import NAMES
from reopt.dose.beams import as_maps
from reopt.dose.collapsed_cone import PAD, transport
from reopt.dose.factored import FactoredMatrix, blur, gather
from reopt.fluence.band import forward_substitute
from reopt.fluence.interior import solve_interior
from reopt.fluence.newton import Constraints, Newton
from reopt.fluence.rows import VoxelRows
from reopt.kernels import one_blas_thread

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
    problem, start = next(daily_problems(NAMES[0]))
    solution, matrix = solve_interior(problem, start, lambda: None), problem.matrix
    assert isinstance(matrix, FactoredMatrix)
    dense = VoxelRows(problem).dense(np.arange(len(solution.dual)))
    a, (rows, beamlets) = Constraints(problem, dense), dense.coefficients.shape
    band = Newton(a, np.ones(a.size), np.ones(a.fixed + rows)).band
    solved, schur = np.empty((beamlets, rows), np.float32), np.eye(rows) + 1
    fluence, (x, y) = as_maps(matrix.fields, solution.fluence.astype(np.float32))[0], matrix._profiles[0]
    planes, factors = blur(fluence, x, y), matrix.views[0].factors
    dose, large = np.zeros(len(factors), np.float32), np.ones(100_000_000)

    single, double = matrix_gflops(np.float32), matrix_gflops()
    reading = large.nbytes / quickest(lambda: large @ large) / 1e9
    print(f"{single:.0f} GFLOP/s in single precision, {double:.0f} in double; {reading:.0f} GB/s from memory")
    print(f"{rows} rows of {beamlets} beamlets, a band of {a.band}")
    kernels = {
        "substitution, GFLOP/s": (
            lambda: forward_substitute(band, dense.coefficients, 0, solved),
            2 * a.band * solved.size,
            single,
        ),
        "row products, GFLOP/s": (lambda: solved.T @ solved, rows * solved.size, single),
        "Cholesky, GFLOP/s": (lambda: dpotrf(schur.T, lower=1, clean=0), rows**3 / 3, double),
        "rows times fluence, GB/s": (lambda: dense.times(solution.fluence), solved.nbytes, reading),
        "blur, GFLOP/s": (lambda: blur(fluence, x, y), 2 * x.shape[1] * (y.size + 3 * fluence.size), single),
        "collapsed cone, GFLOP/s": (*one_cone(), single),
        "gather, GB/s": (
            lambda: gather(factors, matrix.live, matrix.depth_weights, planes, dose),
            len(matrix.live) * (factors[0].nbytes + matrix.live.itemsize + 2 * dose.itemsize),
            reading,
        ),
    }
    for name, (work, amount, peak) in kernels.items():
        seconds = quickest(work, 30)
        rate = amount / seconds / 1e9
        print(f"  {name}: {rate:.0f}, {100 * rate / peak:.0f}% of the machine's; {1000 * seconds:.2f} ms")


if __name__ == "__main__":
    with one_blas_thread():
        main()
