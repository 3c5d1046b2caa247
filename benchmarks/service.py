"""The server under load, refusing, cancelled and killed: on loopback, with a small synthetic case."""

import io
import multiprocessing
import random
import re
import resource
import sys
import tempfile
import threading
import time
import urllib.request
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.clock import timed
from reopt.anatomy.structure import Structure
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.formats.sources import Source
from reopt_service.client import Client
from reopt_service.contract.errors import Busy, OutOfTime, ServiceError
from reopt_service.contract.requests import Day, NewCase
from reopt_service.serve.spawn import Spawned, spawn
from reopt_service.store.archive import unpack
from reopt_service.store.records import CaseRecord
from reopt_service.workflow.workflow import Workflow

CALLS, KILLS = 500, 200
SMALL = """
name = "small"
dose_gy = 78
fractions = 39
voxel_mm = 6
beams = { gantry_deg = [0, 120, 240], beamlet_mm = 10 }
structures = { ptv = { of = "ctv", margin_mm = 5 } }
goals = [{ structure = "ptv", goal = "min >= 85%" }, { structure = "body", goal = "max <= 125%" }]
"""
IMAGE, STRUCTURES = synthetic_pelvis(pixel_mm=4)
SLICES, RTSTRUCT = as_dicom(IMAGE, STRUCTURES, synthetic_origin())


def case(case_id: str, protocol: str = SMALL) -> NewCase:
    return NewCase(case_id=case_id, files=[*SLICES, RTSTRUCT], protocol_toml=protocol)


def day(case_id: str, seed: int, **more: str) -> Day:
    moved = {**STRUCTURES, "ctv": STRUCTURES["ctv"].moved(np.random.default_rng(seed).uniform(-3, 3, 3))}
    moved = moved if more else {"ctv": moved["ctv"]}  # the small protocol has no organs
    return Day(
        case_id=case_id, contours={role: s.contours() for role, s in moved.items() if role != "body"}, **more
    )


def metric(server: Spawned, name: str) -> float:
    return float(
        re.findall(rf"^{name} (\S+)", urllib.request.urlopen(f"{server.url}/metrics").read().decode(), re.M)[
            0
        ]
    )


def load(folder: Path) -> None:
    with spawn(folder / "store", folder / "log") as server, Client(server.address) as client:
        for number in range(4):
            client.create_case(case(str(number)))

        def call(number: int) -> tuple[float, float]:
            request, began = day(str(number % 4), number), time.perf_counter()
            client.reoptimize(request)
            return time.perf_counter() - began, metric(server, "process_resident_memory_bytes") / 1e6

        began = time.perf_counter()
        with ThreadPoolExecutor(8) as pool:
            seconds, megabytes = np.transpose(list(pool.map(call, range(CALLS))))
    print(f"{CALLS} calls from 8 clients, no error, {CALLS / (time.perf_counter() - began):.1f} a second")
    print(f"  latency at 50, 95 and 99%: {np.percentile(seconds, [50, 95, 99]).round(2)} s")
    print(f"  memory, median of each fifth: {np.median(np.split(megabytes, 5), axis=1).round()} MB")


def refusals(folder: Path) -> None:
    with (
        spawn(folder / "store", folder / "log", "--workers=1", "--queue=0") as server,
        Client(server.address) as client,
    ):
        client.create_case(case("x", 'based_on = "prostate-78"'))
        for solver, ending in product(("highs", "interior"), ("expired", "cancelled")):
            patience = 1.5 if solver == "highs" else 0.3  # well before either has a plan
            request, timeout = day("x", 1, solver=solver), patience if ending == "expired" else 60
            with ThreadPoolExecutor() as pool, Client(server.address, timeout_seconds=timeout) as hurried:
                end, slow = time.perf_counter() + patience, pool.submit(hurried.reoptimize, request)
                while not metric(server, "reopt_queue_running"):
                    time.sleep(0.01)
                if solver == "highs":
                    waits = [timed(partial(refused, client, request))[0] for _ in range(20)]
                    print(f"past the queue's limit, refusal takes at most {1000 * max(waits):.0f} ms")
                time.sleep(max(0, end - time.perf_counter()))
                assert ending == "cancelled" or isinstance(slow.exception(), OutOfTime)
            assert slow.exception(), "it had a plan before its channel closed"
            while metric(server, "reopt_queue_running"):
                time.sleep(0.01)
            print(f"{solver}, {ending}: its worker is free within {time.perf_counter() - end:.2f} s")


def refused(client: Client, request: Day) -> None:
    with suppress(Busy):
        client.reoptimize(request)
        raise AssertionError("it was not refused")


