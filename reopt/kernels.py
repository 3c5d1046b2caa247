"""How the few compiled loops are built and spread over cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CORES = min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def kernel(function: Function) -> Function:
    """Compile on first use. Kernels release the GIL, and never assume that numbers are finite."""
    compile_: Any = numba.njit
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
    try:
        return cast(Function, compile_(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable: compile in each process instead
        return cast(Function, compile_(**options)(function))


def on_all_cores(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Plain threads, because numba's own pool is not safe under concurrent callers."""
    if len(items := list(items)) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, items))


class _BlasLimit:
    """BLAS threads belong to the process, so the first caller in sets them and the last one out restores
    them.
    """

    def __init__(self) -> None:
        self.controller, self.lock, self.callers = ThreadpoolController(), threading.Lock(), 0
        self.original: Any = None


@cache
def _blas_limit() -> _BlasLimit:
    return _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are too small to share out, and a fixed count keeps every sum in the same order."""
    limit = _blas_limit()
    with limit.lock:
        if not limit.callers:
            limit.original = limit.controller.limit(limits=1, user_api="blas")
        limit.callers += 1
    try:
        yield
    finally:
        with limit.lock:
            limit.callers -= 1
            if not limit.callers:
                limit.original.restore_original_limits()
