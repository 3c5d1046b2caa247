"""A store whose database and folder do not belong together."""

import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from reopt_service.contract.errors import Conflict, Damaged, NotAllowed
from reopt_service.store.blobs import Blobs
from reopt_service.store.receipts import Receipts
from reopt_service.store.store import Entry, Store
from reopt_service.workflow.context import Call
from reopt_service.workflow.replan import replace_reference
from reopt_service.workflow.workflow import Workflow
from tests.service.clinic import refused


@pytest.fixture
def restore(clinic, tmp_path):
    """Backs the database up, and returns what puts it back."""

    def back_up():
        shutil.copy(clinic.folder / "reopt.sqlite", tmp_path / "backup")

        def put_back():
            shutil.copy(tmp_path / "backup", clinic.folder / "reopt.sqlite")
            clinic.restart()

        return put_back

    return back_up


def test_an_older_database_holds_the_case_until_its_loss_is_accepted(clinic, restore, run):
    clinic.approved()
    put_back = restore()
    clinic.a.record_delivery("x", clinic.adapt().fraction, "adapted", "2025-01-02")
    assert run("check")[0] == 0
    put_back()

    assert "Warning: The case 'x' is on hold" in run("cases")[1]
    status, said = run("check")
    assert (status, "x: The database has lost result 2." in said) == (3, True)
    assert "the delivery of result 2 (adapted) on 2025-01-02" in said
    refused(clinic, 1, "on hold")  # these events take the lost one's number, and do not hide it
    assert clinic.approved().fraction == 3
    refused(clinic, 3, "lost the delivery")

    with pytest.raises(NotAllowed):
        clinic.a.for_call(Call(may_approve=False)).check_store("x")
    assert (run("check", "--accept", "y")[0], run("check", "--accept", "x")[0], run("check")[0]) == (2, 0, 0)
    assert "result 2" in clinic.events("accepted")[0].text
    assert clinic.a.send_fraction("x", 3).plan_left
    assert [each.fraction for each in clinic.a.get_case("x").fractions] == [0, 1, 3]
    put_back()
    refused(clinic, 1, "on hold")


def test_a_lost_edit_holds_the_plan_that_it_had_outdated(clinic, restore):
    clinic.edit(image := clinic.image())
    clinic.approved(image)
    put_back = restore()
    clinic.edit(image, 1)
    put_back()
    refused(clinic, 1, "lost edit 2")
    with pytest.raises(Conflict, match="on hold"):
        clinic.edit(image, 1)


def test_a_case_that_was_planned_again_is_not_taken_for_the_older_one(clinic, restore):
    put_back, case = restore(), clinic.a.store.case("x")
    workflow = replace(Workflow.open(clinic.folder), call=clinic.a.call)
    replace_reference(workflow, case, workflow.record(case).protocol)
    assert not workflow.check_store().losses
    put_back()
    texts = {loss.text for loss in clinic.a.check_store().losses if loss.case_id == "x"}
    assert {"The database has lost the case itself.", "The file of result 0 is missing."} <= texts


@pytest.mark.parametrize("receipts", [True, False])
@pytest.mark.parametrize(
    "harm", [lambda path: path.write_bytes(b""), lambda path: path.unlink()], ids=["empty", "gone"]
)
def test_an_empty_database_beside_stored_cases_is_refused_untouched(clinic, run, harm, receipts):
    for path in [] if receipts else clinic.folder.glob("cases/*/*.receipt"):
        path.unlink()
    harm(clinic.folder / "reopt.sqlite")
    with pytest.raises(Damaged, match="database is empty"):
        Workflow.open(clinic.folder)
    status, said = run("check", "--json")
    (case_id,) = {loss["case_id"] for loss in json.loads(said)["losses"]}
    assert (status, case_id == "x", (clinic.folder / "reopt.sqlite").stat().st_size) == (3, receipts, 0)
    assert (run("check", "--accept", case_id)[0], run("cases")[0]) == (0, 0)


def test_an_older_folder_and_a_corrupted_file_are_named(clinic, run):
    clinic.adapt()
    clinic.approved()
    case = clinic.a.store.case("x")
    first, second = (
        clinic.folder / "cases" / case.key / clinic.a.store.entry(case, "fraction", n).blob for n in "01"
    )
    first.write_bytes(b"oops")
    second.unlink()
    refused(clinic, 2, "file of result 1 is missing")
    assert "x: The file of result 0 is corrupted." in run("check")[1]


def entry():
    return Entry("fraction", lambda name: "{}", b"content", "test")


def test_what_a_crash_leaves_behind_is_no_loss(tmp_path, monkeypatch):
    store = Store(tmp_path)
    kept, _ = (store.add_case(name, "", "{}", b"case", [entry()]) for name in ("kept", "deleted"))
    store.blobs.write(kept, b"before its row")
    store.blobs.write("0" * 32, b"before its case")
    (receipt,) = tmp_path.glob(f"cases/{kept}/fraction-*.receipt")
    receipt.unlink()  # after the row, and before its receipt
    monkeypatch.setattr(Blobs, "remove_case", lambda *_: None)  # after the rows went, and before the files
    store.delete(store.case("deleted"))
    assert (Store(tmp_path).check(checksums=True), receipt.exists()) == ([], True)
    with sqlite3.connect(tmp_path / "reopt.sqlite") as database:
        database.execute("DELETE FROM entries")
    assert [each.loss.text for each in store.check()] == ["The database has lost result 0."]


@pytest.mark.parametrize("looks", [1, 2])
def test_a_deletion_that_ends_during_a_check_is_no_loss(tmp_path, monkeypatch, looks):
    store, names, seen = Store(tmp_path), Receipts.names, []
    store.add_case("x", "", "{}", b"case", [entry()])
    with monkeypatch.context() as unfinished:
        unfinished.setattr(Blobs, "remove_case", lambda *_: None)
        store.delete(case := store.case("x"))

    def names_then_removal(*arguments):
        seen.append(names(*arguments))
        if len(seen) == looks:
            store.blobs.remove_case(case.key)
        return seen[-1]

    monkeypatch.setattr(Receipts, "names", names_then_removal)
    assert store.check() == []
    assert seen[0]


def test_another_replicas_writes_are_no_loss(tmp_path):
    ours, theirs = Store(tmp_path), Store(tmp_path)

    def keep_writing():
        for name in map(str, range(20)):
            theirs.add_case(name, "", "{}", b"case", [entry()])
            theirs.add_entries(case := theirs.case(name), [entry()])
            for revision in 1, 2:
                with theirs.ledger(case, writing=True) as ledger:
                    ledger.replace_edit("image", revision, "test", "{}")
            theirs.delete(case)

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(keep_writing)
        while not writer.done():
            assert ours.check(checksums=True) == []
        writer.result()
