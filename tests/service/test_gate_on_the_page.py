"""Two people in Chromium, and a DICOM receiver: every way ends in the right plan, or in a refusal."""

import io
import sqlite3
import threading
import urllib.request
from contextlib import closing
from types import SimpleNamespace

import pydicom
import pytest
from playwright.sync_api import expect
from pynetdicom import AE, AllStoragePresentationContexts, evt

from reopt_service.contract.requests import Day
from tests.browser import approve, downloaded, idle, planned, press
from tests.clinic import TOKENS, open_clinic
from tests.shapes import free_port, moved_day, new_case

OUT_OF_RESOURCES = 0xA700


@pytest.fixture(scope="module")
def receiver():
    """It accepts everything but the modality that it `refuses`, or `hangs` on after storing it."""
    state = SimpleNamespace(port=free_port(), stored=[], refuses="", hangs="", released=threading.Event())

    def store(event):
        if event.dataset.Modality == state.refuses:
            return OUT_OF_RESOURCES
        state.stored.append(event.dataset)
        if event.dataset.Modality == state.hangs:
            state.released.wait()
        return 0

    entity = AE("RECORD")
    entity.supported_contexts = AllStoragePresentationContexts
    entity.start_server(("127.0.0.1", state.port), block=False, evt_handlers=[(evt.EVT_C_STORE, store)])
    yield state
    state.released.set()
    entity.shutdown()


@pytest.fixture(scope="module")
def clinic(tmp_path_factory, compiled, files, receiver):
    with open_clinic(tmp_path_factory.mktemp("gate"), receiver.port) as clinic:
        clinic.client.create_case(new_case("x", files))
        yield clinic


@pytest.fixture
def day(clinic, receiver, pelvis, origin):
    """A new image with a result on it, whose adapted plan `first` has approved. They stay on Send."""
    receiver.stored, receiver.refuses, receiver.hangs = [], "", ""
    image = clinic.register(pelvis[0], origin)
    contours = moved_day("x", pelvis[1]).contours
    result = clinic.client.reoptimize(
        Day(case_id="x", registration_id=image.registration.registration_id, contours=contours)
    )
    first, second = (clinic.day_page(image, "plans", caller) for caller in ("approving", "colleague"))
    approve(first, "adapted")
    yield SimpleNamespace(image=image, result=result, first=first, second=second)
    for context in first.context.browser.contexts:
        context.close()


def plans_at(receiver):
    return [each.SOPInstanceUID for each in receiver.stored if each.Modality == "RTPLAN"]


def uid_in(files):
    return pydicom.dcmread(io.BytesIO(files["rtplan.dcm"])).SOPInstanceUID


def offered(page):
    return [each.get_attribute("value") for each in page.locator("#left input").all()]


def last_event(clinic):
    return clinic.client.get_case("x").events[-1]


def refused(clinic, page, button, cause):
    press(page, button)
    expect(page.locator("#outcome [role=alert]")).to_contain_text(cause)
    expect(page.locator("#outcome")).to_be_in_viewport()
    assert last_event(clinic).kind == "refused"


def test_a_colleagues_approval_of_the_other_plan_stops_mine_and_every_figure_is_of_theirs(
    clinic, receiver, day
):
    first, second, result = day.first, day.second, day.result
    expect(first.locator("#approval")).to_contain_text("The adapted plan was approved by approving on")
    expect(first.locator("main")).to_contain_text("no Monte Carlo verdict on the adapted plan")
    waiting = clinic.day_page(day.image, "send")
    approve(second, "scheduled")
    refused(clinic, first, "#send", "colleague approved the scheduled plan")
    refused(clinic, waiting, "#download", "colleague approved the scheduled plan")
    expect(first.locator("#approval")).to_contain_text("The scheduled plan was approved by colleague")
    expect(first.locator("#step-send")).to_be_disabled()
    assert receiver.stored == []

    own, other = (f"{each.monitor_units:.1f}" for each in (result.scheduled, result))
    assert own != other
    press(second, "#step-checks")
    expect(second.locator("#figures")).to_contain_text(f"{own}Segments{result.scheduled.segments}")
    expect(second.locator("#figures")).not_to_contain_text(other)
    first.click("text=The course")
    expect(first.locator("#days tr").last).to_contain_text(f"scheduledapproved{result.scheduled.status}{own}")
    name, files = downloaded(first, "#days tr:last-child >> text=DICOM")
    assert name.endswith("-scheduled-NOT-FOR-TREATMENT.zip")
    assert uid_in(files) == result.scheduled_plan_uid
    first.click(f"#days >> text=Result {result.fraction}")
    expect(first.locator("#approval")).to_contain_text("The scheduled plan was approved by colleague")
    expect(first.locator("#glance")).to_contain_text("no Monte Carlo verdict on the scheduled plan")

    press(second, "#step-send")
    press(second, "#send")
    assert plans_at(receiver) == offered(second) == [result.scheduled_plan_uid]


def test_nothing_leaves_after_a_colleagues_edit(clinic, receiver, day):
    waiting = clinic.day_page(day.image, "send")
    press(day.second, "#step-contours")
    day.second.press("#axial", "Shift+ArrowUp")
    planned(day.second)
    refused(clinic, day.first, "#download", "edited")
    refused(clinic, waiting, "#send", "edited")
    expect(day.first.locator("#step-send")).to_be_disabled()
    assert receiver.stored == []


