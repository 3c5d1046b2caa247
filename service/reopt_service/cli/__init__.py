"""The command line. A command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys
import warnings
from typing import Annotated

import typer

from reopt.errors import InputError, SolverError
from reopt_service.cli import cases, check, explore, files, fit, offline, progress, qa, replan, server, treat
from reopt_service.cli.flags import as_flags
from reopt_service.contract.errors import ServiceError

__all__ = ["main"]

app = typer.Typer(
    help="Online adaptive radiotherapy. Research software, not a medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in offline, cases, replan, treat, qa, explore, files, fit, check, server:
    app.add_typer(group.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"reopt {version('reopt')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit status: 0 done, 2 input refused, 3 a plan was made but misses a goal, 1 anything else."""
    warnings.filterwarnings("ignore", module="pydicom")  # about tags that we do not use; they quote names
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        with progress.running():
            app()
    except (InputError, SolverError, ServiceError, OSError) as error:
        message = "".join(c if c.isprintable() or c == "\n" else "?" for c in as_flags(str(error)))
        sys.stderr.write(f"Error: {message}\n")
        sys.exit(2 if isinstance(error, InputError) else 1)
