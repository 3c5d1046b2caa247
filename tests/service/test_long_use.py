"""A store that is used for weeks: its course, its lists, its disk and its memory."""

import errno
import sqlite3
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa

from reopt.daily import traced
from reopt.errors import InputError
from reopt.formats.dicom import bundle
from reopt.formats.dicom.synthetic import later
from reopt.formats.sources import Source
from reopt.library import memory
from reopt_service.contract.errors import Cancelled, Undelivered
from reopt_service.dispatch.admission import AdmissionQueue
from reopt_service.dispatch.dispatcher import Dispatcher, IncomingCall
from reopt_service.dispatch.metrics import Metrics
from reopt_service.workflow import editing, edits, summation
from reopt_service.workflow.cases import page_of
from reopt_service.workflow.context import Call
from reopt_service.workflow.workflow import Workflow
from tests.shapes import COARSE, new_case, tagged


def test_a_days_share_is_computed_once_and_again_if_its_file_is_damaged(clinic, run, monkeypatch):
    matched, match = [], summation.match_contours
    monkeypatch.setattr(summation, "match_contours", lambda *both: matched.append(1) or match(*both))
    assert run("deliver", "x", clinic.adapt().fraction, "adapted")[0] == 0
    assert len(matched) == 1
    first = Workflow.open(clinic.folder).get_course("x")
    assert len(matched) == 1

    for kept in clinic.folder.rglob("*.derived"):
        kept.write_bytes(kept.read_bytes()[:-100])
    assert clinic.a.get_course("x") == first
    assert len(matched) == 2
    assert not clinic.a.check_store().losses

    clinic.a.withdraw_delivery("x", 1, "adapted", "it was the other")
    clinic.a.record_delivery("x", 1, "scheduled")
    assert clinic.a.get_course("x").dvhs != first.dvhs


def test_a_series_that_is_brought_again_keeps_its_edits(clinic, origin):
    first = clinic.image(series := later(origin))
    clinic.edit(first)
    assert clinic.image(series) == first
    other, again = clinic.image(), clinic.image(series)
    case = clinic.a.store.case("x")
    assert not edits.current_edit(clinic.a, case, other).flat
    assert edits.current_edit(clinic.a, case, again).flat.keys() == {"bladder"}
    assert clinic.edit(again, 1) == edits.current_edit(clinic.a, case, first).revision == 2
    assert clinic.adapt(again).edit_revision == 2

    results = clinic.a.get_case("x")
    head = page_of(results, 1, "")
    assert [*head.fractions, *page_of(results, 1, head.next_page_token).fractions] == results.fractions


def test_cases_are_found_by_any_part_of_a_name_in_pages(clinic, files):
    named = [tagged(each, SpecificCharacterSet="ISO_IR 192", PatientName="MÜLLER^Zoë") for each in files]
    clinic.a.create_case(new_case("y", named, protocol_toml=COARSE))

    def found(search):
        return [each.case_id for each in clinic.a.list_cases(search=search).cases]

    assert found("zoe, müll") == found("Muller") == ["y"]
    assert found("%") == found("müller nobody") == []
    patient = clinic.a.get_case("x").summary.patient_id
    rest = clinic.a.list_cases(1, clinic.a.list_cases(1, search=patient).next_page_token, patient)
    assert [(each.case_id, each.patient_name) for each in rest.cases] == [("y", "MÜLLER Zoë")]


def test_reading_does_not_wait_for_a_worker(clinic):
    workers = AdmissionQueue(1, 4)
    metrics = Metrics(workers, clinic.a.cache, int, clinic.a.store.free_bytes)
    dispatcher = Dispatcher(clinic.a, workers, AdmissionQueue(2, 4), metrics, None, max_call_seconds=30)
    dispatcher.started.set()
    metrics.ready = True
    with (
        dispatcher.serving(IncomingCall("plan", "planning", True)),
        dispatcher.serving(IncomingCall("course", "long reading", False)),
        dispatcher.serving(IncomingCall("report", "reading", False)) as workflow,
    ):
        assert workflow.export_fraction("x", 0, ["result.json"])
    assert metrics.registry.get_sample_value("reopt_store_free_bytes") > 0


def test_a_case_can_be_deleted_from_a_disk_that_it_has_filled(clinic):
    """The full disk is simulated: SQLite gets no journal while the case's files are there."""

    @sa.event.listens_for(clinic.a.store.engine, "before_cursor_execute")
    def refuse(_connection, _cursor, statement, *_):
        if statement.startswith("DELETE") and any(clinic.folder.rglob("*.npz")):
            raise sa.exc.OperationalError(statement, (), sqlite3.OperationalError("database or disk is full"))

    clinic.a.delete_case("x")
    assert not clinic.a.list_cases().cases
    assert not list((clinic.folder / "cases").iterdir())


def test_an_export_that_fills_the_disk_leaves_no_file(tmp_path, monkeypatch):
    write = Path.write_bytes

    def fill(path, content):
        write(path, content[:3])
        if len(content) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(InputError, match="No space left"):
        bundle.save([Source("rtplan.dcm", b"abc"), Source("rtdose.dcm", b"abcdef")], tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_protocol_that_will_not_fit_is_refused_before_any_grid_is_made(workflow, files, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 16e9)
    beams = f"beams = {{ gantry_deg = {list(range(0, 360, 2))}, beamlet_mm = 1 }}"
    stages = []
    with pytest.raises(InputError, match=r"GB of memory.*voxel_mm \(1\)"):
        workflow.for_call(Call(on_stage=stages.append)).create_case(
            new_case("x", files, protocol_toml=f'based_on = "prostate-78"\nvoxel_mm = 1\n{beams}')
        )
    assert set(stages) == {"read"}


def test_a_sending_that_is_cancelled_leaves_no_plan(clinic):
    number, cancelled = clinic.approved().fraction, []
    clinic.receiver.meanwhile = lambda: cancelled.append(True)

    def checkpoint():
        if cancelled:
            raise Cancelled("the call was cancelled")

    with pytest.raises(Undelivered, match=r"cancelled.*RTPLAN is not there"):
        clinic.a.for_call(Call("A", checkpoint)).send_fraction("x", number)
    assert not clinic.receiver.plans


def test_a_small_edit_traces_nothing_again_and_its_preview_is_the_plan_that_is_stored(clinic, monkeypatch):
    traces, set_up, image = [], traced.set_up, clinic.image()
    monkeypatch.setattr(traced, "set_up", lambda *arguments: traces.append(1) or set_up(*arguments))

    def preview(revision, shift_mm):
        ctv = clinic.patient.today.structures["ctv"].moved(np.array([shift_mm, 0, 0]))
        edits.save_edit(
            clinic.a, "x", image, {"ctv": [each.ravel().tolist() for each in ctv.contours()]}, revision
        )
        return editing.preview(clinic.a, "x", image, revision + 1)[0]

    first, far, near = preview(0, 0.2), preview(1, 3), preview(2, 0.6)
    assert len(traces) == 2
    assert near.isocenter_mm == first.isocenter_mm
    assert far.isocenter_mm[0] == pytest.approx(first.isocenter_mm[0] + 3, abs=0.11)
    assert not near.plan_uid
    clinic.restart()
    stored = clinic.adapt(image)
    assert (stored.goals, stored.scheduled.goals) == (near.goals, near.scheduled.goals)
