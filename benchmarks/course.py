"""A long course on a real patient: 200 results, of which 39 are delivered. All are copies of three.

usage: python -m benchmarks.course [STORE]     (a store that an earlier run has filled is used again)
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from benchmarks.clock import pace, timed
from benchmarks.patients import NAMES, patient
from reopt.errors import InputError
from reopt_service.client import Client
from reopt_service.serve.spawn import spawn
from reopt_service.workflow.workflow import Workflow
from tests.browser import browser_pages
from tests.shapes import moved_day

RESULTS, DELIVERED = 200, 39
BEAMS = f"beams = {{ gantry_deg = {list(range(0, 360, 2))}, beamlet_mm = 1 }}"
OVERSIZED = f'based_on = "prostate-78"\nvoxel_mm = 1\n{BEAMS}'


def fill(workflow: Workflow) -> None:
    workflow.create_case(patient(NAMES[1]).new_case(case_id="x"))
    row = workflow.store.case("x")
    for shift_mm in np.diag([2.0, -3, 2]):
        workflow.reoptimize(moved_day("x", workflow.record(row).structures, shift_mm))
    made = [workflow.result(row, number) for number in (1, 2, 3)]
    for number in range(len(made), RESULTS):
        workflow.store.add_entries(row, [workflow.result_entry(*made[number % 3], "", "")])
    for number in range(1, DELIVERED + 1):
        workflow.record_delivery("x", number, "adapted", str(date.today() - timedelta(DELIVERED - number)))
    print(f"  a day's share takes {timed(lambda: workflow.accumulate('x'))[0] / DELIVERED:.1f} s, once")


def refuse(client: Client, request) -> None:
    with suppress(InputError):
        client.create_case(request)
        raise AssertionError("the oversized protocol was planned")


def main(store: Path, log: Path) -> None:
    print(NAMES[1], pace())
    if not (workflow := Workflow.open(store)).store.has_case("x"):
        fill(workflow)
    with spawn(store, log) as server, Client(server.address) as client, ThreadPoolExecutor() as pool:
        print(f"  the course, first after a start: {timed(lambda: client.get_course('x'))[0]:.2f} s")
        print(f"  LoadCase, first after a start: {timed(lambda: client.load_case('x'))[0]:.2f} s")
        courses = [pool.submit(client.get_course, "x") for _ in range(3)]
        time.sleep(0.1)
        print(f"  LoadCase again, beside three courses: {timed(lambda: client.load_case('x'))[0]:.2f} s")
        assert all(each.result().fractions_delivered == DELIVERED for each in courses)
        request = patient(NAMES[1]).new_case(case_id="y", protocol_toml=OVERSIZED)
        print(f"  the oversized protocol is refused in {timed(lambda: refuse(client, request))[0]:.2f} s")
        with browser_pages(server.url) as new_page:
            (page := new_page()).goto(server.url)
            page.wait_for_selector("body[data-ready]")
            seconds, _ = timed(lambda: (page.goto(f"{server.url}/?case=x"), page.wait_for_selector("#days")))
            print(f"  from the list of cases, the case's page shows in {seconds:.2f} s")
            page.wait_for_selector("#course-goals")
        planning = pool.submit(client.create_case, patient(NAMES[1]).new_case(case_id="y"))
        time.sleep(1.5)
        seconds, _ = timed(lambda: client.export_fraction("x", 1, ["report.html"]))
        print(
            f"  a report, beside planning that is {'done' if planning.done() else 'running'}: {seconds:.2f} s"
        )
        planning.result()
        client.delete_case("y")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]) if sys.argv[1:] else Path(folder, "store"), Path(folder, "log"))
