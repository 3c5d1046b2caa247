"""The command that changes a case's reference plan."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from reopt.errors import InputError
from reopt_service.cli import cases, options
from reopt_service.cli.options import (
    BEAMS,
    CaseId,
    Json,
    Model,
    Out,
    Rois,
    Series,
    Server,
    Store,
    StructureSet,
)

app = Typer()


@app.command()
def replan(
    case: CaseId,
    protocol: Annotated[str | None, Option(metavar="NAME|FILE", help="Other goals, or another dose.")] = None,
    machine: Annotated[str | None, Option(metavar="NAME|FILE", help="Another linac.")] = None,
    image: Annotated[Path | None, Option(metavar="DIR", help="A new planning CT.")] = None,
    contours: Annotated[
        Path | None, Option(metavar="RTSTRUCT", help="Drawn on the new CT, or else on the present one.")
    ] = None,
    from_result: Annotated[
        int | None,
        Option("--from", metavar="N", min=0, max=10**6, help="Take this result's anatomy and adapted plan."),
    ] = None,
    fractions: Annotated[
        int | None,
        Option(min=1, max=100, help="To give in the new phase [those left, or all of a new prescription]."),
    ] = None,
    model: Model = None,
    beams: Annotated[str | None, Option(metavar="SET", help=BEAMS)] = None,
    roi: Rois = None,
    series: Series = "",
    structure_set: StructureSet = "",
    out: Out = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Make another reference plan. Once a day rests on the present one, that starts a phase."""
    from reopt.datafile import to_toml
    from reopt.formats.sources import Source, read_sources
    from reopt.machine.machine import load_machine
    from reopt.protocol.schema import load_protocol
    from reopt_service.contract.requests import Replan

    def files_in(path: Path | None) -> list[Source]:
        files = list(read_sources(path)) if path else []
        if path and not files:
            raise InputError(f"There is no file in {str(path)!r}.")
        return files

    request = Replan(
        case_id=case,
        protocol_toml=to_toml(load_protocol(protocol)) if protocol else "",
        machine_toml=to_toml(load_machine(machine)) if machine else "",
        model=model or "",
        beams=beams or "",
        files=files_in(image),
        series=series,
        contour_files=files_in(contours),
        structure_set=structure_set,
        roles=options.roles(roi),
        from_result=from_result,
        fractions=fractions,
    )
    out = out and options.folder(out)
    with options.service(store, server) as service:
        cases.save(service, result := service.replan(request), out)
    cases.finish(result, out, json)