def limits(folder: Path) -> None:
    """Requests past each limit, to a server that may take 1.5 GB more than it holds when idle."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number in range(12):
            archive.writestr(str(number), bytes(100 << 20))
    tube = Structure.from_contours([np.array([[0, 0, z], [9, 0, z], [0, 9, z]]) for z in IMAGE.slices_mm[:2]])
    rows, columns = (b"\x28\0" + tag + b"\0\2\0\0\0" for tag in (b"\x10", b"\x11"))
    huge = [
        Source(
            f.name,
            re.sub(
                b"(%s|%s).." % (re.escape(rows), re.escape(columns)), b"\\1\xff\xff", f.content, flags=re.S
            ),
        )
        for f in SLICES
    ]
    megabyte = bytes(1 << 20)
    requests = {
        "bytes": {"files": [Source(str(n), megabyte) for n in range(1100)]},
        "unpacked bytes": {"files": [Source("all.zip", buffer.getvalue())]},
        "files": {"files": [Source(str(n), b"") for n in range(5001)]},
        "voxels": {"files": [*huge, RTSTRUCT]},
        "structures": {
            "files": [*SLICES, as_dicom(IMAGE, {f"s{n}": tube for n in range(501)}, synthetic_origin())[1]]
        },
        "beams": {"protocol_toml": f'based_on = "prostate-78"\n[beams]\ngantry_deg = {list(range(181))}'},
        "protocol bytes": {"protocol_toml": "#" * (2 << 20)},
    }
    with spawn(folder / "store", folder / "log") as server, Client(server.address) as client:
        held = (
            int(re.findall(r"VmData:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[0])
            << 10
        )
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (held + (1500 << 20),) * 2)
        for name, changes in requests.items():
            began = time.perf_counter()
            try:
                client.create_case(replace(case("x"), **changes))
            except InputError as error:
                print(f"{name}: refused in {time.perf_counter() - began:.2f} s: {str(error)[:90]}")
        print("afterwards a case is", client.create_case(case("x")).status)


def partial_files(pid: int) -> set[str]:
    """The stored files that a process is writing."""
    with suppress(OSError):
        return {
            name
            for link in Path(f"/proc/{pid}/fd").iterdir()
            if (name := str(link.readlink())).endswith(".partial")
        }
    return set()


def kills(folder: Path) -> None:
    """Each kill falls soon after the server opens a stored file: in it, its row, or the next events."""
    from benchmarks.warmed import serve_store

    (forks := multiprocessing.get_context("forkserver")).set_forkserver_preload(["benchmarks.warmed"])
    store, acknowledged, events = folder / "store", [], []

    def keep_writing(client: Client, name: str) -> None:
        with suppress(ServiceError):
            acknowledged.append(client.create_case(case(name)))
            for seed in range(100):
                acknowledged.append(result := client.reoptimize(day(name, seed)))
                named = name, result.fraction, "adapted"
                for kind, call in (
                    ("approved", partial(client.approve_fraction, *named, acknowledge=True)),
                    ("delivered", partial(client.record_delivery, *named)),
                    ("withdrawn", partial(client.withdraw_delivery, *named, "a trial")),
                ):
                    call()
                    events.append((name, result.fraction, kind))

    def kill_one(number: int) -> None:
        ours, theirs = forks.Pipe()
        (server := forks.Process(target=serve_store, args=(store, theirs), daemon=True)).start()
        with Client(f"127.0.0.1:{ours.recv()['port']}") as client:
            (writer := threading.Thread(target=keep_writing, args=(client, str(number)))).start()
            rng, seen = random.Random(number), set()
            writes = rng.randint(2, 4)
            while len(seen) < writes:
                assert writer.is_alive(), "the writer ended before the server was killed"
                seen |= partial_files(server.pid)
                time.sleep(0.002)
            time.sleep(rng.uniform(0, rng.choice([0.015, 0.15])))
            server.kill()
            server.join()
            writer.join()

    with ThreadPoolExecutor(2) as pool:  # two replicas at a time, on one store
        list(pool.map(kill_one, range(KILLS)))
    workflow, listed = Workflow.open(store), 0
    for summary in workflow.list_cases(1000).cases:
        row = workflow.store.case(summary.case_id)
        unpack(CaseRecord, workflow.store.read(row, row))
        listed += len(
            [workflow.result(row, each.fraction) for each in workflow.get_case(summary.case_id).fractions]
        )
    whole = sum(workflow.get_fraction(result.case_id, result.fraction) == result for result in acknowledged)
    print(
        f"{KILLS} kills: {whole} of {len(acknowledged)} acknowledged results are whole, "
        f"and all {listed} listed ones open"
    )
    kept = sum(
        (fraction, kind) in {(each.fraction, each.kind) for each in workflow.get_case(name).events}
        for name, fraction, kind in events
    )
    print(f"  {kept} of {len(events)} acknowledged approvals, deliveries and withdrawals are in the history")
    print(f"  {len(list(store.glob('cases/*/*.partial')))} kills fell in the middle of a file")


if __name__ == "__main__":
    for part in load, refusals, limits, kills:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as temporary:
                part(Path(temporary))
