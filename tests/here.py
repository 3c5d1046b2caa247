"""The server and the command line within the test's own process, which spares each ten seconds of loading.

What is about signals, a process's death or its exit still gets a process of its own.
"""

import io
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from reopt_service.cli import main
from reopt_service.dispatch import log as logging
from reopt_service.dispatch.settings import settings_from
from reopt_service.serve.server import Server
from reopt_service.serve.spawn import Spawned


@contextmanager
def serve(store, log, *flags):
    """As `spawn`, on real ports."""
    pairs = (flag.removeprefix("--").split("=", 1) for flag in flags)
    given = {name.replace("-", "_"): value for name, value in pairs}
    with log.open("a") as errors, patch.object(logging, "sys", SimpleNamespace(stderr=errors)):
        server = Server.listen(settings_from(store=store, port=0, http_port=0, **given))
        try:
            server.get_ready()
            node_port = server.node and server.node.port
            yield Spawned(
                None, {"port": server.port, "http_port": server.http.port, "node_port": node_port}, log
            )
        finally:
            server.stop()


def reopt(*words):
    words, out, errors = ["reopt", *map(str, words)], io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", words),
        redirect_stdout(out),
        redirect_stderr(errors),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(words, ended.value.code or 0, out.getvalue(), errors.getvalue())
