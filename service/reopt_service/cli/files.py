"""Commands on anyone's files. They need no store."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from reopt.findings import Finding
from reopt_service.cli.flags import as_flags
from reopt_service.cli.options import Json

app = Typer()


@app.command()
def dvh(
    rtstruct: Annotated[Path, Argument(help="A structure set, or a folder of masks.")],
    dose: Annotated[Path, Argument(help="RTDOSE, or NRRD or NIfTI in Gy.")],
    json: Json = False,
) -> None:
    """Print dose-volume figures, in cc and Gy."""
    from reopt.formats.histograms import FIGURES, histograms
    from reopt.formats.sources import read_sources
    from reopt_service.cli import show

    figures, findings = histograms(read_sources(rtstruct), read_sources(dose))
    if json:
        return show.as_json(
            {
                "structures": figures,
                "warnings": [each.text for each in findings],
                "findings": [vars(each) for each in findings],
            }
        )
    show.table(["structure", *FIGURES], ([name, *values.values()] for name, values in figures.items()))
    show.findings(findings)


@app.command()
def inspect(
    path: Annotated[Path, Argument(help="Any folder, zip or file.")],
    protocol: Annotated[
        str, Option(metavar="NAME|FILE", help="The protocol whose roles are looked for.")
    ] = "prostate-78",
    json: Json = False,
) -> None:
    """Say what is in a folder or file, and what stands in the way of planning."""
    from reopt.formats.sources import read_sources
    from reopt.library.inspection import inspect_files
    from reopt.protocol.schema import load_protocol
    from reopt_service.cli import show

    found = inspect_files(read_sources(path), load_protocol(protocol))
    found["obstacles"] = [as_flags(obstacle) for obstacle in found["obstacles"]]
    if json:
        return show.as_json(found)
    for kind, entries in found.items():
        for entry in entries if kind not in ("obstacles", "findings", "warnings") else ():
            show.say(
                f"{kind}: "
                + ", ".join(
                    f"{key} {value}" for key, value in entry.items() if key not in ("structures", "beams")
                ),
                "bold",
            )
            if rows := entry.get("structures") or entry.get("beams"):
                show.table(list(rows[0]), (row.values() for row in rows))
    show.findings(Finding(**each) for each in found["findings"])
    for obstacle in found["obstacles"]:
        show.say(f"In the way of planning: {obstacle}", "yellow")
    if not found["obstacles"]:
        show.say("Nothing in these files stands in the way of planning.")
