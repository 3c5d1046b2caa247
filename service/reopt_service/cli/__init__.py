"""The command line. A command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
import warnings

import typer

from reopt.errors import InputError, SolverError
from reopt_service.cli import cases, explore, files, offline, server
from reopt_service.errors import ServiceError

__all__ = ["main"]

app = typer.Typer(
    help="Online adaptive radiotherapy. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in offline, cases, explore, files, server:
    app.add_typer(group.app)


def main() -> None:
    """Exit status: 0 done, 2 input refused, 3 a plan was made but misses a goal, 1 anything else."""
    warnings.filterwarnings("ignore", module="pydicom")  # about tags that we do not use; they quote names
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        app()
    except (InputError, SolverError, ServiceError, OSError) as error:
        message = "".join(c if c.isprintable() or c == "\n" else "?" for c in str(error))
        sys.stderr.write(f"Error: {message}\n")
        sys.exit(2 if isinstance(error, InputError) else 1)
