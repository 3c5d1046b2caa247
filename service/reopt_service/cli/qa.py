"""The command for patient QA."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option, Typer

from reopt.errors import InputError
from reopt_service.cli import options
from reopt_service.cli.options import CaseId, Given, Json, Number, Server, Store

app = Typer()


@app.command()
def qa(
    case: CaseId,
    number: Number,
    out: Annotated[Path, Option(metavar="DIR", help="Write the phantom's plan, dose, outline and CT here.")],
    plan: Annotated[Given, Option(help="Which of a day's two plans.")] = Given.adapted,
    diameter_mm: Annotated[float | None, Option(help="Of the water cylinder [250].")] = None,
    measured: Annotated[
        Path | None,
        Option(metavar="FILE", help="One fraction's Gy: RTDOSE, NRRD, NIfTI, or a CSV of x, y, z and dose."),
    ] = None,
    dose_percent: Annotated[float | None, Option(help="Gamma's dose criterion, of the maximum [3].")] = None,
    distance_mm: Annotated[float | None, Option(help="Its distance criterion [2].")] = None,
    threshold_percent: Annotated[float | None, Option(help="Lower doses are not judged [10].")] = None,
    pass_percent: Annotated[float | None, Option(help="The share of points that must pass [95].")] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Put a stored plan on a water phantom, and compare a measurement. Exit status 3 if that fails."""
    from reopt.formats.dicom import bundle
    from reopt.formats.sources import Source, read_sources
    from reopt_service.cli import show
    from reopt_service.contract.requests import QaRequest

    if measured and measured.resolve() == (out / "rtdose.dcm").resolve():
        raise InputError("The phantom's own dose would overwrite the measurement. Choose another --out.")
    request = QaRequest(
        case_id=case,
        fraction=number,
        plan=plan.value,
        diameter_mm=diameter_mm,
        measured=read_sources(measured) if measured else (),
        dose_percent=dose_percent,
        distance_mm=distance_mm,
        threshold_percent=threshold_percent,
        pass_percent=pass_percent,
    )
    out = options.folder(out)
    with options.service(store, server) as service:
        found, name = service.qa_fraction(request), service.get_fraction(case, number).name_of(plan.value)
    (out / "gamma.png").unlink(missing_ok=True)
    bundle.save([*found.files, Source("qa.json", found.qa.model_dump_json(indent=1).encode())], out)
    gamma = found.qa.gamma
    if json:
        show.as_json(found.qa)
    else:
        show.say(
            f"Wrote {name} on a water cylinder of {found.qa.diameter_mm:g} mm "
            f"to {out}. Its centre gets {found.qa.isocenter_gy:.3f} Gy."
        )
        if gamma:
            show.say(f"{gamma.verdict} See {out / 'gamma.png'}.", "bold" if gamma.passed else "bold red")
    raise Exit(3 if gamma and not gamma.passed else 0)
