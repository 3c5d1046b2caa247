"""The command that fits a machine's beam."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from reopt.errors import InputError
from reopt_service.cli.options import Json

app = Typer()


@app.command()
def fit(
    data: Annotated[list[Path], Argument(help="A folder of tables (tpr.dat and others), or .mcc scans.")],
    name: Annotated[str, Option(help="The machine's name, as its plans state it.")],
    out: Annotated[Path, Option(metavar="FILE", help="The machine file to write. A picture goes beside it.")],
    gy_per_mu: Annotated[float, Option(help="For 10 x 10 cm, under the reference conditions.")] = 0.01,
    reference_depth_mm: Annotated[float | None, Option(min=5, max=200, help="[that of the maximum]")] = None,
    reference_ssd_mm: Annotated[
        float | None, Option(min=500, max=2000, help="[the point at the isocentre]")
    ] = None,
    output_factors: Annotated[
        Path | None,
        Option(metavar="FILE", help="For scans: a table of the square field's side and its factor."),
    ] = None,
    output_depth_mm: Annotated[float, Option(min=5, max=200, help="At which those were measured.")] = 100,
    output_ssd_mm: Annotated[
        float | None, Option(min=500, max=2000, help="[the chamber at the isocentre]")
    ] = None,
    energy_mv: Annotated[float | None, Option(help="The nominal energy.")] = None,
    based_on: Annotated[
        str, Option(metavar="NAME|FILE", help="Gives the collimator and the rest.")
    ] = "generic-6mv",
    json: Json = False,
) -> None:
    """Fit a machine's beam to measurements in water, and judge it. Exit status 3 if it fails."""
    from reopt import datafile
    from reopt.formats.beam_data import OutputFactors, read_beam_data
    from reopt.library import beam_plots
    from reopt.machine.commissioning import calibrated, commission
    from reopt.machine.fitting import fit_beam, fit_nizin, residuals
    from reopt.machine.machine import Machine, load_machine
    from reopt_service.cli import options, show

    if out.exists():
        raise InputError(f"{str(out)!r} exists already. Remove it, or choose another --out.")
    output = OutputFactors(output_factors, output_depth_mm, output_ssd_mm) if output_factors else None
    base, measured = load_machine(based_on), read_beam_data(data, output)
    if energy_mv and measured.energy_mv and energy_mv != measured.energy_mv:
        raise InputError(
            f"The measurements are of {measured.energy_mv:g} MV, and --energy-mv says {energy_mv:g}."
        )
    energy_mv = energy_mv or measured.energy_mv or base.energy_mv
    given = {
        "name": name,
        "energy_mv": energy_mv,
        "flattened": measured.flattened,
        "spectrum": base.spectrum if energy_mv == base.energy_mv else None,
        "beam": {"gy_per_mu": gy_per_mu},
    }
    machine = datafile.validate(Machine, datafile.merged(base.model_dump(), given), "The machine")
    found = fit_beam(measured, gy_per_mu)
    nizin, nizin_percent = fit_nizin(measured, found)
    judged = commission(measured, found, energy_mv)
    beam = calibrated(found.beam, gy_per_mu, reference_depth_mm, reference_ssd_mm)
    if judged.fields_mm:
        verdict = "Passed for square fields of {:.0f} to {:.0f} mm".format(*judged.fields_mm)
        beam = beam.model_copy(update={"max_field_mm": min(beam.max_field_mm, max(judged.fields_mm[1], 100))})
    else:
        verdict = "FAILED"
    status = "failed" if judged.failures else "fitted"
    fitted = {
        "beam": beam,
        "nizin": nizin,
        "source": f"Fitted by reopt fit. {verdict}",
        "commissioning": status,
    }
    options.folder(out.parent)
    picture = out.with_name(f"{out.stem}-curves.png")
    beam_plots.commissioning(judged, f"{name}: {verdict}").savefig(picture, dpi=80)
    out.write_text(datafile.to_toml(machine.model_copy(update=fitted)), "utf-8")

    rows = residuals(measured, found)
    curves = [
        {"curve": str(each.curve), "gamma_pass_percent": round(each.pass_percent, 1), "passed": each.passed}
        for each in judged.curves
    ]
    if json:
        show.as_json(
            {"machine": str(out), "residuals": rows, "nizin_worst_percent": nizin_percent, "curves": curves}
            | {"passed": not judged.failures, "failures": judged.failures, "warnings": list(measured.notes)}
            | {"fields_mm": judged.fields_mm, "gy_per_mu": beam.gy_per_mu, "picture": str(picture)}
        )
        raise Exit(3 if judged.failures else 0)
    show.table(list(rows[0]), (row.values() for row in rows))
    for line in measured.notes:
        show.say(f"Note: {line}", "yellow")
    for line in judged.failures:
        show.say(line, "red")
    if nizin:
        show.say(
            f"Nizin's formula, a teaching model, fits the doses on the axis within {nizin_percent:.1f}%."
        )
    show.say(
        f"{verdict}. {sum(each.passed for each in judged.curves)} of {len(curves)} curves pass: "
        f"see {picture}. 10 x 10 cm gives {100 * beam.gy_per_mu:.3f} cGy/MU at the maximum, isocentric.",
        "bold red" if judged.failures else "bold",
    )
    show.say(
        f"Wrote {out}. "
        + "Every plan on it will be for review. " * bool(judged.failures)
        + f"Its collimator, speeds, density table and collisions are those of {base.name}: check them."
    )
    raise Exit(3 if judged.failures else 0)
