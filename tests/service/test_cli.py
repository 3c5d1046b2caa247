import csv
import json
import subprocess
import sys

import distributed
import pytest

from reopt.machine.machine import load_machine
from reopt_service.client import Client
from reopt_service.workflow.workflow import Workflow
from tests import shapes
from tests.here import reopt
from tests.shapes import COARSE, QUICK, eventually, free_port, new_case, write

FILES = {"result.json", "fluence.npz", "rtplan.dcm", "rtdose.dcm", "rtstruct.dcm", "report.html"}
NAME = "=cmd|[red]x"


@pytest.fixture(scope="module")
def store(tmp_path_factory, files, compiled):
    folder = tmp_path_factory.mktemp("store")
    Workflow.open(folder).create_case(new_case(NAME, files, protocol_toml=COARSE))
    return folder


def test_help_loads_no_science():
    check = "import sys, reopt_service.cli; sys.exit(bool({'numpy', 'grpc', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_plan_and_adapt_through_a_server_write_the_files_and_print_the_result(server, files, tmp_path):
    (tmp_path / "quick.toml").write_text(QUICK)
    folder, through = (
        write(tmp_path / "in", files),
        ["--server", server.address, "--json", "--out", tmp_path / "out"],
    )
    for command in (
        ["plan", folder, "--case", "cli", "--protocol", tmp_path / "quick.toml"],
        ["adapt", "cli", "--contours", folder / "rtstruct.dcm"],
    ):
        ran = reopt(*command, *through)
        assert ran.returncode == 0, ran.stderr
        assert json.loads(ran.stdout) == json.loads((tmp_path / "out/result.json").read_text())
        assert {path.name for path in (tmp_path / "out").iterdir()} == FILES
    figures = json.loads(
        reopt("dvh", tmp_path / "out/rtstruct.dcm", tmp_path / "out/rtdose.dcm", "--json").stdout
    )
    assert figures["structures"]["CTV"]["D50"] == pytest.approx(2, rel=0.03)


def test_the_exit_status_tells_a_refusal_from_a_missed_goal(store, files, tmp_path):
    goals = (
        '[{ structure = "ptv", goal = "min >= 95%", priority = 1 }, { structure = "rectum", '
        'goal = "mean <= 2%" }]'
    )
    (tmp_path / "hard.toml").write_text(f'based_on = "prostate-mean"\nvoxel_mm = 5\ngoals = {goals}')
    ran = reopt(
        "plan",
        write(tmp_path / "in", files),
        "--case",
        "[red]hard",
        "--protocol",
        tmp_path / "hard.toml",
        "--store",
        store,
    )
    assert (ran.returncode, "MISSED" in ran.stdout, "[red]hard" in ran.stdout) == (3, True, True)
    for command, cause in (
        (["plan", tmp_path / "nowhere", "--case", "y"], "Cannot read"),
        (["cases", "nobody"], "no case 'nobody'"),
    ):
        ran = shapes.reopt(*command, "--store", store, "--json")
        assert (ran.returncode, ran.stdout, cause in ran.stderr, "Traceback" in ran.stderr) == (
            2,
            "",
            True,
            False,
        )


def test_fit_writes_a_machine_that_loads(data, tmp_path):
    ran = reopt(
        "fit", data / "beam-6mv-scans", "--name", "LINAC 2", "--out", tmp_path / "linac.toml", "--json"
    )
    assert max(row["rms_percent"] for row in json.loads(ran.stdout)["residuals"]) < 3
    assert load_machine(tmp_path / "linac.toml").name == "LINAC 2"


def test_a_replay_on_a_cluster_that_loses_a_worker_gives_the_local_table(store, tmp_path):
    replay = ["replay", NAME, "--scenario", "organ-shifts", "--store", store, "--json"]
    local = json.loads(reopt(*replay, "--workers", 1, "--out", tmp_path / "local").stdout)
    assert len(local["days"]) == 9
    with (tmp_path / "local/replay.csv").open() as table:
        assert {row["case"] for row in csv.DictReader(table)} == {f"'{NAME}"}

    address, quiet = (
        f"tcp://127.0.0.1:{(port := free_port())}",
        {"stderr": subprocess.DEVNULL, "cwd": tmp_path},
    )
    dask, private = (
        [sys.executable, "-m", "dask"],
        ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
    )
    started = [subprocess.Popen([*dask, "scheduler", f"--port={port}", *private], **quiet)]
    started += [
        subprocess.Popen([*dask, "worker", address, "--no-nanny", "--nthreads=1", *private], **quiet)
        for _ in "12"
    ]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2)
        command = [
            sys.executable,
            "-m",
            "reopt_service",
            *map(str, replay),
            "--scheduler",
            address,
            "--out",
            tmp_path / "far",
        ]
        started.append(running := subprocess.Popen(command, stdout=subprocess.PIPE, **quiet))
        eventually(lambda: list(tmp_path.glob("far/parts/*")))
        started[1].kill()
        assert json.loads(running.communicate(timeout=300)[0])["days"] == local["days"]
    finally:
        for process in started:
            process.kill()
            process.wait()

    parts = sorted((tmp_path / "local/parts").iterdir())
    parts.pop().unlink()
    made = [part.stat().st_mtime_ns for part in parts]
    assert (
        json.loads(reopt(*replay, "--workers", 1, "--out", tmp_path / "local").stdout)["days"]
        == local["days"]
    )
    assert [part.stat().st_mtime_ns for part in parts] == made


def test_a_course_replays_alike_here_and_on_a_server_which_keeps_nothing_of_it(store, server, files):
    course = [
        "--scenario",
        "course",
        "--fractions",
        1,
        "--margin",
        "7",
        "--seed",
        2,
        "--courses",
        10,
        "--json",
    ]
    with Client(server.address) as client:
        client.create_case(new_case("live", files, protocol_toml=COARSE))
        before = client.list_cases()
        here, there = (
            json.loads(reopt("replay", *where, *course).stdout)["summary"][0]
            for where in ([NAME, "--store", store, "--workers", 1], ["live", "--server", server.address])
        )
        assert (client.list_cases(), len(client.get_case("live").fractions)) == (before, 1)
    assert here["adapted_ctv_D99_gy"] >= 0.92 * 2
    assert there["scheduled_rectum_mean_gy"] == pytest.approx(here["scheduled_rectum_mean_gy"], rel=0.1)
