"""How the few compiled loops are built and spread over cores."""

import hashlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from threadpoolctl import ThreadpoolController

from reopt.heartbeat import compiling

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CORES = min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
_HELPERS = ThreadPoolExecutor(max(CORES - 1, 1))
asked_for: dict[tuple[str, str, tuple[Any, ...]], None] = {}  # each kernel and its types, in order


def kernel(function: Function) -> Function:
    """Compile on first use. Kernels release the GIL, and never assume that numbers are finite.

    They assign no array to a slice, and sort no list: numba needs seconds to compile either.
    """
    compile_: Any = numba.njit
    fastmath = {"contract", "reassoc", "arcp", "nsz"}
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True}
    compiled = compile_(**options)(function)
    with suppress(RuntimeError):  # no folder is writable: compile in each process instead
        compiled._cache = _Cache(function, repr(options | {"fastmath": sorted(fastmath)}))
    return cast(Function, compiled)


class _Cache(FunctionCache):
    """numba looks only at the kernel's own file, yet compiles in whatever the kernel takes from others."""

    def __init__(self, function: Callable[..., Any], options: str) -> None:
        super().__init__(function)
        self.function, self.options = function, options

    def holds(self, types: tuple[Any, ...], context: Any) -> bool:
        return self._index_key(types, context.codegen()) in self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        asked_for[self.function.__module__, self.function.__name__, tuple(signature)] = None
        return super().load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        used = repr([self.options, *_dependencies(self.function, set())])
        return (*super()._index_key(signature, codegen), hashlib.sha256(used.encode()).hexdigest())


def _dependencies(value: Any, seen: set[Any]) -> Iterator[object]:
    """The constants, and the code of the kernels, intrinsics and helpers, that a function names."""
    function = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, np.ndarray):
        yield value.tolist()
    elif isinstance(value, int | float | str | tuple | np.generic):
        yield value
    elif isinstance(function, FunctionType) and function not in seen:
        seen.add(function)
        yield _file_hash(function.__code__.co_filename)
        for name in _names(function.__code__):
            yield from _dependencies(function.__globals__.get(name), seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


@cache
def _file_hash(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


class _Compilations(event.Listener):
    """They nest, and numba runs them on one thread at a time."""

    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1
        compiling.set()

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth:
            compiling.clear()


event.register("numba:compile", _Compilations())


def on_all_cores(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Plain threads, because numba's own pool is not safe under concurrent callers.

    The caller works too, and waits for no helper that has not begun. So calls may nest.
    """
    tasks = deque(enumerate(items))
    outcomes: list[Any] = [None] * len(tasks)

    def drain() -> None:
        while True:
            try:
                index, item = tasks.popleft()
            except IndexError:
                return
            outcomes[index] = work(item)

    helpers = [_HELPERS.submit(drain) for _ in range(min(CORES, len(tasks)) - 1)]
    try:
        drain()
    finally:
        tasks.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return outcomes


def together(first: Callable[[], Item], second: Callable[[], Outcome]) -> tuple[Item, Outcome]:
    """Two different jobs, side by side."""
    return cast(tuple[Item, Outcome], tuple(on_all_cores(lambda job: job(), (first, second))))


class _BlasLimit:
    """BLAS threads are the process's: the first caller in sets them, and the last out restores them."""

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.original: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.callers:
                self.original = _on_a_thread_that_ends(lambda: _controller().limit(limits=1, user_api="blas"))
            self.callers += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                _on_a_thread_that_ends(self.original.restore_original_limits)


_BLAS_LIMIT = _BlasLimit()
_controller = cache(ThreadpoolController)


def one_blas_thread() -> _BlasLimit:
    """Our matrices are too small to share out, and a fixed count keeps every sum in the same order."""
    return _BLAS_LIMIT


def _on_a_thread_that_ends(work: Callable[[], Outcome]) -> Outcome:
    """threadpoolctl ignores all other threads for as long as one that has set a limit lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()
