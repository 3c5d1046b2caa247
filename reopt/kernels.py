"""How the few compiled loops are built and spread over cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CORES = min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def kernel(function: Function) -> Function:
    """Compile on first use. Kernels release the GIL, and never assume that numbers are finite."""
    compile_ = numba.njit
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
    try:
        return cast(Function, compile_(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable: compile in each process instead
        return cast(Function, compile_(**options)(function))


def on_all_cores(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Plain threads, because numba's own pool is not safe under concurrent callers."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, items))
