"""How long the real patients take, through a real server and as its client sees it.

With --beside, the reopt of another Python environment gets each call too, straight after ours.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.clock import pace, timed
from benchmarks.patients import DAYS, NAMES, contours_of_day, patient
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_registration import simulate_day
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage, Day
from reopt_service.contract.results import Result
from reopt_service.serve.spawn import spawn

USUAL = 'based_on = "prostate-78"'
# The rectal wall reaches into the target, and cannot be kept this cold.
IMPOSSIBLE = """
based_on = "prostate-78"
goals = [
    { structure = "ptv", goal = "D99% >= 95%", priority = 1, mandatory = true },
    { structure = "ptv", goal = "min >= 90%", priority = 1 },
    { structure = "ptv", goal = "D50% >= 99%" },
    { structure = "ptv", goal = "D50% <= 102%" },
    { structure = "ctv", goal = "D99% >= 98%", priority = 1 },
    { structure = "body", goal = "max <= 105%" },
    { structure = "body", goal = "max <= 110%", priority = 1, mandatory = true },
    { structure = "rectal_wall", goal = "D5% < 40 Gy", priority = 3 },
    { structure = "rectal_wall", goal = "D50% < 53 Gy", priority = 3 },
    { structure = "bladder_wall", goal = "D30% < 71 Gy", priority = 3 },
    { structure = "bladder_wall", goal = "D50% < 53 Gy", priority = 3 },
    { structure = "femur_left", goal = "D5% < 53 Gy", priority = 3 },
    { structure = "femur_right", goal = "D5% < 53 Gy", priority = 3 },
    { structure = "far_tissue", goal = "D1cc <= 80%", priority = 3 },
]
"""


def command(*arguments: object) -> float:
    run = [sys.executable, "-m", "reopt_service", *map(str, arguments)]
    return timed(lambda: subprocess.run(run, capture_output=True, check=True))[0]


def drawn_days(name: str, case_id: str, days: int) -> Iterator[Day]:
    for day in range(days):
        yield Day(case_id=case_id, contours={r: s.contours() for r, s in contours_of_day(name, day).items()})


def imaged_days(name: str, case_id: str, days: int) -> Iterator[Day]:
    real = patient(name)
    for day in range(days):
        files = as_dicom(simulate_day(real.image, real.structures, day, day).image, {}, later(real.origin))[0]
        yield Day(case_id=case_id, image=DailyImage(case_id=case_id, files=files))


PARTS = {
    "contours": (USUAL, drawn_days),
    "ct": (USUAL, imaged_days),
    "impossible": (IMPOSSIBLE, drawn_days),
    "arc": ('based_on = "prostate-78-arc"', drawn_days),
    "arc-ct": ('based_on = "prostate-78-arc"', imaged_days),
}


def organs(results: Sequence[Result]) -> str:
    means = {
        role: np.mean([dvh.mean_gy for result in results for dvh in result.dvhs if dvh.structure == role])
        for role in ("rectum", "bladder")
    }
    return ", ".join(f"{role} {gy:.1f} Gy" for role, gy in means.items())


def peak_gb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1e6


def treat(clients: Sequence[Client], days: Iterable[Day]) -> None:
    calls = [[timed(partial(client.reoptimize, day)) for client in clients] for day in days]
    for own in zip(*calls, strict=True):
        walls, results = zip(*own, strict=True)
        stages = {s: round(float(np.median([r.seconds[s] for r in results])), 2) for s in results[0].seconds}
        ratio = np.median([first[0] / wall for (first, *_), wall in zip(calls, walls, strict=True)])
        print(
            f"    median {np.median(walls):.2f} s (ours over it {ratio:.2f}), "
            f"95th percentile {np.percentile(walls, 95):.2f} s; {stages}\n"
            f"      met {sum(r.status == 'met' for r in results)} of {len(results)}, "
            f"most MU {max(r.monitor_units for r in results):.0f}, {organs(results)}",
            flush=True,
        )


def serve(name: str, folder: Path, pythons: Sequence[str], parts: Sequence[str], days: int) -> None:
    with ExitStack() as stack:
        servers = [
            stack.enter_context(spawn(folder / str(n), folder / "log", python=python))
            for n, python in enumerate(pythons)
        ]
        clients = [stack.enter_context(Client(server.address)) for server in servers]
        for part in parts:
            text, make = PARTS[part]
            new = patient(name).new_case(protocol_toml=text, case_id=part)
            print(f"  {part}")
            for client in clients:
                seconds, reference = timed(partial(client.create_case, new))
                print(
                    f"    reference {reference.status} in {seconds:.1f} s, {organs([reference])}, "
                    f"loaded {client.load_case(part) / 1e6:.0f} MB"
                )
            treat(clients, make(name, part, days))
            peaks = ", ".join(f"{peak_gb(server.process.pid):.2f}" for server in servers)
            print(f"    each server's peak memory so far: {peaks} GB")
            for client in clients:
                client.delete_case(part)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--days", type=int, default=DAYS)
    parser.add_argument("--beside", nargs="*", metavar="PYTHON", default=[])
    given = parser.parse_args()
    print(f"reopt --help: {np.median([command('--help') for _ in range(5)]):.2f} s")
    for name in given.patients:
        print(name, pace(), flush=True)
        with tempfile.TemporaryDirectory() as folder:
            serve(name, Path(folder), [sys.executable, *given.beside], given.parts, given.days)


if __name__ == "__main__":
    main()
