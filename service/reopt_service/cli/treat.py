"""Commands for the steps of a treatment day around `adapt`, and for the course."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Exit, Option, Typer

from reopt.errors import InputError
from reopt_service.cli import options, progress
from reopt_service.cli.options import CaseId, Delivered, Given, Json, Number, PlanUid, Series, Server, Store

if TYPE_CHECKING:
    from reopt_service.contract.requests import Service
    from reopt_service.contract.results import Choice, Event
    from reopt_service.workflow.workflow import Workflow

app = Typer()


@app.command()
def register(
    case: CaseId,
    image: Annotated[Path, Option(metavar="DIR", help="Today's CT or cone-beam CT.")],
    series: Series = "",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write rtstruct.dcm and registration.json here.")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Carry the contours to today's image, and stop before optimizing, so that they can be edited."""
    from reopt.formats.dicom import bundle
    from reopt.formats.sources import Source, read_sources
    from reopt_service.cli import show
    from reopt_service.contract.requests import DailyImage

    request, out = (
        DailyImage(case_id=case, files=read_sources(image), series=series),
        out and options.folder(out),
    )
    with options.service(store, server) as service:
        summary = (found := service.register_image(request)).registration
    if out:
        bundle.save(
            [
                Source("rtstruct.dcm", found.rtstruct),
                Source("registration.json", summary.model_dump_json(indent=1).encode()),
            ],
            out,
        )
    if json:
        return show.as_json(summary)
    show.findings(summary.findings)
    if summary.couch_shift_mm:
        show.say(f"Couch shift: {show.shift_in_words(summary.couch_shift_mm)}")
    show.say(summary.density_sources)
    show.say(f"Registered. Go on with: reopt adapt {case} --registration {summary.registration_id}", "bold")


