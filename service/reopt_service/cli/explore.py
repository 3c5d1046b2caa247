"""Commands for choosing a reference plan: its beams, its trade-off and its model."""

import tempfile
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from reopt.errors import InputError
from reopt_service.cli import cases, options, progress
from reopt_service.cli.options import (
    BEAMS,
    CaseId,
    Json,
    Out,
    Scheduler,
    Server,
    Solver,
    SolverChoice,
    Store,
    Workers,
)

app = Typer()
Use = Annotated[bool, Option("--use", help="Make it the reference plan, if no day has been adapted yet.")]


class Method(StrEnum):
    informed = "informed"
    minimum_support = "minimum-support"
    strong = "strong"


@app.command()
def beams(
    case: CaseId,
    method: Annotated[Method, Option(help="docs/methods.md describes them.")] = Method.informed,
    count: Annotated[int, Option(min=1, max=30, help="Beams wanted; `strong` finds its own number.")] = 7,
    step: Annotated[
        float | None, Option(min=1, max=90, help="Degrees between candidates [5; strong: 15].")
    ] = None,
    couch: Annotated[
        list[float] | None, Option(min=-180, max=360, metavar="DEG", help="A couch angle [0]. Repeatable.")
    ] = None,
    isocenter: Annotated[
        list[str] | None, Option(metavar="X,Y,Z", help="For `strong`: another isocentre to try. Repeatable.")
    ] = None,
    allowance: Annotated[
        float,
        Option(min=0.01, max=100, help="For `minimum-support`: % by which organs' highest dose may rise."),
    ] = 5,
    solver: Solver = SolverChoice.interior,
    use: Use = False,
    out: Out = None,
    store: Store = None,
    json: Json = False,
) -> None:
    """Choose beam angles, and show their plan beside the reference plan."""
    from reopt_service.cli import show
    from reopt_service.workflow.choose_beams import Wish, choose_beams

    if isocenter and method != Method.strong:
        raise InputError("Only --method strong compares isocentres.")
    if out and not use:
        raise InputError("--out writes the new reference plan's files, so it needs --use.")
    step = step or (15 if method == Method.strong else 5)
    wish = Wish(
        method.value,
        count,
        step,
        couch or [0.0],
        [_point(text) for text in isocenter or []],
        allowance,
        solver.value,
    )
    out = out and options.folder(out)
    workflow = options.workflow(store)
    before = workflow.get_fraction(case, workflow.store.case(case).reference)
    angles, steps, after = choose_beams(workflow, case, wish, use)
    cases.save(workflow, after, out)
    if json:
        show.as_json(
            {
                "beams": angles,
                "steps": steps,
                "used": use,
                "before": before.model_dump(),
                "chosen": after.model_dump(),
            }
        )
    else:
        show.table([key.replace("_", " ") for key in steps[0]], (each.values() for each in steps))
        show.side_by_side({"before": before, "chosen": after})
        show.say(
            f"Chosen beams: {angles}"
            + (". They are now the reference plan's." if use else ". Add --use to keep them."),
            "bold",
        )
    cases.exit_with(after)


@app.command()
def pareto(
    case: CaseId,
    less: Annotated[
        list[str] | None, Option(metavar="ORGAN=GY", help="A step of navigation. Repeatable.")
    ] = None,
    lock: Annotated[
        list[str] | None, Option(metavar="ORGAN", help="Must not get worse in any step. Repeatable.")
    ] = None,
    use: Use = False,
    out: Out = None,
    store: Store = None,
    json: Json = False,
) -> None:
    """Show a case's stored trade-offs, and navigate among their blends."""
    from reopt_service.cli import show
    from reopt_service.workflow.trade_off import explore, use_as_reference

    if out and not use:
        raise InputError("--out writes the new reference plan's files, so it needs --use.")
    wishes, out = [_wish(text) for text in less or []], out and options.folder(out)
    workflow, result = options.workflow(store), None
    stored = explore(workflow, case)
    found, shares = stored.plans, stored.reference_shares
    for organ, gy in wishes:
        shares = found.navigate(found.at(shares), organ, gy, lock or [])
    if use:
        cases.save(workflow, result := use_as_reference(workflow, case, shares.tolist()), out)
    if json:
        show.as_json(found.described(shares) | {"result": result and result.model_dump()})
    else:
        rows: list[list[Any]] = [
            [n, *values, share]
            for n, (values, share) in enumerate(
                zip(found.values_gy.tolist(), shares.tolist(), strict=True), 1
            )
        ]
        show.say(f"Each organ's {found.measure} in Gy, as estimated from the fluences:", "bold")
        show.table(["plan", *found.organs, "share"], [*rows, ["blend", *found.at(shares).values(), 1.0]])
        if result:
            show.result(result)
    if result:
        cases.exit_with(result)


@app.command()
def compare(
    case_ids: Annotated[list[str], Argument(metavar="ID...", help="The cases.")],
    model: Annotated[
        list[str] | None, Option(metavar="NAME", help="A model [the case's]. Repeatable.")
    ] = None,
    beams: Annotated[list[str] | None, Option(metavar="SET", help=f"{BEAMS} Or `case`. Repeatable.")] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the table and picture. Running again resumes from here.")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Plan cases by several models and beam sets, side by side. The cases are left as they are."""
    import json as encoder

    from reopt_service.cli import show
    from reopt_service.replay import output, study, tasks

    with ExitStack() as stack, options.service(store, server) as service:
        folder = options.folder(out) if out else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        runner = stack.enter_context(tasks.runner(folder / "parts", scheduler, workers, progress.on_stage))
        trials = study.study(service, case_ids, model or ["case"], beams or ["case"], runner)
    rows = [trial.row for trial in trials]
    document = {"format": 1, "summary": rows}
    if out:
        (out / "study.json").write_text(encoder.dumps(document, indent=1))
        output.write_csv(out / "study.csv", rows)
        study.picture(trials).savefig(out / "study.png", dpi=100)
    if json:
        return show.as_json(document)
    keys = [
        "case",
        "model",
        "beams",
        "status",
        "goals_missed",
        "segments",
        "monitor_units",
        "conformity",
        "seconds",
    ]
    keys += dict.fromkeys(
        f"{organ} mean Gy"
        for trial in trials
        if trial.result
        for organ in trial.result.roles
        if organ != "body"
    )
    show.table([key.replace("_", " ") for key in keys], ([row.get(key) for key in keys] for row in rows))
    for trial in trials:
        if trial.refusal:
            show.say(f"{trial.case_id}, {trial.model}, beams {trial.beams}: {trial.refusal}", "yellow")


def _point(text: str) -> tuple[float, float, float]:
    try:
        x, y, z = map(float, text.split(","))
        if not all(abs(mm) < 1e4 for mm in (x, y, z)):
            raise ValueError
    except ValueError:
        raise InputError(f"--isocenter takes millimetres, like 0,-12.5,40, not {text!r}.") from None
    return x, y, z


def _wish(text: str) -> tuple[str, float]:
    organ, _, gy = text.partition("=")
    try:
        return organ, float(gy)
    except ValueError:
        raise InputError(f"--less takes ORGAN=GY, like --less rectum=30, not {text!r}.") from None
