"""The command that runs the service."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

from reopt_service.cli import progress
from reopt_service.cli.options import Json, Store

app = Typer()


def _file(help_: str) -> Any:
    return Option(metavar="FILE", help=help_)


@app.command()
def serve(
    host: Annotated[str | None, Option(help="The address to listen on [127.0.0.1].")] = None,
    port: Annotated[int | None, Option(help="For gRPC [50051]; 0 takes a free one.")] = None,
    http_port: Annotated[int | None, Option(help="For metrics, health and the review page [9464].")] = None,
    http_names: Annotated[
        str | None, Option(help="Host names that browsers use, with commas between.")
    ] = None,
    store: Store = None,
    database_url: Annotated[str | None, Option(help="PostgreSQL, in place of SQLite in the store.")] = None,
    workers: Annotated[int | None, Option(help="Calls worked on at once [2].")] = None,
    queue: Annotated[int | None, Option(help="Calls that may wait [16].")] = None,
    cache_mb: Annotated[int | None, Option(help="Memory for loaded cases [2048].")] = None,
    max_call_seconds: Annotated[float | None, Option(help="The longest that a call may take [600].")] = None,
    drain_seconds: Annotated[
        float | None, Option(help="How long calls may go on after SIGTERM [30].")
    ] = None,
    tls_certificate: Annotated[Path | None, _file("The server's certificate, PEM.")] = None,
    tls_key: Annotated[Path | None, _file("Its key.")] = None,
    client_ca: Annotated[Path | None, _file("Demand client certificates that this authority signed.")] = None,
    callers: Annotated[Path | None, _file("Who may call, and their roles.")] = None,
    insecure: Annotated[
        bool | None, Option("--insecure", help="Allow another address than loopback without those.")
    ] = None,
    node: Annotated[Path | None, _file("Also run a DICOM storage node, with these settings.")] = None,
    verify: Annotated[
        str | None,
        Option(metavar="WHEN", help="Monte Carlo: off, after each day, or also `require` it to send [off]."),
    ] = None,
    json: Json = False,
) -> None:
    """Run the service. Each option is also an environment variable, like REOPT_HTTP_PORT."""
    flags = {name: value for name, value in locals().items() if name != "json"}
    import json as encoder

    from reopt_service.dispatch.settings import settings_from
    from reopt_service.serve import server

    def on_ready(ports: dict[str, Any]) -> None:
        scheme = "https" if settings.tls_certificate else "http"
        where = f"gRPC at {settings.bracketed_host}:{ports['port']}, review page at {scheme}://{settings.bracketed_host}:{ports['http_port']}/"
        print(encoder.dumps(ports) if json else f"Ready: {where}", flush=True)

    settings = settings_from(**flags)
    progress.stop()  # from here on, standard error is the log
    server.serve(settings, on_ready)
