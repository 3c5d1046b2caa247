"""Commands on anyone's files. They need no store."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from reopt.errors import InputError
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


@app.command()
def fit(
    data: Annotated[list[Path], Argument(help="A folder of tables (tpr.dat and others), or .mcc scans.")],
    name: Annotated[str, Option(help="The machine's name, as its plans state it.")],
    out: Annotated[Path, Option(metavar="FILE", help="The machine file to write.")],
    gy_per_mu: Annotated[
        float, Option(help="For 10 x 10 cm at the depth of the maximum, at the isocentre.")
    ] = 0.01,
    energy_mv: Annotated[float | None, Option(help="The nominal energy.")] = None,
    based_on: Annotated[
        str, Option(metavar="NAME|FILE", help="Gives the collimator and the rest.")
    ] = "generic-6mv",
    json: Json = False,
) -> None:
    """Fit a machine's beam to measurements in water, and report the residuals."""
    from reopt import datafile
    from reopt.formats.beam_data import read_beam_data
    from reopt.machine.fitting import fit_beam, fit_nizin, residuals
    from reopt.machine.machine import Machine, load_machine
    from reopt_service.cli import options, show

    if out.exists():
        raise InputError(f"{str(out)!r} exists already. Remove it, or choose another --out.")
    base, measured = load_machine(based_on), read_beam_data(data)
    if energy_mv and measured.energy_mv and energy_mv != measured.energy_mv:
        raise InputError(
            f"The measurements are of {measured.energy_mv:g} MV, and --energy-mv says {energy_mv:g}."
        )
    given = {
        "name": name,
        "energy_mv": energy_mv or measured.energy_mv or base.energy_mv,
        "flattened": measured.flattened,
        "source": "Fitted by reopt fit",
        "beam": {"gy_per_mu": gy_per_mu},
    }
    machine = datafile.validate(Machine, datafile.merged(base.model_dump(), given), "The machine")
    found = fit_beam(measured, gy_per_mu)
    nizin, nizin_percent = fit_nizin(measured, found)
    options.folder(out.parent)
    out.write_text(datafile.to_toml(machine.model_copy(update={"beam": found.beam, "nizin": nizin})), "utf-8")
    rows = residuals(measured, found)
    if json:
        return show.as_json({"machine": str(out), "residuals": rows, "nizin_worst_percent": nizin_percent})
    show.table(list(rows[0]), (row.values() for row in rows))
    if nizin:
        show.say(
            f"Nizin's formula, a teaching model, fits the doses on the axis within {nizin_percent:.1f}%."
        )
    show.say(
        f"Wrote {out}. "
        f"Its collimator, speeds, density table and collisions are those of {base.name}: check them."
    )