def test_nothing_leaves_or_is_approved_after_a_newer_image_and_record_recalls_what_left_before(
    clinic, receiver, day, pelvis, origin
):
    waiting = clinic.day_page(day.image, "send")
    press(day.first, "#send")
    newer = clinic.register(pelvis[0], origin)
    refused(clinic, waiting, "#download", "A newer image")
    expect(waiting.locator("#obstacle")).to_contain_text("A newer image")
    expect(waiting.locator("#approve")).to_be_disabled()

    page = clinic.day_page(newer, "contours")
    press(page, "#next")
    press(page, "#step-record")
    assert day.result.plan_uid in offered(page)
    expect(page.locator("input:checked[name=given]")).to_have_count(0)
    page.check(f"input[value='{day.result.plan_uid}']")
    page.click("#record")
    expect(page.locator("#given")).to_contain_text(f"the adapted plan of result {day.result.fraction}")


def test_record_lists_the_plans_that_left_whatever_is_viewed_and_a_given_day_is_closed(clinic, receiver, day):
    first, second, result = day.first, day.second, day.result
    name, files = downloaded(first, "#download")
    assert name.endswith(f"-result-{result.fraction}-adapted-approved.zip")
    assert uid_in(files) == result.plan_uid
    press(first, "#step-plans")
    press(first, "input[value=scheduled]")
    press(first, "#step-record")
    assert offered(first)[-1] == result.plan_uid
    assert result.scheduled_plan_uid not in offered(first)

    approve(second, "scheduled")
    press(second, "#send")
    press(second, "#step-send")
    press(first, "#step-record")
    assert offered(first)[-2:] == [result.plan_uid, result.scheduled_plan_uid]
    expect(first.locator("input:checked[name=given]")).to_have_count(0)
    first.check(f"input[value='{result.plan_uid}']")
    first.fill("#date", "0026-01-01")
    assert not first.eval_on_selector("#date", "input => input.validity.valid")
    first.fill("#date", first.get_attribute("#date", "max"))
    first.click("#record")
    expect(first.locator("#given")).to_contain_text("the adapted plan")
    assert (last_event(clinic).kind, last_event(clinic).plan) == ("delivered", "adapted")

    refused(clinic, second, "#send", "already been given")
    expect(second.locator("#approve")).to_be_disabled()
    assert plans_at(receiver) == [result.scheduled_plan_uid]


def test_a_receiver_that_refuses_the_dose_gets_no_plan_and_another_can_be_recorded(clinic, receiver, day):
    receiver.refuses, page = "RTDOSE", day.first
    press(page, "#send")
    expect(page.get_by_role("alert")).to_contain_text("did not take the RTDOSE")
    assert plans_at(receiver) == []
    press(day.second, "#step-record")
    expect(day.second.locator("#history")).to_contain_text("It has the RTSTRUCT")
    assert day.result.plan_uid not in offered(day.second)

    press(page, "#step-record")
    page.eval_on_selector("#others", "details => { details.open = true; }")
    page.check("input[value=another]")
    page.fill("#other-plan", "<i>the clinic's own</i>")
    page.click("#record")
    expect(page.locator("#given")).to_contain_text("another plan")
    expect(page.locator("#history")).to_contain_text("<i>the clinic's own</i>")
    page.click("footer >> text=The course")
    expect(page.locator("#days tr").last).to_contain_text("another plan was given")


def test_a_receiver_that_hangs_may_have_the_plan_and_both_people_are_told(receiver, day):
    receiver.hangs, second = "RTPLAN", day.second
    day.first.click("#send")
    while not plans_at(receiver):
        assert day.first.locator(".working").count()
        day.first.wait_for_timeout(100)
    expect(day.first.locator("#send")).to_be_disabled()
    press(second, "#step-record")
    expect(second.locator("#history")).to_contain_text("It is not known what arrived")
    idle(day.first)
    receiver.released.set()
    expect(day.first.get_by_role("alert")).to_contain_text("The RTPLAN may be there")
    press(second, "#step-record")
    expect(second.locator("#left label").last).to_contain_text("Perhaps sent")
    assert offered(second)[-1:] == plans_at(receiver) == [day.result.plan_uid]
    expect(second.locator("input:checked[name=given]")).to_have_count(0)


def test_a_case_whose_database_was_put_back_shows_its_hold(clinic, receiver, day):
    (database,) = (clinic.folder / "store").glob("*.sqlite")
    with closing(sqlite3.connect(database)) as live, closing(sqlite3.connect(":memory:")) as backup:
        live.backup(backup)
        clinic.client.record_delivery("x", day.result.fraction, "adapted")
        backup.backup(live)
    refused(clinic, day.first, "#send", "on hold")
    expect(day.first.locator("#hold")).to_be_in_viewport()
    expect(day.first.locator("#download")).to_be_disabled()
    day.second.click("text=The course")
    expect(day.second.locator("#hold")).to_contain_text("reopt check")
    assert receiver.stored == []

    clinic.client.check_store(accept="x")
    press(day.first, "#step-send")
    expect(day.first.locator("#hold")).to_have_count(0)


def test_the_released_address_of_a_download_gives_a_plain_export(clinic):
    asked = urllib.request.Request(
        f"{clinic.url}/download?case=x&fraction=0", headers={"Authorization": f"Bearer {TOKENS['read-only']}"}
    )
    with urllib.request.urlopen(asked) as answer:
        assert answer.headers.get_filename() == "reopt-x-result-0-reference-NOT-FOR-TREATMENT.zip"