@app.command()
def verify(
    case: CaseId,
    number: Number,
    plan: Annotated[Given, Option(help="Which of a day's two plans.")] = Given.adapted,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write verification.json and difference.png here.")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Compute a stored plan's dose by Monte Carlo. Exit status 3 if it disagrees."""
    from reopt.formats.dicom import bundle
    from reopt.formats.sources import Source
    from reopt_service.cli import show

    out = out and options.folder(out)
    progress.on_stage("Monte Carlo")
    with options.service(store, server) as service:
        found = service.verify_fraction(case, number, plan.value)
        if out:
            picture = service.export_fraction(case, number, ["difference.png"], plan.value)
            bundle.write_all(
                [*picture, Source("verification.json", found.model_dump_json(indent=1).encode())], out
            )
    if json:
        show.as_json(found)
    else:
        rows = (
            [role, s.mean_gy, f"{s.mean_ratio:.3f}", f"{s.figure} {s.figure_gy:.2f}", f"{s.figure_ratio:.3f}"]
            for role, s in found.structures.items()
        )
        show.table(["structure", "mean Gy", "over ours", "Gy", "over ours"], rows)
        show.say(
            f"{found.verdict} {found.histories / 1e6:.1f} million photons, {found.seconds:.0f} s.",
            "bold" if found.passed else "bold red",
        )
    raise Exit(0 if found.passed else 3)


@app.command()
def approve(
    case: CaseId,
    number: Number,
    plan: Annotated[Given, Argument(help="The plan to approve.")],
    acknowledge: Annotated[
        bool, Option("--acknowledge", help="You have looked at its findings and missed goals.")
    ] = False,
    findings_seen: Annotated[
        int | None,
        Option(
            metavar="COUNT", min=0, max=10**6, help="Needed if findings were added after the result was made."
        ),
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Approve one plan. The approval lapses with any later result, image, edit, finding or delivery."""
    from reopt_service.cli import show

    with options.service(store, server) as service:
        event = service.approve_fraction(
            case, number, plan.value, acknowledge, findings_seen, refuse_unseen=findings_seen is None
        )
        name = service.get_fraction(case, number).name_of(event.plan)
    if json:
        return show.as_json(event)
    for line in event.acknowledged:
        show.say(f"Acknowledged: {line}", "yellow")
    show.say(event.monte_carlo)
    show.say(f"{event.caller} approved {name} ({event.plan_uid}).")


@app.command()
def send(
    case: CaseId,
    number: Number,
    plan_uid: PlanUid = "",
    node: Annotated[
        Path | None, Option(metavar="FILE", help="The node file with the destination [the server's].")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Send the approved plan, its dose and its structures by DICOM, if it may leave now."""
    from reopt_service.cli import show
    from reopt_service.contract.errors import Undelivered
    from reopt_service.contract.peers import load_node
    from reopt_service.workflow.sending import SENT
    from reopt_service.workflow.transfer import destination_of, store_at_destination

    if not (node or server):
        raise InputError("Name the destination with --node FILE.")
    settings = load_node(node) if node else None
    with options.service(store, server) as service:
        if settings:
            name = destination_of(settings)
            exported = service.export_approved_plan(case, number, plan_uid, SENT, sending_to=name)
            transfer = store_at_destination(
                exported.files, settings, partial(_refusal, service, case, exported.event)
            )
            event = service.send_fraction(case, number, name, exported.event.plan_uid, transfer=transfer)
        else:
            event = service.send_fraction(case, number, plan_uid=plan_uid)
        sent = service.get_fraction(case, number).name_of(event.plan)
    if event.kind == "failed":
        raise Undelivered(event.text)
    if json:
        return show.as_json(event)
    show.say(event.monte_carlo)
    show.say(f"{sent.capitalize()} went to {event.text}: {', '.join(event.arrived)}.")
    for line in event.warnings:
        show.say(f"Warning: {line}", "yellow")
    if event.commitment:
        show.say(f"Storage commitment: {event.commitment}.")


@app.command()
def position(
    case: CaseId,
    number: Number,
    image: Annotated[Path, Option(metavar="DIR", help="The CT or cone-beam CT that was taken just now.")],
    series: Series = "",
    plan_uid: PlanUid = "",
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Score the approved plan on a second image: go (exit status 0), shift the couch, or adapt again."""
    from reopt.formats.sources import read_sources
    from reopt_service.cli import show
    from reopt_service.contract.requests import SecondImage

    request = SecondImage(
        case_id=case, fraction=number, files=read_sources(image), series=series, plan_uid=plan_uid
    )
    with options.service(store, server) as service:
        found = service.verify_position(request)
    if json:
        show.as_json(found)
    else:
        show.position(found)
        if found.verdict == "adapt":
            show.say(f"Go on with: reopt adapt {case} --image {image}")
    raise Exit(0 if found.verdict == "go" else 3)


def _refusal(service: "Service", case: str, sending: "Event") -> str:
    """What the gate has against the plan by now."""
    (now,) = (each for each in service.get_case(case).fractions if each.fraction == sending.fraction)
    return now.refusal or "Another plan has been approved since." * (now.approved_uid != sending.plan_uid)


@app.command()
def deliver(
    case: CaseId,
    number: Annotated[
        int,
        Argument(metavar="N", min=0, max=10**6, help="The result; without adaptation, the reference plan's."),
    ],
    plan: Annotated[Delivered, Argument(help="The plan that was given. `another` needs --reason.")],
    date: Annotated[
        str, Option(metavar="YYYY-MM-DD", help="The day on which it was given [today].", show_default=False)
    ] = "",
    undo: Annotated[bool, Option("--undo", help="Withdraw that delivery. It stays in the history.")] = False,
    reason: Annotated[
        str,
        Option(
            metavar="TEXT", help="Why it is withdrawn, or which other plan was given.", show_default=False
        ),
    ] = "",
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Record that a fraction was given, or withdraw that."""
    from reopt_service.cli import show
    from reopt_service.contract.errors import ServiceError

    if reason and not (undo or plan == Delivered.another):
        raise InputError("--reason belongs to --undo, or to another plan.")
    given = cast("Choice", "neither" if plan == Delivered.another else plan.value)
    with options.service(store, server) as service:
        if undo:
            count = service.withdraw_delivery(case, number, given, reason, date)
        else:
            count = service.record_delivery(case, number, given, date, reason)
        findings = service.get_case(case).findings
        if not (undo or server):  # a server does this by itself
            progress.on_stage("accumulate")
            with suppress(InputError, ServiceError):  # the delivery is recorded, and `course` will say it
                cast("Workflow", service).accumulate(case)
    if json:
        return show.as_json(
            {"fractions_delivered": count}
            | ({"findings": [vars(each) for each in findings]} if findings else {})
        )
    show.findings(findings)
    show.say(f"{count} fraction(s) of {case} are delivered.")


@app.command()
def course(case: CaseId, store: Store = None, server: Server = None, json: Json = False) -> None:
    """Show the dose delivered so far, over all phases, and the course that it is heading for."""
    from reopt_service.cli import show

    with options.service(store, server) as service:
        found = service.get_course(case)
    return show.as_json(found) if json else show.course(found)
