"""Timing one piece of work, and the machine itself."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from reopt.kernels import on_all_cores, one_blas_thread

Outcome = TypeVar("Outcome")


def timed(work: Callable[[], Outcome]) -> tuple[float, Outcome]:
    began = time.perf_counter()
    outcome = work()
    return time.perf_counter() - began, outcome


def quickest(work: Callable[[], object], tries: int = 7) -> float:
    return min(timed(work)[0] for _ in range(tries))


def matrix_gflops(dtype: type = np.float64, cores: int = 1) -> float:
    square = np.ones((1500, 1500), dtype)
    with one_blas_thread():
        seconds = quickest(lambda: on_all_cores(lambda _: square @ square[::-1].copy(), range(cores)), 3)
    return cores * 2 * len(square) ** 3 / seconds / 1e9


def pace() -> str:
    """A shared machine's speed changes with its host's load, so figures are printed beside this."""
    return f"(two cores now multiply matrices at {matrix_gflops(cores=2):.0f} GFLOP/s)"
