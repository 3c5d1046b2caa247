from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info

from reopt.anatomy.structure import points_below
from reopt.delivery.penalty import _squared_excess
from reopt.dose.lanes import add_to, dot, load, mix
from reopt.kernels import one_blas_thread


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


def test_lanes_compute_what_numpy_does():
    @numba.njit
    def blend(table):
        add_to(table, 0, load(table, 1), np.float32(2))
        return dot(mix(load(table, 0), load(table, 1), np.float32(0.25)), load(table, 2))

    table = np.random.default_rng(0).random((3, 4), np.float32)
    first = table[0] + 2 * table[1]
    assert blend(table) == pytest.approx((0.75 * first + 0.25 * table[1]) @ table[2])
    assert table[0] == pytest.approx(first)


@pytest.mark.parametrize("lattice", [np.arange(-3, 4, 0.1), np.array([2.0]), np.array([-9.0, 0, 0.5, 1])])
def test_points_are_counted_as_searchsorted_counts_them(lattice):
    places = np.r_[lattice, np.random.default_rng(0).uniform(-12, 12, 200)]
    assert [points_below(lattice, mm) for mm in places] == lattice.searchsorted(places).tolist()


@pytest.mark.parametrize(("sign", "exempt", "each"), [(1, 0, 1), (-1, 5, 1), (1, 5, 8), (-1, 99, 8)])
def test_an_aims_penalty_and_slope_are_those_of_its_formula(sign, exempt, each):
    rng = np.random.default_rng(0)
    dose, places, shares = rng.random(50), rng.integers(0, 50, (40, each)), rng.dirichlet(np.ones(each), 40)
    reading = np.zeros((40, 50))
    np.add.at(reading, (np.arange(40)[:, None], places), shares)
    excess = np.maximum(sign * (reading @ dose - 0.5), 0)
    excess[np.argsort(-excess)[:exempt]] = 0
    pull, given = np.zeros(50), shares if each > 1 else np.empty((0, 0))
    total = _squared_excess(dose, places.ravel(), given, (sign, 0.5, exempt, 3.0), pull)
    assert total == pytest.approx(3 * excess @ excess)
    assert pull == pytest.approx(6 * sign * excess @ reading)
