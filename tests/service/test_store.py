import json
import os
import random
import resource
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from reopt.errors import InputError
from reopt_service.contract.errors import Busy, Damaged, StoreFull
from reopt_service.contract.requests import Replan
from reopt_service.dispatch.admission import AdmissionQueue
from reopt_service.store.schema import metadata
from reopt_service.store.store import Store
from reopt_service.workflow.cache import Cache
from reopt_service.workflow.trade_off import trade_offs
from reopt_service.workflow.workflow import Workflow
from tests.service.clinic import plan_uid
from tests.shapes import eventually, moved_day, new_case, same_plan

WRITER = """
import json, os, sys, uuid, pathlib
from reopt_service.store.store import Entry, Store
while input():  # each writer is a fork, which spares it the imports
    if writer := os.fork():
        os.waitpid(writer, 0)
        print("\\ndead", flush=True)
    else:
        break
else:
    sys.exit()
store = Store(pathlib.Path(sys.argv[1]))
def entry(): return Entry("fraction", lambda name: f'{{"fraction":{name}}}', os.urandom(200_000), "test")
print(os.getpid(), flush=True)
while True:
    name = uuid.uuid4().hex
    store.add_case(name, "", "{}", os.urandom(300_000), [entry()])
    print(name, 0, flush=True)
    for _ in range(3):
        print(name, json.loads(store.add_entries(store.case(name), [entry()]))["fraction"], flush=True)
"""


def test_a_writer_killed_at_random_moments_leaves_only_whole_records(tmp_path):
    rng, acknowledged = random.Random(0), set()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], **pipes) as parent:
        for _ in range(12):
            print("write", file=parent.stdin, flush=True)
            writer, first = int(parent.stdout.readline()), parent.stdout.readline()
            time.sleep(rng.uniform(0, 0.08))
            os.kill(writer, signal.SIGKILL)
            *whole, _ = first, *iter(parent.stdout.readline, "dead\n")
            acknowledged |= {tuple(line.split()) for line in whole}
        print(file=parent.stdin, flush=True)
    store, listed = Store(tmp_path), set()
    for case in store.cases_after("", 10_000):
        rows = store.entries(case, "fraction")
        assert [len(store.read(case, row)) for row in (case, *rows)] == [300_000] + [200_000] * max(
            len(rows), 1
        )
        listed |= {(case.case_id, row.name) for row in rows}
    assert len(acknowledged) >= 12
    assert acknowledged <= listed


def test_a_full_disk_and_a_corrupted_file_are_named_and_harm_no_other_case(workflow, files, pelvis):
    for name in "ab":
        workflow.create_case(new_case(name, files))
    before, limits = sorted(workflow.store.folder.rglob("*")), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        with pytest.raises(StoreFull, match="disk is full"):
            workflow.reoptimize(moved_day("a", pelvis[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert sorted(workflow.store.folder.rglob("*")) == before

    case = workflow.store.case("a")
    with (workflow.store.blobs.folder / case.key / case.blob).open("r+b") as file:
        file.seek(100_000)
        file.write(b"oops")
    restarted = Workflow.open(workflow.store.folder)
    with pytest.raises(Damaged, match="checksum"):
        restarted.reoptimize(moved_day("a", pelvis[1]))
    assert same_plan(*(each.reoptimize(moved_day("b", pelvis[1])) for each in (workflow, restarted)))


def test_a_store_from_a_newer_version_is_refused_untouched(tmp_path):
    Store(tmp_path).engine.dispose()
    with sqlite3.connect(tmp_path / "reopt.sqlite") as database:
        database.execute("UPDATE alembic_version SET version_num = '0999'")
    before = (tmp_path / "reopt.sqlite").read_bytes()
    with pytest.raises(InputError, match="newer reopt"):
        Store(tmp_path)
    assert (tmp_path / "reopt.sqlite").read_bytes() == before


def test_the_migrations_build_the_declared_tables(tmp_path):
    with Store(tmp_path).engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


@pytest.mark.parametrize(
    "archive", sorted(Path(__file__).parent.glob("stores/*.zip")), ids=lambda path: path.stem
)
def test_a_store_of_each_format_opens_whole(archive, tmp_path):
    with zipfile.ZipFile(archive) as packed:
        packed.extractall(tmp_path)
    workflow = Workflow.open(tmp_path)
    assert [(f.fraction, f.delivered) for f in workflow.get_case("kept").fractions] == [
        (0, None),
        (1, "adapted"),
    ]
    (given,) = (each for each in workflow.get_case("kept").events if each.kind == "delivered" and each.stands)
    assert (given.fraction, given.plan, given.date) == (1, "adapted", given.created_at[:10])
    assert not workflow.check_store().losses
    (phase,) = workflow.get_case("kept").phases
    assert (phase.number, phase.reference, phase.fractions_delivered) == (1, 0, 1)
    exported = {file.name: file.content for file in workflow.export_fraction("kept", 1)}
    stored, again = json.loads(exported["result.json"]), workflow.rerun_fraction("kept", 1)
    scheduled = workflow.export_fraction("kept", 1, ["rtplan.dcm"], "scheduled")
    assert workflow.get_fraction("kept", 1).scheduled_plan_uid == plan_uid(scheduled)
    assert [goal.value for goal in again.scheduled.goals] == pytest.approx(
        [goal["value"] for goal in stored["scheduled"]["goals"]], abs=0.1
    )
    assert trade_offs(workflow, "kept").plans.organs[0] == "rectum"
    assert workflow.load_case("imported") > 0
    assert workflow.get_course("kept").dvhs[0].mean_gy == pytest.approx(2, rel=0.05)
    assert [finding["text"] for finding in stored["findings"]] == stored["warnings"]

    drawn = workflow.result(workflow.store.case("kept"), 1)[1].drawn
    another = workflow.reoptimize(moved_day("kept", drawn, (1, 2, 0)))
    assert (another.fraction, another.status) == (2, "met")
    assert (another.dose_engine == "pencil beam") == (stored["dose_engine"] == "pencil beam")
    assert workflow.record_delivery("kept", 2, "adapted") == 2
    assert workflow.replan(Replan(case_id="kept")).phase == 2
    assert workflow.get_course("kept").dvhs[0].mean_gy == pytest.approx(4, rel=0.05)


def test_the_cache_drops_the_least_recently_used_and_loads_once():
    cache, loads, release = Cache(10, len), [], threading.Event()
    for key in "abac":
        cache.get(key, lambda key=key: loads.append(key) or "12345")
    cache.get("b", lambda: loads.append("b") or "12345")
    assert (loads, cache.bytes) == (["a", "b", "c", "b"], 10)
    with ThreadPoolExecutor(4) as pool:
        calls = [
            pool.submit(cache.get, "d", lambda: release.wait() and (loads.append("d") or "1"))
            for _ in range(4)
        ]
        eventually(lambda: cache.hits + cache.misses == 9)
        release.set()
    assert ([call.result() for call in calls], loads.count("d")) == (["1"] * 4, 1)


def test_a_patient_on_the_couch_goes_first_and_a_full_queue_refuses():
    admission, order = AdmissionQueue(workers=1, queue=2), []

    def work(on_couch):
        with admission.turn(on_couch, lambda: None):
            order.append(on_couch)

    with ThreadPoolExecutor() as pool, admission.turn(True, lambda: None):
        for count, on_couch in enumerate((False, True), 1):
            pool.submit(work, on_couch)
            eventually(lambda count=count: admission.waiting == count)
        with pytest.raises(Busy):
            work(True)
    assert order == [True, False]
