"""The whole daily path on the synthetic pelvis, through a real server."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from reopt_service.serve.spawn import spawn

if TYPE_CHECKING:
    from reopt_service.contract.results import Result


def run_demo(out: Path, on_stage: Callable[[str], None]) -> "Result":
    """This process loads its modules while the server starts."""
    # The demo must not find its way into a store or a database that the user has configured.
    env = {name: value for name, value in os.environ.items() if not name.startswith("REOPT_")}
    on_stage("starting a server (the first start compiles, for about half a minute)")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        server = pool.submit(stack.enter_context, spawn(Path(folder, "store"), Path(folder, "log"), env=env))
        from reopt_service.cli.demo_day import treat

        return treat(server.result().address, out, on_stage)
