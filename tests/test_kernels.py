import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from scipy import ndimage
from threadpoolctl import threadpool_info

from reopt.anatomy.distance import distance_mm
from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import points_below
from reopt.compile_ahead import listed, resolved
from reopt.dose.simd import add_to_planes, load4, read_planes, times, total
from reopt.kernels import one_blas_thread
from reopt_service.serve.warm_up import PACKAGES


def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_has_one_thread_for_a_caller_on_any_thread_and_is_restored():
    def inside():
        with one_blas_thread():
            return counts()

    before = counts()
    with ThreadPoolExecutor(1) as pool:
        assert [inside(), pool.submit(inside).result(), inside()] == [{1}] * 3
    assert counts() == before


def test_vector_instructions_compute_what_numpy_does():
    @numba.njit
    def run(factors, weights, planes, spread):
        add_to_planes(factors, 1, weights, spread, 3, 0, np.float32(2))
        return read_planes(factors, 1, weights, planes, 3, 0), total(
            times(load4(weights, 0), load4(weights, 4))
        )

    rng, spread = np.random.default_rng(0), np.zeros((2, 3, 4), np.float32)
    weights, planes = rng.random((2, 4), np.float32), rng.random((2, 3, 4), np.float32)
    read, product = run(np.array([[0, 0, 0, 0], [64 + 16, 48, 1, 7]], np.uint16), weights, planes, spread)
    shares = 7 * np.outer([0.25, 0.75], [0, 0.75, 0.25])[..., None] * weights[1]
    assert (read, product) == pytest.approx((np.vdot(shares, planes), weights[0] @ weights[1]))
    assert spread == pytest.approx(2 * shares)


@pytest.mark.parametrize("lattice", [np.arange(-3, 4, 0.1), np.array([2.0]), np.array([-9.0, 0, 0.5, 1])])
def test_points_are_counted_as_searchsorted_counts_them(lattice):
    places = np.r_[lattice, np.random.default_rng(0).uniform(-12, 12, 200)]
    assert [points_below(lattice, mm) for mm in places] == lattice.searchsorted(places).tolist()


def test_distances_are_those_of_scipy_within_their_reach():
    mask = np.random.default_rng(0).random((12, 20, 16)) > 0.995
    box, found = distance_mm(Grid((0, 0, 0), (1, 2, 3), mask.shape), np.flatnonzero(mask), 9)
    assert found == pytest.approx(ndimage.distance_transform_edt(~mask, (3, 2, 1)).clip(0, 9)[box], abs=1e-4)


def test_a_cached_kernel_is_compiled_again_when_what_it_imports_changes(tmp_path):
    def run(operation, size):
        (tmp_path / "imported.py").write_text(
            "from numba import extending, int64\n"
            f"SIZE = {size}\n"
            "@extending.intrinsic\n"
            "def combine(_, a, b):\n"
            f"    return int64(int64, int64), lambda _, builder, __, values: builder.{operation}(*values)\n"
        )
        script = "import own; print(own.of(5), len(own.of.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    (tmp_path / "own.py").write_text(
        "from imported import SIZE, combine\nfrom reopt.kernels import kernel\n"
        "@kernel\ndef of(n):\n    return combine(n, SIZE)\n"
    )
    runs = [run("add", 2), run("add", 2), run("mul", 2), run("mul", 3)]
    assert runs == [["7", "0"], ["7", "1"], ["10", "0"], ["15", "0"]]


def test_the_kernels_to_compile_ahead_are_those_that_a_first_run_needs(compiled):
    command = [sys.executable, "-m", "reopt_service.serve.warm_up", "--signatures"]
    needed = subprocess.check_output(command, text=True).splitlines()
    assert set(map(resolved, listed(*PACKAGES))) == set(map(resolved, needed)), "run `make signatures`"
