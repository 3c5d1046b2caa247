"""Commands on cases, in the local store or through a server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Exit, Option, Typer, confirm

from reopt.errors import InputError
from reopt_service.cli import options, progress
from reopt_service.cli.options import (
    CaseId,
    Given,
    Json,
    Model,
    Number,
    Out,
    PlanUid,
    Rois,
    Series,
    Server,
    Solver,
    SolverChoice,
    Store,
    StructureSet,
)

if TYPE_CHECKING:
    from reopt_service.contract.requests import Service
    from reopt_service.contract.results import Choice, Result

app = Typer()


@app.command()
def plan(
    path: Annotated[Path, Argument(metavar="INPUT", help="A folder or zip with the CT and its structures.")],
    case: Annotated[str, Option(metavar="ID", help="The new case's id.")],
    protocol: Annotated[str, Option(metavar="NAME|FILE", help="The goals and beams.")] = "prostate-78",
    machine: Annotated[
        str | None, Option(metavar="NAME|FILE", help="In place of the protocol's machine.")
    ] = None,
    model: Model = None,
    dose_model: Annotated[
        str | None, Option(metavar="NAME", help="geometric or nizin, for teaching: no MU.")
    ] = None,
    single_slice: Annotated[
        bool, Option("--single-slice", help="Plan the isocentre's slice alone: no MU.")
    ] = False,
    roi: Rois = None,
    series: Series = "",
    structure_set: StructureSet = "",
    beams_from: Annotated[
        str,
        Option(metavar="RTPLAN", help="Take isocentre, beams and fractions from a plan.", show_default=False),
    ] = "",
    keep_segments: Annotated[
        bool, Option("--keep-segments", help="Make that plan the reference as it is.")
    ] = False,
    solver: Solver = SolverChoice.interior,
    out: Out = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Make a case and its reference plan."""
    from reopt.formats.sources import Source, read_sources
    from reopt_service.contract.requests import NewCase

    asked = {"objective": model and {"model": model}, "dose_model": dose_model, "single_slice": single_slice}
    changes = {key: value for key, value in asked.items() if value}
    protocol_toml, machine_toml = options.protocol_and_machine(protocol, machine, changes)
    roles, files, chosen = (
        options.roles(roi),
        read_sources(path),
        {"structure_set": structure_set, "beams_from": beams_from},
    )
    for option, name in chosen.items():  # a choice may be a path, even one outside the input
        if name and Path(name).is_file():
            content = read_sources(Path(name))[0].content
            same = [file.name for file in files if file.content == content]
            chosen[option] = same[0] if same else f"given/{Path(name).name}"
            files += [] if same else [Source(chosen[option], content)]
    request = NewCase(
        case_id=case,
        files=files,
        protocol_toml=protocol_toml,
        machine_toml=machine_toml,
        roles=roles,
        series=series,
        structure_set=chosen["structure_set"],
        beams_from=chosen["beams_from"],
        keep_segments=keep_segments,
        solver=solver.value,
    )
    out = out and options.folder(out)
    with options.service(store, server) as service:
        save(service, result := service.create_case(request), out)
    finish(result, out, json)


