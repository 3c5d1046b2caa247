"""Commands on simulated days."""

import tempfile
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from reopt.errors import InputError
from reopt_service.cli import options, progress
from reopt_service.cli.options import Json, Scheduler, Server, Store, Workers

app = Typer()
Seed = Annotated[int, Option(min=0, help="The same seed gives the same days.")]
ConeBeam = Annotated[bool, Option("--cone-beam", help="Make the daily images cone-beam-like.")]


class Cylinder(StrEnum):
    square = "square"
    ell = "l"
    u = "u"
    horseshoe = "horseshoe"


class ScenarioName(StrEnum):
    organ_shifts = "organ-shifts"
    course = "course"


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="For the picture, plan and report.")] = Path("demo-out"),
    json: Json = False,
) -> None:
    """Plan and adapt a synthetic pelvis, through a real server."""
    from reopt_service.cli import cases, show
    from reopt_service.cli.demo import run_demo

    result = run_demo(options.folder(out), progress.on_stage)
    if not json:
        show.say(f"Picture: {out / 'demo.png'}")
    cases.finish(result, out, json)


@app.command()
def replay(
    cases: Annotated[list[str], Argument(metavar="ID...", help="The cases.")],
    scenario: Annotated[
        ScenarioName, Option(help="Nine shifts of rectum and bladder, or a course of imaged days.")
    ],
    seed: Seed = 0,
    margin: Annotated[
        list[str] | None,
        Option(metavar="MM", help="Plan again at this margin; 10/7 is 7 at the back. Repeatable."),
    ] = None,
    fractions: Annotated[
        int | None, Option(min=1, max=100, help="Days in a course [the protocol's].")
    ] = None,
    cone_beam: ConeBeam = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the table and picture. Running again resumes from here.")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Compare scheduled and adapted plans on simulated days. The cases are left as they are."""
    import json as encoder

    from reopt_service.cli import show
    from reopt_service.replay import output, run, tasks
    from reopt_service.replay.days import Scenario

    if server and scheduler:
        raise InputError("With --server the server does the work, so --scheduler has no use.")
    chosen = Scenario(scenario.value, seed, cone_beam)
    with ExitStack() as stack, options.service(store, server) as service:
        for case in cases:
            service.get_case(case)
        folder = options.folder(out) if out else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        runner = stack.enter_context(
            tasks.runner(folder / "parts", scheduler, 1 if server else workers, progress.on_stage)
        )
        arms = [
            arm
            for case in dict.fromkeys(cases)
            for arm in run.replay(service, case, chosen, margin or ["case"], fractions, runner, bool(server))
        ]
    rows = [row for arm in arms for row in arm.rows]
    document: dict[str, Any] = {"format": 1, "simulated": True, "scenario": chosen.name, "seed": seed}
    document |= {
        "summary": [arm.summary for arm in arms],
        "latency": [arm.latency for arm in arms],
        "days": rows,
    }
    if out:
        (out / "replay.json").write_text(encoder.dumps(document, indent=1))
        output.write_csv(out / "replay.csv", rows)
        output.picture(arms).savefig(out / "replay.png", dpi=100)
    if json:
        return show.as_json(document)

    def goals_met(row: dict[str, Any], plan: str) -> str:
        if row["status"] == "refused":
            return f"refused: {row['note']}" * (plan == "adapted")
        return (
            "; ".join(
                f"{goal}: {row[f'{plan} {goal}']}" for goal in row[f"{plan}_missed"].split("; ") if goal
            )
            or "met"
        )

    show.table(
        ["case", "margin", "simulated day", "scheduled", "adapted"],
        (
            [r["case"], r["margin_mm"], r["day"], goals_met(r, "scheduled"), goals_met(r, "adapted")]
            for r in rows
        ),
    )
    figures = [arm.summary | arm.latency for arm in arms]
    lines = [[key.replace("_", " "), *(each.get(key) for each in figures)] for key in figures[0]]
    show.table([str(cell) for cell in lines[0]], lines[1:])


@app.command()
def simulate(
    out: Annotated[
        Path, Option(metavar="DIR", help="Gets the folder image/, and the true contours as rtstruct.dcm.")
    ],
    case: Annotated[
        str | None, Argument(metavar="[ID]", help="Without a case, the synthetic pelvis itself is written.")
    ] = None,
    seed: Seed = 0,
    day: Annotated[int, Option(min=0, help="The day of that seed's course.")] = 1,
    cone_beam: ConeBeam = False,
    cylinder: Annotated[
        Cylinder | None, Option(help="In place of the pelvis, a water cylinder with this target.")
    ] = None,
    store: Store = None,
    server: Server = None,
) -> None:
    """Write a simulated treatment day of a case, or a synthetic patient, as DICOM."""
    from reopt.anatomy.cylinder import water_cylinder
    from reopt.anatomy.synthetic import synthetic_pelvis
    from reopt.formats.dicom import synthetic
    from reopt_registration.simulate import as_cone_beam, simulate_day
    from reopt_service.store.archive import unpack
    from reopt_service.store.records import CaseRecord

    if any(options.folder(out).iterdir()):
        raise InputError(
            f"{str(out)!r} is not empty, and two series in one folder would mix. Choose another --out."
        )
    if case and cylinder:
        raise InputError("Give a case, or --cylinder, and not both.")
    if cylinder:
        slices, rtstruct = synthetic.as_dicom(
            *water_cylinder(cylinder.value), synthetic.synthetic_origin("CYLINDER")
        )
    elif case is None:
        slices, rtstruct = synthetic.as_dicom(
            *synthetic_pelvis(seed), synthetic.synthetic_origin(f"SYNTHETIC-{seed}")
        )
    else:
        with options.service(store, server) as service:
            record = unpack(CaseRecord, service.export_fraction(case, 0, ["case.npz"])[0].content)
        target = record.protocol.main_target(record.structures)
        made = simulate_day(record.image, record.structures, seed, day, target=target)
        origin, centre_mm = synthetic.later(record.origin, cone_beam), record.structures[target].centroid_mm
        if cone_beam:
            made = as_cone_beam(made, centre_mm, 1000 * seed + day)
            mark = synthetic.isocenter_mark(origin, record.warm_start.isocenter_mm - centre_mm)
            (options.folder(out / "image") / mark.name).write_bytes(mark.content)
        slices, rtstruct = synthetic.as_dicom(made.image, made.structures, origin)
    for file in slices:
        (options.folder(out / "image") / file.name).write_bytes(file.content)
    (out / rtstruct.name).write_bytes(rtstruct.content)
    print(f"Wrote {len(slices)} simulated slices and their contours to {out}.")
