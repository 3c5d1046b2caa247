"""The command that compares the store's files with its rows."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option, Typer

from reopt_service.cli import options
from reopt_service.cli.options import Json, Server, Store

if TYPE_CHECKING:
    from reopt_service.contract.results import StoreCheck

app = Typer()


@app.command()
def check(
    accept: Annotated[
        str, Option(metavar="ID", help="Accept this case's losses, which lifts its hold.", show_default=False)
    ] = "",
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Compare the store's files with its rows. Exit status 3 if work is lost and that is not accepted."""
    from reopt_service.cli import show

    if server:
        with options.service(store, server) as service:
            found = service.check_store(accept)
    else:
        found = _check_here(store, accept)
    held = {loss.case_id for loss in found.losses if not loss.accepted}
    if json:
        show.as_json(found)
    else:
        for loss in found.losses:
            show.say(
                f"{loss.case_id}: {loss.text}{' Accepted.' * loss.accepted}", "" if loss.accepted else "red"
            )
        show.say(
            f"{len(held)} case(s) are on hold. Restore a newer copy of the store. Or compare the case "
            "with the clinic's record, enter what is missing, and run: reopt check --accept ID"
            if held
            else f"The files and the rows agree{', but for what is accepted' * bool(found.losses)}.",
            "bold",
        )
    raise Exit(3 if held else 0)


def _check_here(store: Path | None, accept: str) -> "StoreCheck":
    """An empty database stays untouched until one of its losses is accepted."""
    from reopt_service.contract.results import StoreCheck
    from reopt_service.store.losses import DatabaseLost

    try:
        workflow = options.workflow(store, warn=False)
    except DatabaseLost as error:
        if all(loss.case_id != accept for loss in error.losses):
            return StoreCheck(losses=error.losses)
        workflow = options.workflow(store, start_empty=True, warn=False)
    return workflow.check_store(accept)
