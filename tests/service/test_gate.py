"""Each way in which a wrong plan could leave, or leave in silence."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pynetdicom import AllStoragePresentationContexts

from reopt.errors import InputError
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import later
from reopt.formats.sources import Source
from reopt_service.contract.errors import Cancelled, Conflict, Undelivered
from reopt_service.contract.requests import Day
from reopt_service.node.arrivals import adapt_and_hand_over
from reopt_service.workflow import export, verifying
from tests.service.clinic import plan_uid, receiving, refused
from tests.shapes import write


def test_a_request_that_names_a_plan_gets_that_one_or_none(clinic):
    adapted = clinic.approved()
    scheduled = clinic.b.approve_fraction("x", 1, "scheduled", acknowledge=True)
    for ask in clinic.a.send_fraction, clinic.a.export_approved_plan:
        with pytest.raises(Conflict, match="B approved the scheduled plan"):
            ask("x", 1, plan_uid=adapted.plan_uid)
    assert [(each.plan, each.caller) for each in clinic.events("refused")] == [("adapted", "A")] * 2
    sent = clinic.a.send_fraction("x", 1, plan_uid=scheduled.plan_uid)
    assert clinic.receiver.plans == [scheduled.plan_uid]
    assert (sent.arrived, sent.monte_carlo) == (
        ["RTSTRUCT", "RTDOSE", "RTPLAN"],
        "Monte Carlo has not been run on this plan.",
    )


def test_an_approval_that_changes_while_the_files_are_written_lets_nothing_out(clinic, monkeypatch):
    clinic.approved()
    files_of = export.files_of

    def slowly(*arguments):
        clinic.b.approve_fraction("x", 1, "scheduled", acknowledge=True)
        return files_of(*arguments)

    monkeypatch.setattr(export, "files_of", slowly)
    with pytest.raises(Conflict, match="B approved the scheduled plan"):
        clinic.a.export_approved_plan("x", 1)


@pytest.mark.parametrize("imaged", [True, False])
def test_an_approval_does_not_outlive_a_newer_image(clinic, imaged):
    clinic.approved(clinic.image() if imaged else "")
    clinic.image()
    refused(clinic, 1, "newer image")
    with pytest.raises(Conflict, match="newer image"):
        clinic.a.approve_fraction("x", 1, "adapted", acknowledge=True)


def test_the_same_image_again_is_not_newer_but_an_edit_on_it_is(clinic):
    series = later(clinic.patient.origin)
    clinic.approved(clinic.image(series))
    again = clinic.image(series)
    clinic.a.send_fraction("x", 1)
    clinic.edit(again)
    refused(clinic, 1, "edited since")


def test_a_day_that_was_given_is_not_approved_or_sent_again(clinic):
    clinic.approved(image := clinic.image())
    clinic.a.record_delivery("x", 1, "adapted")
    refused(clinic, 1, "already been given")
    with pytest.raises(Conflict, match="already been given"):
        clinic.approved(image)
    clinic.a.withdraw_delivery("x", 1, "adapted", "not given")
    clinic.a.approve_fraction("x", 2, "adapted", acknowledge=True)
    assert clinic.a.send_fraction("x", 2).plan_left


def test_the_reference_plan_leaves_once_a_day_and_not_past_todays_image(clinic):
    clinic.a.approve_fraction("x", 0, "scheduled", acknowledge=True)
    clinic.a.record_delivery("x", 0, "scheduled", "2024-05-06")  # an earlier day, entered late
    clinic.a.send_fraction("x", 0)
    clinic.image()
    refused(clinic, 0, "newer image")
    clinic.a.record_delivery("x", 0, "scheduled")
    refused(clinic, 0, "already been given")


def test_a_day_ends_when_the_reference_plan_is_given_in_its_place(clinic):
    clinic.approved()
    clinic.b.record_delivery("x", 0, "scheduled")
    refused(clinic, 1, "already been given")


def test_a_download_is_an_event_and_a_plain_export_is_none(clinic):
    approval = clinic.approved(plan="scheduled")
    clinic.a.export_fraction("x", 1, ["rtplan.dcm"])
    assert plan_uid(clinic.b.export_fraction("x", 1, ["rtplan.dcm"], approved=True)) == approval.plan_uid
    assert [(each.kind, each.plan, each.caller) for each in clinic.events()[1:]] == [
        ("exported", "scheduled", "B")
    ]
    clinic.a.record_delivery("x", 1, "adapted")
    assert "the plan that left was the scheduled one" in clinic.a.get_case("x").findings[0].text


def test_a_zip_is_named_by_its_plan_and_purpose():
    result = SimpleNamespace(case_id='a"\r\nü/b', fraction=3, is_reference=False)
    assert export.zip_name(result, "adapted", False) == "reopt-a-b-result-3-adapted-NOT-FOR-TREATMENT.zip"
    assert export.zip_name(result, "scheduled", True) == "reopt-a-b-result-3-scheduled-approved.zip"


def test_a_refused_dose_leaves_no_plan_at_the_receiver_and_is_an_event(clinic):
    clinic.approved()
    clinic.receiver.refuses = "RTDOSE"
    with pytest.raises(Undelivered, match="did not take the RTDOSE"):
        clinic.a.send_fraction("x", 1)
    assert not clinic.receiver.plans
    assert [(each.kind, each.arrived, each.plan_left) for each in clinic.events()[1:]] == [
        ("failed", ["RTSTRUCT"], False)
    ]


def test_an_approval_that_changes_during_a_slow_transfer_stops_the_plan(clinic):
    clinic.approved()
    clinic.receiver.meanwhile = lambda: clinic.b.approve_fraction("x", 1, "scheduled", acknowledge=True)
    with pytest.raises(Undelivered, match=r"B approved the scheduled plan.*RTPLAN is not there"):
        clinic.a.send_fraction("x", 1)
    assert not clinic.receiver.plans


def test_a_plan_that_gets_no_answer_counts_as_having_left(clinic, monkeypatch):
    clinic.approved()
    clinic.receiver.hangs_at = "RTPLAN"
    monkeypatch.setattr("reopt_service.workflow.transfer.ANSWER_SECONDS", 3)
    with pytest.raises(Undelivered, match="RTPLAN may be there"):
        clinic.a.send_fraction("x", 1)
    assert [(each.kind, each.plan_left) for each in clinic.events()[1:]] == [("failed", True)]


@pytest.mark.parametrize("plan", ["adapted", "scheduled"])
def test_the_match_goes_with_the_plan_and_takes_its_isocentre_to_the_planned_one(clinic, plan):
    own = later(clinic.patient.origin, own_frame=True)
    clinic.approved(clinic.image(own), plan)
    assert clinic.a.send_fraction("x", 1).arrived == ["RTSTRUCT", "REG", "RTDOSE", "RTPLAN"]
    _, match, _, rtplan = clinic.receiver.received
    (entry,) = (each for each in match.RegistrationSequence if each.FrameOfReferenceUID == own.frame_uid)
    matrix = entry.MatrixRegistrationSequence[0].MatrixSequence[0].FrameOfReferenceTransformationMatrix
    moved = np.reshape(matrix, (4, 4)) @ [
        *rtplan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition,
        1,
    ]
    assert moved[:3] == pytest.approx(clinic.a.get_fraction("x", 0).isocenter_mm, abs=0.01)

    wanted = ("RT Plan", "RT Dose", "RT Structure")
    with receiving(
        [c for c in AllStoragePresentationContexts if c.abstract_syntax.name.startswith(wanted)]
    ) as old:
        assert replace(clinic.a, node=old.node).send_fraction("x", 1).arrived == [
            "RTSTRUCT",
            "RTDOSE",
            "RTPLAN",
        ]


def test_an_image_that_was_treated_is_known_under_another_uid(clinic):
    clinic.a.record_delivery("x", clinic.adapt(clinic.image()).fraction, "adapted", "2025-01-02")
    assert "treated already, on 2025-01-02" in str(clinic.adapt(clinic.image()).reviews)


def test_a_sender_that_dies_leaves_its_attempt_in_the_history(clinic):
    clinic.approved()
    clinic.a.export_approved_plan("x", 1, names=["rtplan.dcm"], sending_to="RECORD")
    assert [(each.kind, each.destination, each.plan_left) for each in clinic.events()[1:]] == [
        ("sending", "RECORD", True)
    ]


def test_another_plan_can_be_recorded_with_a_reason(clinic, run):
    clinic.adapt()
    assert run("deliver", "x", 1, "another")[0] == 2
    assert run("deliver", "x", 1, "another", "--reason", "the backup plan")[0] == 0
    assert [(each.plan, each.text) for each in clinic.events()] == [("neither", "the backup plan")]
    assert run("deliver", "x", 1, "another", "--undo", "--reason", "a slip")[0] == 0


@pytest.mark.parametrize("date", ["0026-12-01", "1926-12-01", "9999-01-01"])
def test_a_delivery_has_a_likely_date(clinic, date):
    with pytest.raises(InputError, match="cannot be dated"):
        clinic.a.record_delivery("x", 0, "scheduled", date)


def test_a_slip_of_the_year_is_a_finding(clinic):
    for date in "2025-03-02", "2015-03-03":
        clinic.a.record_delivery("x", 0, "scheduled", date)
    assert "Check the year" in clinic.a.get_case("x").findings[0].text


def test_a_registrations_id_alone_adapts_to_the_saved_edits(clinic):
    clinic.edit(image := clinic.image())
    carried, result = clinic.patient.today.structures["bladder"], clinic.adapt(image)
    drawn = export.StoredPlan.of(clinic.a, "x", 1, "adapted").record.drawn["bladder"]
    assert drawn.centroid_mm - carried.centroid_mm == pytest.approx([0, -3, 0], abs=0.1)
    assert "has edited" not in str(result.findings)
    others = clinic.a.reoptimize(
        Day(case_id="x", registration_id=image, contours={"bladder": carried.contours()})
    )
    assert "B has edited 'bladder'" in str(others.reviews)


def test_an_edit_whose_answer_was_lost_is_saved_once(clinic):
    image = clinic.image()
    assert [clinic.edit(image), clinic.edit(image)] == [1, 1]
    with pytest.raises(Conflict, match="B has edited"):
        clinic.edit(image, by=clinic.a)


def test_a_monte_carlo_run_that_crashes_is_a_finding_until_one_finishes(clinic):
    clinic.approved()
    clinic.monte_carlo = "crashes"
    with pytest.raises(FloatingPointError):
        clinic.b.verify_fraction("x", 1)
    assert "Monte Carlo crashed" in str(clinic.a.get_fraction("x", 1).reviews)
    refused(clinic, 1, "new finding")
    assert "crashed" in clinic.a.approve_fraction("x", 1, "adapted", acknowledge=True).monte_carlo
    clinic.monte_carlo = "passes"
    clinic.b.verify_fraction("x", 1)
    assert "Monte Carlo" not in str(clinic.a.get_fraction("x", 1).reviews)
    assert clinic.a.send_fraction("x", 1).monte_carlo == "Monte Carlo agrees."


def test_a_monte_carlo_run_that_is_stopped_is_an_event_and_no_finding(clinic, monkeypatch):
    def stopped(*_):
        assert [each.kind for each in clinic.events()] == ["verifying"]  # all that a killed process leaves
        raise Cancelled("stopped")

    findings = clinic.adapt().findings
    monkeypatch.setattr(verifying, "verify_exported", stopped)
    with pytest.raises(Cancelled):
        clinic.a.verify_fraction("x", 1)
    assert [each.kind for each in clinic.events()] == ["unverified"]
    assert clinic.a.get_fraction("x", 1).findings == findings


def test_a_required_check_binds_a_command_that_opens_the_store_itself(clinic, run, tmp_path):
    clinic.restart(verify="require")
    clinic.approved()
    clinic.monte_carlo = "fails"
    status, said = run("export", "x", 1, "--approved", "--out", tmp_path / "out")
    assert (status, list(tmp_path.glob("out/*"))) == (2, []), said
    assert "only what Monte Carlo confirms" in said
    clinic.a.approve_fraction("x", 1, "adapted", acknowledge=True)
    refused(clinic, 1, "only what Monte Carlo confirms")


def test_acknowledging_covers_no_finding_that_was_never_shown(clinic, run):
    clinic.adapt()
    clinic.monte_carlo = "fails"
    clinic.b.verify_fraction("x", 1)
    status, said = run("approve", "x", 1, "adapted", "--acknowledge")
    count = len(clinic.a.get_fraction("x", 1).findings)
    assert (status, "DISAGREES" in said, f"--findings-seen {count}" in said) == (2, True, True)
    assert run("approve", "x", 1, "adapted", "--acknowledge", "--findings-seen", count)[0] == 0


def test_the_command_line_gives_each_plans_own_figures(clinic, run, tmp_path):
    result = clinic.adapt(shift=(3, 6, 2.5))
    own, other = result.scheduled.monitor_units, result.monitor_units
    assert abs(own - other) > 1
    clinic.a.record_delivery("x", 1, "scheduled")
    row = next(line for line in run("cases", "x")[1].splitlines() if "scheduled" in line)
    assert row.split()[-3:] == [result.scheduled.status, str(result.scheduled.segments), f"{own:.2f}"]
    said = run("export", "x", 1, "--plan", "scheduled", "--out", tmp_path / "out")[1]
    assert (f"{own:.0f} MU" in said, f"{other:.0f} MU" in said, "NOT FOR TREATMENT" in said) == (
        True,
        False,
        True,
    )


def test_the_command_line_exports_and_sends_through_the_gate(clinic, run, tmp_path):
    result, out, node = clinic.adapt(), tmp_path / "out", tmp_path / "node.toml"
    port = clinic.receiver.node.destination.port
    node.write_text(f'destination = {{ ae_title = "RECORD", host = "127.0.0.1", port = {port} }}')
    assert run("export", "x", 1, "--approved", "--out", out)[0] == 2
    clinic.a.approve_fraction("x", 1, "scheduled", acknowledge=True)
    for wrong in ["--plan-uid", result.plan_uid], ["--plan", "adapted"]:
        assert run("export", "x", 1, "--approved", *wrong, "--out", out)[0] == 2
    assert run("send", "x", 1, "--plan-uid", result.plan_uid, "--node", node)[0] == 2
    assert not list(out.iterdir())

    run("export", "x", 1, "--approved", "--out", out)
    assert plan_uid([Source("rtplan.dcm", (out / "rtplan.dcm").read_bytes())]) == result.scheduled_plan_uid
    clinic.receiver.refuses = "RTDOSE"
    assert run("send", "x", 1, "--node", node)[0] == 1
    clinic.receiver.refuses = ""
    assert (
        json.loads(run("send", "x", 1, "--node", node, "--json")[1])["plan_uid"] == result.scheduled_plan_uid
    )
    assert [each.kind for each in clinic.events()[-3:]] == ["exported", "failed", "sent"]


@pytest.mark.parametrize(
    ("meanwhile", "cause"),
    [
        (lambda clinic: None, None),
        (lambda clinic: clinic.image(), "newer image"),
        (lambda clinic: clinic.adapt(), "later result"),
        (lambda clinic: clinic.b.verify_fraction("x", 1), "for review"),
        (lambda clinic: clinic.b.approve_fraction("x", 1, "scheduled", True), "approved another plan"),
        (lambda clinic: clinic.b.record_delivery("x", 1, "scheduled"), "already been given"),
    ],
    ids=["nothing", "image", "result", "Monte Carlo", "approval", "delivery"],
)
def test_on_a_retry_the_node_sends_no_stale_or_failed_plan(
    clinic, tmp_path, pelvis, origin, meanwhile, cause
):
    ctv = pelvis[1]["ctv"]
    wider = replace(ctv, polygons=tuple(tuple(p * [0.85, 1.2] for p in plane) for plane in ctv.polygons))
    folder = write(tmp_path / "day", [Source("set.dcm", write_rtstruct(pelvis[1] | {"ctv": wider}, origin))])
    clinic.receiver.refuses, clinic.monte_carlo = "RTSTRUCT", "fails"
    assert "did not take" in adapt_and_hand_over(folder, clinic.a, [].append)[1]
    clinic.receiver.refuses = ""
    meanwhile(clinic)
    outcome, reason = adapt_and_hand_over(folder, clinic.a, [].append)
    assert (outcome, len(clinic.receiver.plans)) == (("held", 0) if cause else ("sent", 1))
    assert not cause or cause in reason
