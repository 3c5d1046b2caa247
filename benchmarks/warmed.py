"""A server that is forked from a process in which the kernels are loaded already, and so starts at once."""

import os
from multiprocessing.connection import Connection
from pathlib import Path

from reopt_service.dispatch.settings import settings_from
from reopt_service.serve.server import serve
from reopt_service.serve.warm_up import warm_up

warm_up()


def serve_store(store: Path, pipe: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    serve(settings_from(store=store, host="127.0.0.1", port=0, http_port=0), pipe.send)
