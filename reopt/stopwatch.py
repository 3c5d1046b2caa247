"""Timing of the stages of a long call, which is also how it reports progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Stopwatch:
    on_stage: Callable[[str], None] = lambda stage: None
    _stages: dict[str, float] = field(default_factory=dict, init=False)
    _began: float = field(default_factory=time.perf_counter, init=False)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.on_stage(name)
        began = time.perf_counter()
        yield
        self._stages[name] = self._stages.get(name, 0.0) + time.perf_counter() - began

    def seconds(self) -> dict[str, float]:
        """Each stage, and the `total` so far. Reading files is listed but is no part of the total."""
        total = time.perf_counter() - self._began - self._stages.get("read", 0.0)
        return self._stages | {"total": total}
