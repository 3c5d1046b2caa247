"""What is slow to load, bounded in size."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """The least recently used goes first. Callers that want one key at once share one load."""

    def __init__(self, limit_bytes: int, size: Callable[[Value], int]) -> None:
        self.limit_bytes, self._size = limit_bytes, size
        self.hits = self.misses = self.evictions = 0
        self._held: OrderedDict[str, Value] = OrderedDict()
        self._loading: dict[str, Future[Value]] = {}
        self._lock = threading.RLock()

    @property
    def bytes(self) -> int:
        with self._lock:
            return sum(map(self._size, self._held.values()))

    def get(
        self, key: str, load: Callable[[], Value], checkpoint: Callable[[], None] = lambda: None
    ) -> Value:
        with self._lock:
            first = key not in self._held and key not in self._loading
            self.misses, self.hits = self.misses + first, self.hits + (not first)
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key]
            future = self._loading.setdefault(key, Future())
        if first:  # on a thread of its own, so that a caller who gives up fails no other
            threading.Thread(target=self._load, args=(key, load, future), daemon=True).start()
        while not wait([future], timeout=0.05).done:
            checkpoint()
        return future.result()

    def peek(self, key: str) -> Value | None:
        """Without loading it, or counting as a use."""
        with self._lock:
            return self._held.get(key)

    def put(self, key: str, value: Value) -> None:
        with self._lock:
            if self._size(value) <= self.limit_bytes:
                self._held[key] = value
            while self.bytes > self.limit_bytes:
                self._held.popitem(last=False)
                self.evictions += 1

    def drop(self, key: str) -> None:
        with self._lock:
            self._held.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            self._held.clear()

    def _load(self, key: str, load: Callable[[], Value], future: Future[Value]) -> None:
        try:
            value = load()
        except BaseException as error:
            with self._lock:
                del self._loading[key]
            future.set_exception(error)
        else:
            with self._lock:
                self.put(key, value)
                del self._loading[key]
            future.set_result(value)
