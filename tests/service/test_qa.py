"""Patient QA through a server, the PDF for the chart, and what a record system answers."""

import io
import subprocess
import threading
from dataclasses import replace
from functools import cache

import numpy as np
import pydicom
import pynetdicom
import pytest

from reopt.checks.phantom import on_phantom
from reopt.checks.second import point_doses
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt_service.client import Client
from reopt_service.contract.peers import NodeSettings
from reopt_service.contract.requests import QaRequest
from reopt_service.workflow import commitment
from reopt_service.workflow.transfer import store_at_destination
from tests.shapes import COARSE, new_case, program, tagged

ASKED = QaRequest(case_id="qa", fraction=0, diameter_mm=150)


@pytest.fixture(scope="module")
def client(server, files):
    with Client(server.address) as connected:
        named = [tagged(file, PatientName="$alpha^Test$") for file in files]
        connected.create_case(new_case("qa", named, protocol_toml=COARSE))
        yield connected


@cache
def phantom_of(rtplan):
    return on_phantom(
        read_rtplan(Catalog.of([Source("plan", rtplan)]).files[0]).on(load_machine()), load_machine(), 150
    )


def detector_array(client, bank_mm=0.0, fractions=1):
    """A simulated one in the coronal plane, by the second calculation."""
    machine, (file,) = load_machine(), client.export_fraction("qa", 0, ["rtplan.dcm"])
    phantom = phantom_of(file.content)
    beams = [
        replace(b, leaves_mm=b.leaves_mm + (np.diff(b.leaves_mm) > 1) * [0, bank_mm])
        for b in phantom.plan.beams
    ]
    points = np.mgrid[-50:51:5, 0:1, -50:51:5].reshape(3, -1).T.astype(float)
    gy = fractions * point_doses(replace(phantom.plan, beams=tuple(beams)), machine, phantom.medium, points)
    np.savetxt(text := io.BytesIO(), np.c_[points, gy], "%.4f", ",", header="x,y,z,gy", comments="")
    return [Source("array.csv", text.getvalue())]


def test_the_phantoms_plan_has_the_patients_leaves_and_passes_its_own_dose(client):
    found = {each.name: each for each in client.qa_fraction(ASKED).files}
    copy, own = (
        pydicom.dcmread(io.BytesIO(each.content))
        for each in (found["rtplan.dcm"], *client.export_fraction("qa", 0, ["rtplan.dcm"]))
    )
    assert (copy.PlanIntent, copy.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID) == (
        "VERIFICATION",
        own.SOPInstanceUID,
    )
    assert copy.DoseReferenceSequence[0].DoseReferenceUID != own.DoseReferenceSequence[0].DoseReferenceUID
    leaves = [
        each.BeamSequence[1].ControlPointSequence[2].BeamLimitingDevicePositionSequence
        for each in (copy, own)
    ]
    assert leaves[0] == leaves[1]
    assert (
        client.qa_fraction(replace(ASKED, measured=[found["rtdose.dcm"]])).qa.gamma.gamma_pass_percent == 100
    )


def test_a_bank_that_is_off_fails_unless_the_user_allows_it(client):
    assert client.qa_fraction(replace(ASKED, measured=detector_array(client))).qa.gamma.passed
    off = replace(ASKED, measured=detector_array(client, bank_mm=3))
    failed = client.qa_fraction(off)
    assert not failed.qa.gamma.passed
    assert failed.files[-1].content.startswith(b"\x89PNG")
    assert client.qa_fraction(replace(off, dose_percent=15, distance_mm=4)).qa.gamma.passed


def test_a_measurement_that_cannot_be_compared_is_refused(client):
    for change, cause in [
        ({"measured": detector_array(client, fractions=39)}, "for one fraction"),
        ({"measured": [Source("a.csv", b"1,2,3\n")]}, "not a table"),
        ({"measured": [Source("a.csv", b"500,0,0,2\n" * 20)]}, "phantom's centre"),
        ({"distance_mm": 0.0}, "distance_mm"),
        ({"diameter_mm": float("nan")}, "across"),
    ]:
        with pytest.raises(InputError, match=cause):
            client.qa_fraction(replace(ASKED, **change))


def test_every_page_of_the_pdf_names_the_patient_and_the_plan(client):
    (pdf,), result = client.export_fraction("qa", 0, ["report.pdf"]), client.get_fraction("qa", 0)
    text = subprocess.run(
        [program("pdftotext", "poppler-utils"), "-", "-"], input=pdf.content, capture_output=True
    ).stdout.decode()
    pages = text.split("\f")[:-1]
    assert len(pages) >= 3
    assert all(
        each in page for page in pages for each in ("$alpha Test$", result.patient_id, result.plan_uid)
    )
    assert f"{result.complexity.mu_per_gy:.0f} MU/Gy" in pages[0]


@pytest.mark.parametrize(("keeps", "expected"), [(True, "committed"), (False, ""), (None, "unconfirmed")])
def test_a_warning_and_the_storage_commitment_are_reported(files, keeps, expected, monkeypatch):
    def report(association, asked):
        if not keeps:
            asked.FailedSOPSequence, asked.ReferencedSOPSequence = asked.ReferencedSOPSequence, []
        association.send_n_event_report(
            asked, 1 if keeps else 2, commitment.SOP_CLASS, commitment.SOP_INSTANCE
        )

    def on_action(event):
        if keeps is not None:
            threading.Timer(0.2, report, (event.assoc, event.action_information)).start()
        return 0, None

    if keeps is None:
        monkeypatch.setattr(commitment, "WAIT_SECONDS", 0.1)
    receiver = pynetdicom.AE("RECORD")
    receiver.supported_contexts = pynetdicom.AllStoragePresentationContexts
    receiver.add_supported_context(commitment.SOP_CLASS)
    handlers = [(pynetdicom.evt.EVT_C_STORE, lambda _: 0xB006), (pynetdicom.evt.EVT_N_ACTION, on_action)]
    listener = receiver.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    destination = {"ae_title": "RECORD", "host": "127.0.0.1", "port": listener.server_address[1]}
    try:
        transfer = store_at_destination(files[-1:], NodeSettings(destination=destination))
    finally:
        listener.shutdown()
    assert (transfer.commitment, "does not commit" in transfer.failure) == (expected, keeps is False)
    assert "discarded some of its elements" in transfer.warnings[0]
