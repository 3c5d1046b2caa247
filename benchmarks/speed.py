"""How long the real patients take, through a real server and as its client sees it."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.clock import pace, timed
from benchmarks.patients import DAYS, NAMES, contours_of_day, data_folder, patient, roles_of
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.protocol.schema import FOLDER
from reopt_registration import simulate_day
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage, Day
from reopt_service.serve.spawn import spawn

TO_FLUENCE = ("anatomy", "formulate", "optimize")
USUAL = (FOLDER / "prostate-78.toml").read_text()
# The rectal wall reaches into the target, and cannot be kept this cold.
IMPOSSIBLE = USUAL.replace('rectal_wall", goal = "D30% < 71 Gy"', 'rectal_wall", goal = "D5% < 40 Gy"')


def command(*arguments: object) -> float:
    run = [sys.executable, "-m", "reopt_service", *map(str, arguments)]
    return timed(lambda: subprocess.run(run, capture_output=True, check=True))[0]


def drawn_days(name: str, case_id: str) -> Iterator[Day]:
    for day in range(DAYS):
        yield Day(case_id=case_id, contours={r: s.contours() for r, s in contours_of_day(name, day).items()})


def imaged_days(name: str, case_id: str) -> Iterator[Day]:
    real = patient(name)
    for day in range(DAYS):
        files = as_dicom(simulate_day(real.image, real.structures, day, day).image, {}, later(real.origin))[0]
        yield Day(case_id=case_id, image=DailyImage(case_id=case_id, files=files))


def treat(client: Client, label: str, days: Iterable[Day]) -> None:
    walls, results = zip(*(timed(partial(client.reoptimize, day)) for day in days), strict=True)
    stages = {
        stage: round(float(np.median([r.seconds[stage] for r in results])), 2) for stage in results[0].seconds
    }
    fluence = np.median([sum(r.seconds[stage] for stage in TO_FLUENCE) for r in results])
    print(
        f"  {label}: median {np.median(walls):.2f} s, 95th percentile {np.percentile(walls, 95):.2f} s, "
        f"longest {max(walls):.2f} s; to fluence {fluence:.2f} s; {stages}\n"
        f"    met {sum(r.status == 'met' for r in results)} of {len(results)}, "
        f"scheduled met {sum(r.scheduled.status == 'met' for r in results)}, "
        f"most MU {max(r.monitor_units for r in results):.0f}, "
        f"most segments a beam {max(len(b.segments) for r in results for b in r.beams)}",
        flush=True,
    )


def serve(name: str, folder: Path) -> None:
    real = patient(name)
    with spawn(folder / "store", folder / "log") as server, Client(server.address) as client:

        def print_memory() -> None:
            status = Path(f"/proc/{server.process.pid}/status").read_text()
            kilobytes = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
            print(f"  the server's peak memory so far: {kilobytes / 1e6:.2f} GB")

        reference = client.create_case(real.new_case(protocol_toml=USUAL, case_id="usual"))
        print(
            f"  reference {reference.status}; its matrix takes {reference.seconds['matrix']:.2f} s, "
            f"and the loaded case holds {client.load_case('usual') / 1e6:.0f} MB"
        )
        treat(client, "from contours", drawn_days(name, "usual"))
        print_memory()
        treat(client, "from a CT", imaged_days(name, "usual"))
        print_memory()
        (folder / "day.html").write_bytes(
            client.export_fraction("usual", 2 * DAYS, ["report.html"])[0].content
        )
        report_opens(folder / "day.html")
        for label, text in ("impossible", IMPOSSIBLE), ("prostate-mean", 'based_on = "prostate-mean"'):
            client.create_case(real.new_case(protocol_toml=text, case_id=label))
            client.load_case(label)
            treat(client, label, drawn_days(name, label))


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


def main() -> None:
    print(f"reopt --help: {np.median([command('--help') for _ in range(5)]):.2f} s")
    for name in sys.argv[1:] or NAMES:
        print(name, pace(), flush=True)
        with tempfile.TemporaryDirectory() as folder:
            serve(name, Path(folder))
            rois = [f"--roi={role}={drawn}" for role, drawn in roles_of(name).items()]
            seconds = command(
                "plan", data_folder() / name, "--case=x", *rois, "--store", folder, "--out", folder
            )
            print(f"  reopt plan, with its files: {seconds:.1f} s")


if __name__ == "__main__":
    main()
