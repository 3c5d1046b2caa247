"""How long the real patients take, through a real server; and the LP beside HiGHS."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.patients import NAMES, contours_of_day, data_folder, patient, roles_of
from reopt import planning
from reopt.dose.machine import load_machine
from reopt.kernels import one_blas_thread
from reopt.optimize.closest import Solver
from reopt.optimize.formulate import formulate
from reopt.protocol.schema import load_protocol
from reopt_registration import simulate_day
from reopt_service.client import Client
from reopt_service.requests import DailyImage, Day
from reopt_service.results import Result
from reopt_service.spawn import spawn
from reopt_service.synthetic import as_dicom, later

DAYS, IMAGED_DAYS, HARD_DAYS = 20, 2, 5
HIGHS_PATIENCE = 40  # HiGHS is stopped once it has taken this many times as long
TO_FLUENCE = ("anatomy", "formulate", "optimize")


def timed(work: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    outcome = work()
    return time.perf_counter() - began, outcome


def command(*arguments: object) -> float:
    run = [sys.executable, "-m", "reopt_service", *map(str, arguments)]
    return timed(lambda: subprocess.run(run, capture_output=True, check=True))[0]


def days(client: Client, name: str, protocol: str, count: int) -> None:
    reference = client.create_case(patient(name).new_case(protocol))
    walls, results = [], []
    for day in range(count):
        contours = {role: each.contours() for role, each in contours_of_day(name, day).items()}
        wall, result = timed(
            lambda contours=contours: client.reoptimize(Day(case_id=reference.case_id, contours=contours))
        )
        assert isinstance(result, Result)
        walls.append(wall)
        results.append(result)
    stages = {
        stage: round(float(np.median([r.seconds[stage] for r in results])), 2) for stage in results[0].seconds
    }
    fluence = np.median([sum(r.seconds[stage] for stage in TO_FLUENCE) for r in results])
    print(
        f"  {protocol}: matrix {reference.seconds['matrix']:.2f} s; reference {reference.status}",
        [(g.structure, round(g.value, 1)) for g in reference.goals if not g.met],
    )
    print(
        f"    {count} days: median {np.median(walls):.2f} s, 95th percentile "
        f"{np.percentile(walls, 95):.2f} s; to fluence {fluence:.2f} s; {stages}"
    )
    print(
        f"    met {sum(r.status == 'met' for r in results)}, "
        f"scheduled met {sum(r.scheduled.status == 'met' for r in results)}, "
        f"most MU {max(r.monitor_units for r in results):.0f}, "
        f"most segments a beam {max(len(b.segments) for r in results for b in r.beams)}"
    )


def imaged_days(client: Client, name: str, folder: Path) -> None:
    real, case_id = patient(name), f"{name} prostate-78"
    for day in range(IMAGED_DAYS):
        files = as_dicom(simulate_day(real.image, real.structures, day, day).image, {}, later(real.origin))[0]
        began = time.perf_counter()
        result = client.reoptimize(Day(case_id=case_id, image=DailyImage(case_id=case_id, files=files)))
        print(
            f"  image to plan: {result.seconds['total']:.1f} s; "
            f"with upload and reading {time.perf_counter() - began:.1f} s"
        )
    (folder / "day.html").write_bytes(
        client.export_fraction(case_id, result.fraction, ["report.html"])[0].content
    )
    report_opens(folder / "day.html")


def report_opens(path: Path) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), chromium_sandbox=False
        ).new_page()
        page.set_content("<p>The browser is running.</p>")
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        shown, seconds = (
            page.evaluate(f"performance.getEntriesByName('{mark}')[0].startTime") / 1000
            for mark in ("shown", "charted")
        )
    print(
        f"  a day's report has {path.stat().st_size / 1e6:.1f} MB, and shows in {shown:.1f} s, "
        f"its chart at {seconds:.1f} s"
    )


def solvers(name: str) -> None:
    real, protocol = patient(name), load_protocol("prostate-mean")
    case, _ = planning.plan(real.image, real.structures, protocol, load_machine())
    today = planning.meet(case, contours_of_day(name, 0)).patient
    matrix = case.setup.aimed_at(today.target_mm, protocol.beams.beamlet_mm)
    formulation, start = (
        formulate(protocol, today, matrix),
        case.warm_start.carried(case.setup.beams, matrix.fields, today.centre_mm),
    )
    problem = formulation.problem(formulation.base.open_dose)
    with one_blas_thread():
        (warm, ours), (cold, _) = (
            timed(lambda each=each: Solver().solve(problem, each)) for each in (start, None)
        )
        end = time.perf_counter() + HIGHS_PATIENCE * warm

        def patience() -> None:
            if time.perf_counter() > end:
                raise TimeoutError

        try:
            seconds, theirs = timed(lambda: Solver("highs", patience).solve(problem, start))
            peer = f"{seconds:.0f} s, {seconds / warm:.0f} times as long, objective {theirs.objective:.2f}"
        except TimeoutError:
            peer = f"unfinished after {HIGHS_PATIENCE} times as long"
    print(
        f"  LP of {len(ours.fluence)} beamlets: warm {warm:.2f} s, cold {cold:.2f} s, "
        f"objective {ours.objective:.2f}; warm HiGHS {peer}"
    )
    print(
        f"  the matrix holds {case.setup.matrix.nbytes / 1e6:.0f} MB for "
        f"{len(case.setup.medium.body_voxels):,} voxels"
    )


def main() -> None:
    print(f"reopt --help: {min(command('--help') for _ in range(3)):.2f} s")
    for name in NAMES:
        print(name)
        with tempfile.TemporaryDirectory() as folder:
            with (
                spawn(Path(folder, "store"), Path(folder, "log")) as server,
                Client(server.address) as client,
            ):
                days(client, name, "prostate-78", DAYS)
                imaged_days(client, name, Path(folder))
                peak = next(
                    line
                    for line in Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
                    if "VmHWM" in line
                )
                print(f"  the server's peak memory so far: {int(peak.split()[1]) / 1e6:.2f} GB")
                days(client, name, "prostate-mean", HARD_DAYS)
            rois = [f"--roi={role}={drawn}" for role, drawn in roles_of(name).items()]
            seconds = command(
                "plan", data_folder() / name, "--case=x", *rois, "--store", folder, "--out", folder
            )
            print(f"  reopt plan, with its files: {seconds:.1f} s")
        solvers(name)


if __name__ == "__main__":
    main()
