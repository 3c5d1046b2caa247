"""The options that commands share, and what they lead to."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from reopt.errors import InputError
from reopt_service.cli.progress import on_stage

if TYPE_CHECKING:
    from reopt_service.contract.requests import Service
    from reopt_service.workflow.workflow import Workflow


class SolverChoice(StrEnum):
    interior = "interior"
    highs = "highs"


class Given(StrEnum):
    adapted = "adapted"
    scheduled = "scheduled"


class Delivered(StrEnum):
    adapted = "adapted"
    scheduled = "scheduled"
    another = "another"


BEAMS = "A count of even beams, or angles like 0,72,144/10 (gantry/couch)."
Number = Annotated[
    int, Argument(metavar="N", min=0, max=10**6, help="The result's number; 0 is the first reference plan.")
]
PlanUid = Annotated[
    str,
    Option(
        metavar="UID",
        help="The plan that you mean. If another is approved, nothing leaves.",
        show_default=False,
    ),
]
CaseId = Annotated[str, Argument(metavar="ID", help="The case.")]
Store = Annotated[
    Path | None, Option(metavar="DIR", help="Where cases live [REOPT_STORE; your data folder].")
]
Server = Annotated[str | None, Option(metavar="HOST:PORT", help="Work through a running server.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result's files here.")]
Rois = Annotated[
    list[str] | None, Option("--roi", metavar="ROLE=NAME", help="The structure that plays a role.")
]
Solver = Annotated[SolverChoice, Option(help="HiGHS is the far slower second opinion.")]
Model = Annotated[str | None, Option(metavar="NAME", help="In place of the protocol's model, usually l1.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler, in place of this machine.")
]
Workers = Annotated[int | None, Option(min=1, help="Processes on this machine [one a core, up to 4].")]
Series = Annotated[
    str, Option(metavar="UID", help="The CT series, if there are several.", show_default=False)
]
StructureSet = Annotated[
    str, Option(metavar="FILE", help="The structure set, if there are several.", show_default=False)
]


@contextmanager
def service(store: Path | None, server: str | None) -> Iterator["Service"]:
    if server:
        from reopt_service.client import Client

        with Client(server, on_stage=on_stage, **credentials()) as client:
            yield client
    else:
        yield workflow(store)


def workflow(store: Path | None, start_empty: bool = False, warn: bool = True) -> "Workflow":
    from reopt_service.dispatch.settings import StoreSettings, read_settings
    from reopt_service.workflow.context import Call
    from reopt_service.workflow.integrity import holds
    from reopt_service.workflow.workflow import Workflow

    settings = read_settings(StoreSettings, store=store)
    opened = Workflow.open(settings.store, settings.url, start_empty=start_empty)
    if warn:
        show_holds(holds(opened))
    return replace(opened, verify=settings.verify).for_call(Call(_user(), on_stage=on_stage))


def show_holds(holds: list[str]) -> None:
    sys.stderr.writelines(f"Warning: {hold}\n" for hold in holds)


def _user() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return f"local ({getpass.getuser()})"
    return "local"


def credentials() -> dict[str, Any]:
    """From the environment, which other users cannot read as they can a command line."""
    found: dict[str, Any] = {"token": os.environ.get("REOPT_TOKEN", "")}
    for name, variable in ("ca", "SERVER_CA"), ("certificate", "CLIENT_CERTIFICATE"), ("key", "CLIENT_KEY"):
        if path := os.environ.get(f"REOPT_{variable}"):
            try:
                found[name] = Path(path).read_bytes()
            except OSError as error:
                raise InputError(f"Cannot read REOPT_{variable}, {path!r}: {error.strerror}.") from None
    return found


def roles(rois: list[str] | None) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for text in rois or []:
        role, _, name = text.partition("=")
        if not role or not name:
            raise InputError(f"--roi takes ROLE=NAME, like --roi ctv=Prostate, not {text!r}.")
        if chosen.setdefault(role.strip().lower(), name) != name:
            raise InputError(f"--roi names two structures for the role {role!r}.")
    return chosen


def folder(path: Path) -> Path:
    """Made before the work, so that a bad path costs nothing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {str(path)!r}: {error.strerror}.") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write to {str(path)!r}: permission denied.")
    return path


def protocol_and_machine(protocol: str, machine: str | None, changes: dict[str, Any]) -> tuple[str, str]:
    """Both as text."""
    from reopt.datafile import to_toml
    from reopt.library.prescription import loaded

    found, own = loaded(protocol, machine or None)
    return to_toml(found.changed(changes, "The protocol, with these options,")), to_toml(own) if own else ""