@app.command()
def adapt(
    case: CaseId,
    image: Annotated[Path | None, Option(metavar="DIR", help="Today's CT or cone-beam CT.")] = None,
    contours: Annotated[
        Path | None, Option(metavar="RTSTRUCT", help="Today's contours, or those that were edited.")
    ] = None,
    registration: Annotated[
        str,
        Option(metavar="ID", help="In place of --image: what `reopt register` printed.", show_default=False),
    ] = "",
    roi: Rois = None,
    series: Series = "",
    structure_set: StructureSet = "",
    solver: Solver = SolverChoice.interior,
    cold: Annotated[bool, Option("--cold", help="Without the LP's warm start, to measure it.")] = False,
    out: Out = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Re-optimize a case for today's anatomy."""
    from reopt.formats.sources import read_sources
    from reopt_service.contract.requests import DailyImage, Day

    if roi and not contours:
        raise InputError("--roi names structures in today's contours. Give those too, with --contours.")
    if image and registration:
        raise InputError("Give --image or --registration, and not both.")
    if not (image or contours or registration):
        raise InputError(
            "There is nothing to adapt to. Give today's image (--image), its contours (--contours), or both."
        )
    if contours and not (contour_files := read_sources(contours)):
        raise InputError(f"There is no file in {str(contours)!r}.")
    request = Day(
        case_id=case,
        image=DailyImage(case_id=case, files=read_sources(image), series=series) if image else None,
        registration_id=registration,
        contour_files=contour_files if contours else (),
        structure_set=structure_set,
        roles=options.roles(roi),
        solver=solver.value,
        cold=cold,
    )
    out = out and options.folder(out)
    with options.service(store, server) as service:
        save(service, result := service.reoptimize(request), out)
    finish(result, out, json)


@app.command()
def cases(
    case: Annotated[str | None, Argument(metavar="[ID]", help="Show this case's days.")] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
    search: Annotated[
        str, Option(metavar="WORDS", help="Only cases with these in their id, or their patient's id or name.")
    ] = "",
) -> None:
    """List the cases, or one case's days and history."""
    from reopt_service.cli import show

    with options.service(store, server) as service:
        if case:
            details = service.get_case(case)
            return show.as_json(details) if json else show.case(details)
        found = list((page := service.list_cases(search=search)).cases)
        while page.next_page_token:
            found += (page := service.list_cases(page_token=page.next_page_token, search=search)).cases
    if server:  # a local store has warned on opening
        options.show_holds(page.warnings)
    if json:
        return show.as_json({"cases": [each.model_dump() for each in found]})
    show.table(
        ["case", "patient", "name", "protocol", "status", "made (UTC)"],
        ((c.case_id, c.patient_id, c.patient_name, c.protocol, c.status, c.created_at[:16]) for c in found),
    )


@app.command()
def export(
    case: CaseId,
    number: Number,
    out: Annotated[Path, Option(metavar="DIR", help="Write the result's files here.")],
    plan: Annotated[Given | None, Option(help="Whose rtplan.dcm and rtdose.dcm [adapted].")] = None,
    approved: Annotated[
        bool, Option("--approved", help="For treatment: the approved plan, if it may leave now.")
    ] = False,
    plan_uid: PlanUid = "",
    pdf: Annotated[bool, Option("--pdf", help="Add report.pdf, for the chart.")] = False,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Write a stored result's files. Without --approved they are for review, and not for treatment."""
    from reopt.formats.dicom import bundle
    from reopt_service.cli import show

    if plan_uid and not approved:
        raise InputError("--plan-uid belongs to --approved.")
    out, named = options.folder(out), cast("Choice | None", plan and plan.value)
    with options.service(store, server) as service:
        progress.on_stage("export")
        if approved:
            exported = service.export_approved_plan(case, number, plan_uid, plan=named)
            files, which = exported.files, exported.event.plan
        else:
            files = service.export_fraction(case, number, plan=(which := named or "adapted"))
        if pdf:
            files += service.export_fraction(case, number, ["report.pdf"], which)
        bundle.save(files, out)
        result = service.get_fraction(case, number)
    if json:
        show.as_json(result)
    else:
        show.result(result, which)
        show.say(f"Report: {out / 'report.html'}")
        purpose = "approved" if approved else "NOT FOR TREATMENT: that needs --approved"
        show.say(f"Exported {result.name_of(which)} ({result.uid_of(which)}), {purpose}.", "bold")
    exit_with(result, result.score_of(which).status)


@app.command()
def delete(
    case: CaseId,
    yes: Annotated[bool, Option("--yes", help="Do not ask.")] = False,
    store: Store = None,
    server: Server = None,
) -> None:
    """Remove a case and all its results, for good."""
    with options.service(store, server) as service:
        count = len(service.get_case(case).fractions) - 1
        progress.stop()
        if yes or confirm(f"Delete {case!r} and its {count} result(s)?", abort=True, err=True):
            service.delete_case(case)


def save(service: "Service", result: "Result", out: Path | None) -> None:
    from reopt.formats.dicom import bundle

    if out:
        progress.on_stage("export")
        bundle.save(service.export_fraction(result.case_id, result.fraction), out)


def finish(result: "Result", out: Path | None, json: bool) -> None:
    from reopt_service.cli import show

    if json:
        show.as_json(result)
    else:
        show.result(result)
        if out:
            show.say(f"Report: {out / 'report.html'}")
    exit_with(result)


def exit_with(result: "Result", status: str | None = None) -> None:
    raise Exit(0 if (status or result.status) == "met" else 3)
