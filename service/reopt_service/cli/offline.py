"""Commands that simulate and replay days."""

import tempfile
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from reopt.errors import InputError
from reopt_service.cli import options, progress
from reopt_service.cli.options import Json, Rois, Scheduler, Server, Store, Workers

app = Typer()
Seed = Annotated[int, Option(min=0, help="The same seed gives the same days.")]
ConeBeam = Annotated[bool, Option("--cone-beam", help="Make the daily images cone-beam-like.")]


class Cylinder(StrEnum):
    square = "square"
    ell = "l"
    u = "u"
    horseshoe = "horseshoe"


class Site(StrEnum):
    neck = "neck"
    thorax = "thorax"


class ScenarioName(StrEnum):
    organ_shifts = "organ-shifts"
    course = "course"
    days = "days"


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="For the picture, plan and report.")] = Path("demo-out"),
    json: Json = False,
) -> None:
    """Plan and adapt a synthetic pelvis, through a real server."""
    from reopt_service.cli.demo import run_demo

    result = run_demo(options.folder(out), progress.on_stage)
    from reopt_service.cli import cases, show

    if not json:
        show.say(f"Picture: {out / 'demo.png'}")
    cases.finish(result, out, json)


@app.command()
def replay(
    cases: Annotated[list[str], Argument(metavar="ID...", help="The cases.")],
    scenario: Annotated[
        ScenarioName,
        Option(help="Nine shifts of rectum and bladder, a simulated course of images, or your own days."),
    ],
    day: Annotated[
        list[Path] | None,
        Option(metavar="DIR", help="A day's image, with any contours [the case's stored days]. Repeatable."),
    ] = None,
    roi: Rois = None,
    seed: Seed = 0,
    seeds: Annotated[int, Option(min=1, max=100, help="Simulate so many seeds, from --seed on.")] = 1,
    margin: Annotated[
        list[str] | None,
        Option(metavar="MM", help="Plan again at this margin; 10/7 is 7 at the back. Repeatable."),
    ] = None,
    fractions: Annotated[
        int | None, Option(min=1, max=100, help="Days to simulate for each seed [the protocol's].")
    ] = None,
    cone_beam: ConeBeam = False,
    error: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=MM/MM",
            help="The systematic and random SD of adapting, delivery, contouring or isocentre. Repeatable.",
        ),
    ] = None,
    coverage: Annotated[
        str | None, Option(metavar="GOAL", help="When a course covers a CTV; by default 'min >= 95%'.")
    ] = None,
    courses: Annotated[
        int, Option(min=10, max=10_000, help="So many are drawn, each with its errors.")
    ] = 200,
    scheduler: Scheduler = None,
    workers: Workers = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the table and picture. Running again resumes from here.")
    ] = None,
    store: Store = None,
    server: Server = None,
    json: Json = False,
) -> None:
    """Compare scheduled and adapted plans over many days, and find the margin. The cases stay as they are."""
    import json as encoder

    from reopt_service.cli import show, show_replay
    from reopt_service.replay import output, run, tasks
    from reopt_service.replay.courses import COVERAGE, Resampling, parse_coverage
    from reopt_service.replay.errors import parse_errors

    is_own, cases = scenario is ScenarioName.days, list(dict.fromkeys(cases))
    live = bool(server) and not is_own
    useless = {
        "With --server the server does the work, so --scheduler has no use.": live and scheduler,
        "--day needs --scenario days.": day and not is_own,
        "The days of --day are one patient's, so name one case.": day and len(cases) > 1,
        "--roi names structures in the folders of --day. Give those too.": roi and not day,
        "--fractions and --cone-beam are for simulated days.": is_own and (fractions or cone_beam),
        "--seeds needs --scenario course.": seeds > 1 and scenario is not ScenarioName.course,
        "The nine organ shifts are no course, so --error and --coverage have no use.": (error or coverage)
        and scenario is ScenarioName.organ_shifts,
    }
    if causes := [cause for cause, holds in useless.items() if holds]:
        raise InputError(causes[0])
    chosen = run.Scenario(
        scenario.value, range(seed, seed + seeds), fractions, cone_beam, day or (), options.roles(roi)
    )
    how = Resampling(parse_errors(error or ()), courses, parse_coverage(coverage or COVERAGE), seed)
    notes: list[str] = []
    with ExitStack() as stack, options.service(store, server) as service:
        for case in cases:
            service.get_case(case)
        folder = options.folder(out) if out else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        runner = stack.enter_context(
            tasks.runner(folder / "parts", scheduler, 1 if live else workers, progress.on_stage)
        )
        arms = [
            arm
            for case in cases
            for arm in run.replay(service, case, chosen, margin or ["case"], how, runner, live, notes.append)
        ]
    document = output.document(arms, chosen.name, how, notes)
    if out:
        (out / "replay.json").write_text(encoder.dumps(document, indent=1))
        output.write_csv(out / "replay.csv", document["days"])
        output.picture(arms, not is_own).savefig(out / "replay.png", dpi=100)
        (out / "margins.png").unlink(missing_ok=True)  # an earlier run's would pass for this one's
        if figure := output.margin_picture(arms, how):
            figure.savefig(out / "margins.png", dpi=100)
    return show.as_json(document) if json else show_replay.replay(document)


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
    site: Annotated[Site | None, Option(help="In place of the pelvis, this synthetic patient.")] = None,
    weeks_later: Annotated[
        bool, Option("--weeks-later", help="With --site: the tumour has shrunk, and the neck is thinner.")
    ] = False,
    store: Store = None,
    server: Server = None,
) -> None:
    """Write a simulated treatment day of a case, or a synthetic patient, as DICOM."""
    import numpy as np

    from reopt.anatomy.cylinder import water_cylinder
    from reopt.anatomy.synthetic import synthetic_pelvis
    from reopt.formats.dicom import synthetic
    from reopt_registration.simulate import simulated
    from reopt_service.store.archive import unpack
    from reopt_service.store.records import CaseRecord

    if any(options.folder(out).iterdir()):
        raise InputError(
            f"{str(out)!r} is not empty, and two series in one folder would mix. Choose another --out."
        )
    if case and cylinder:
        raise InputError("Give a case, or --cylinder, and not both.")
    if site and (case or cylinder or cone_beam):
        raise InputError("--site goes with no case, --cylinder or --cone-beam.")
    if weeks_later and not site:
        raise InputError("--weeks-later needs --site.")
    if site:
        slices, rtstruct = synthetic.synthetic_site(site.value, seed, weeks_later)
    elif cylinder:
        slices, rtstruct = synthetic.as_dicom(
            *water_cylinder(cylinder.value), synthetic.synthetic_origin("CYLINDER")
        )
    elif case is None:
        slices, rtstruct = synthetic.as_dicom(
            *synthetic_pelvis(seed), synthetic.synthetic_origin(f"SYNTHETIC-{seed}")
        )
    else:
        with options.service(store, server) as service:
            content = service.export_fraction(case, service.get_case(case).reference, ["case.npz"])[0].content
        record = unpack(CaseRecord, content)
        isocenter_mm = record.warm_start.isocenter_mm
        made = simulated(record.anatomy, record.protocol, isocenter_mm, seed, day, cone_beam=cone_beam)
        origin = made.scan(record.origin).origin
        if made.isocenter_mm:
            mark = synthetic.isocenter_mark(origin, np.array(made.isocenter_mm))
            (options.folder(out / "image") / mark.name).write_bytes(mark.content)
        slices, rtstruct = synthetic.as_dicom(made.image, made.structures, origin)
    for file in slices:
        (options.folder(out / "image") / file.name).write_bytes(file.content)
    (out / rtstruct.name).write_bytes(rtstruct.content)
    print(f"Wrote {len(slices)} simulated slices and their contours to {out}.")
