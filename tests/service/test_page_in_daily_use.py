"""Choices, long work and lists on the page, at 1280 x 720."""

import re
import subprocess
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_service.client import Client
from tests.browser import browser_pages, idle, planned
from tests.clinic import rescanned
from tests.shapes import COARSE, QUICK, new_case, program, tagged, write


@pytest.fixture
def page(server):
    with browser_pages(server.url) as new_page:
        yield new_page(size=(1280, 720))


@pytest.fixture
def client(server):
    with Client(server.address) as client:
        yield client


def series(pelvis, origin, name):
    """Its slices and its structure set, and its UID."""
    slices, rtstruct = as_dicom(rescanned(pelvis[0]), pelvis[1], own := later(origin))
    return [replace(file, name=f"{name}/{file.name}") for file in (*slices, rtstruct)], own.series_uid


def test_a_case_is_chosen_among_two_series_cancelled_made_across_a_reload_found_and_deleted(
    page, server, client, pelvis, origin, tmp_path
):
    (first, _), (second, wanted) = series(pelvis, origin, "first"), series(pelvis, origin, "second")
    page.goto(server.url)
    page.set_input_files("#folder", write(tmp_path / "in", [*first, *second[:-1]]))
    loose = (
        write(tmp_path, [replace(tagged(second[-1], PatientID="WRONG"), name="second.dcm")]) / "second.dcm"
    )
    page.set_input_files("#files", loose)
    page.select_option("select[name=structure_set]", "second.dcm")
    expect(page.locator("select[name=series]")).to_have_value(wanted)
    page.fill("#protocol", QUICK)
    page.fill("#case-id", "Chosen one")
    page.click("#plan")
    expect(page.locator("#refused")).to_contain_text("another patient")
    expect(page.locator("#refused")).to_be_in_viewport()

    loose.write_bytes(second[-1].content)
    page.set_input_files("#files", loose)
    expect(page.locator("#refused")).to_be_empty()
    page.click("#plan")
    expect(page.locator("#plan")).to_be_disabled()
    page.click("#cancel")
    expect(page.locator("#refused")).to_contain_text("was cancelled")
    assert not client.list_cases(search="chosen").cases

    page.click("#plan")
    expect(page.locator(".working")).to_contain_text(re.compile("reading|grid|tracing|optimizing"))
    page.reload()
    page.wait_for_selector("#verdict")
    assert client.get_case("Chosen one").series_uid == wanted

    client.record_delivery("Chosen one", 0, "scheduled", "2024-05-06")
    page.goto(server.url)
    page.fill("#search", "nobody")
    expect(page.locator("#cases")).to_have_text("No case matches.")
    page.fill("#search", "CHOSEN")
    page.click("#cases >> text=Chosen one")
    expect(page.locator("#days tr").last).to_contain_text(re.compile("Not adapted.*2024-05-06"))
    page.click("text=Delete this case")
    page.fill("#delete-id", "another")
    page.click("#delete")
    expect(page.get_by_role("alert")).to_contain_text("Nothing was deleted")
    page.fill("#delete-id", "Chosen one")
    page.click("#delete")
    page.wait_for_selector("#search")
    assert not client.list_cases(search="chosen").cases


def test_a_day_asks_which_series_and_the_editor_keeps_the_image_still(
    page, server, client, files, pelvis, origin, tmp_path
):
    client.create_case(new_case("editor", files, protocol_toml=COARSE))
    (first, _), (second, wanted) = series(pelvis, origin, "first"), series(pelvis, origin, "second")
    page.goto(f"{server.url}/day?case=editor")
    idle(page)
    page.set_input_files("input[webkitdirectory]", write(tmp_path, [*first, *second]))
    page.select_option("#choice", wanted)
    page.click("text=Use it")
    page.click("text=The match is right")
    planned(page)
    assert page.evaluate("dayPage.day.image.registration.series_uid") == wanted
    assert page.eval_on_selector(".scroll", "panel => panel.scrollWidth <= panel.clientWidth")

    def state():
        return page.evaluate("[dayPage.viewer.display.slice, dayPage.day.edits.current.size]")

    box, (shown, _) = page.locator("#axial").bounding_box(), state()
    page.keyboard.press("B")
    page.mouse.move(box["x"] + box["width"] / 2 + 35, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.wheel(0, 200)
    page.mouse.move(box["x"] + box["width"] / 2 + 50, box["y"] + box["height"] / 2)
    page.mouse.up()
    assert state() == [shown, 1]
    page.keyboard.press("Control+z")
    assert state() == [shown, 0]
    page.keyboard.press("Control+Shift+Z")
    assert state() == [shown, 1]
    assert page.locator("#axial").bounding_box() == box
    planned(page)


def test_the_report_is_read_without_scripts_and_each_printed_page_is_named(page, clinic, tmp_path):
    result = clinic.adapt()
    report = write(tmp_path, clinic.a.export_fraction("x", 1, ["report.html"])) / "report.html"
    plain = page.context.browser.new_page(java_script_enabled=False)
    plain.goto(report.as_uri())
    for goal in result.goals:
        expect(plain.locator("tr", has_text=goal.goal)).to_contain_text(f"{goal.value:.1f} {goal.unit}")
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-ready]")
    page.pdf(path=tmp_path / "report.pdf", prefer_css_page_size=True)
    text = subprocess.check_output(
        [program("pdftotext", "poppler-utils"), tmp_path / "report.pdf", "-"], text=True
    )
    pages = text.split("\f")[:-1]
    assert len(pages) > 1
    assert all("case x" in each and result.plan_uid in each for each in pages)


def test_a_phase_is_started_on_another_ct_and_machine_and_its_plan_is_recorded(
    page, server, client, files, pelvis, origin, tmp_path
):
    client.create_case(new_case("phases", files, protocol_toml=COARSE))
    client.record_delivery("phases", 0, "scheduled", "2026-03-02")
    (first, _), (second, wanted) = series(pelvis, origin, "first"), series(pelvis, origin, "second")
    page.goto(f"{server.url}/?case=phases")
    page.click("text=Start a new phase")
    page.set_input_files("#ct-folder", write(tmp_path / "in", [*first[:-1], *second[:-1]]))
    page.select_option("select[name=machine]", "agility")
    page.click("#replan")
    page.select_option("#choice", wanted)
    page.click("text=Use it")
    expect(page.locator("h1")).to_contain_text("the reference plan of phase 2")
    expect(page.locator("main")).to_contain_text("Nobody has drawn")
    assert client.get_case("phases").series_uid == wanted

    page.click("text=The course")
    page.fill("#date", "2026-03-09")
    page.click("#record")
    expect(page.locator("#phases tr").last).to_contain_text(re.compile("machine agility.*1 of 38"))
    expect(page.locator("#overall")).to_contain_text(re.compile("8 days.*gap of 6 days"))
