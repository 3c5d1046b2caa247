"""A whole day in Chromium, against a real server and DCMTK's receiver."""

import base64
import json
import re
import subprocess
import urllib.error
import urllib.request

import numpy as np
import pydicom
import pytest
from playwright.sync_api import expect

from reopt.anatomy.structure import Structure
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_service.store.archive import unpack
from reopt_service.store.records import ResultRecord
from tests.browser import approve, idle, planned, press, stroke, to_slice
from tests.clinic import TOKENS, open_clinic, rescanned
from tests.shapes import COARSE, free_port, new_case, program, write


@pytest.fixture(scope="module")
def clinic(tmp_path_factory, compiled, files):
    folder, port = tmp_path_factory.mktemp("day"), free_port()
    (folder / "received").mkdir()
    with subprocess.Popen([program("storescp", "dcmtk"), "-od", folder / "received", str(port)]) as receiver:
        try:
            with open_clinic(folder, port) as clinic:
                clinic.client.create_case(new_case("x", files))
                yield clinic
        finally:
            receiver.terminate()


@pytest.fixture
def registered(clinic, pelvis, origin):
    return clinic.register(pelvis[0], origin)


def editing(clinic, registered, role="approving"):
    return clinic.day_page(registered, "contours", role)


def last_drawn(clinic):
    fraction = clinic.client.get_case("x").fractions[-1].fraction
    return unpack(
        ResultRecord, clinic.client.export_fraction("x", fraction, ["fraction.npz"])[0].content
    ).drawn


def test_an_organ_at_its_mandatory_limit_is_confirmed_slice_by_slice(clinic, files, pelvis, origin):
    limit = '{ structure = "rectum", goal = "V60Gy <= 0.5 cc", mandatory = true }'
    protocol = COARSE.replace("goals = [", f"goals = [{limit}, ").replace("min >= 92%", "D90% >= 92%")
    clinic.client.create_case(new_case("bound", files, protocol_toml=protocol))
    page = clinic.day_page(clinic.register(pelvis[0], origin, "bound"), "contours", case_id="bound")
    planned(page)
    asked = page.locator("#preview .warning", has_text="'rectum' was carried")
    asked.get_by_text("Show it").click()
    expect(page.locator("button[name=rectum]")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("#slice-review")).to_be_in_viewport()

    page.click("button[name=first]")
    heights = []
    while heights.append(page.evaluate("dayPage.viewer.display.cursor[2]")) or page.is_enabled(
        "[name=unseen]"
    ):
        page.click("button[name=unseen]")
    assert (heights[0], heights[-1]) == pytest.approx(pelvis[1]["ctv"].edges_mm[[0, -1]] + [-35, 35], abs=5)
    expect(page.locator("#slice-review")).to_contain_text(re.compile(r"(\d+) of \1 slices seen"))

    page.press("#axial", "Shift+ArrowUp")
    planned(page)
    expect(asked).to_have_count(0)


def test_a_faulty_day_is_mended_approved_sent_and_recorded(clinic, pelvis, origin, tmp_path):
    ctv = pelvis[1]["ctv"]
    apex = [each for each in ctv.contours() if each[0, 2] < ctv.planes_mm[0] + 11]
    faulty = Structure.from_contours(ctv.contours()[len(apex) :])
    slices, rtstruct = as_dicom(rescanned(pelvis[0]), {"ctv": faulty}, later(origin))
    page = clinic.new_page(TOKENS["approving"])
    page.goto(f"{clinic.url}/?case=x")
    page.click("text=Treat a day")
    idle(page)
    page.set_input_files("#files", sorted(write(tmp_path / "image", slices).iterdir()))
    page.click("text=The match is right")
    planned(page)
    page.set_input_files("#rtstruct", write(tmp_path, [rtstruct]) / rtstruct.name)
    expect(page.locator("#preview .warning").last).to_contain_text("'ctv'")
    planned(page)
    before = page.inner_text("#goals")

    page.press("#axial", "b")
    for outline in apex:
        centre = outline[:, :2].mean(axis=0)
        spokes = outline[:: 1 + len(outline) // 12, :2] - centre
        spokes *= (1 - 5 / np.linalg.norm(spokes, axis=1, keepdims=True)).clip(0)
        to_slice(page, outline[0, 2])
        stroke(page, [centre, *(centre + spokes / 2), *(centre + spokes), centre + spokes[0]])
    planned(page)
    expect(page.locator("#preview .warning")).to_have_count(0)
    assert page.inner_text("#goals") != before
    assert len(clinic.client.get_case("x").fractions) == 1  # previews are not stored

    page.reload()
    planned(page)
    press(page, "#next")
    assert last_drawn(clinic)["ctv"].volume_cc == pytest.approx(ctv.volume_cc, rel=0.04)
    press(page, "input[value=adapted]")
    for _ in "checks", "approval":
        press(page, "#next")
    page.reload()
    press(page, "#approve")
    press(page, "#send")
    press(page, "#record")
    expect(page.locator("#given")).to_be_visible()
    page.click("summary:text('Withdraw')")
    page.fill("[name=reason]", "<b>wrong day</b>")
    page.click("text=Withdraw it")
    expect(page.locator("#history")).to_contain_text("<b>wrong day</b>")
    press(page, "#record")
    expect(page.locator("#given")).to_be_visible()

    events = clinic.client.get_case("x").events
    assert [(each.kind, each.stands) for each in events] == [
        ("approved", False), ("sent", True), ("delivered", False), ("withdrawn", True), ("delivered", True)
    ]  # fmt: skip
    received = {each.Modality: each for each in map(pydicom.dcmread, clinic.folder.glob("received/*"))}
    assert (
        received["RTPLAN"].SOPInstanceUID == events[0].plan_uid == clinic.client.get_fraction("x", 1).plan_uid
    )
    page.click("footer >> text=The course")
    expect(page.locator("#course-goals")).to_contain_text("Heading for")


def test_a_stroke_lands_where_it_was_drawn_and_leaves_other_slices_as_they_were(clinic, registered):
    carried = Structure.from_contours(registered.contours["bladder"])
    middle = len(carried.planes_mm) // 2
    (outline,), z = carried.polygons[middle], carried.planes_mm[middle]
    edge = outline[outline[:, 0].argmax()]
    page = editing(clinic, registered)
    page.click("button[name=bladder]")
    page.evaluate("at => dayPage.viewer.set({ centre: at })", [*edge, z])
    to_slice(page, z)
    page.press("#axial", "e")
    stroke(page, [edge - [20, 0]])
    page.press("#axial", "Control+z")
    page.press("#axial", "b")
    stroke(page, [edge])
    press(page, "#next")

    drawn = last_drawn(clinic)["bladder"]
    for n, (old, new) in enumerate(zip(carried.polygons, drawn.polygons, strict=True)):
        assert n == middle or np.allclose(np.vstack(old), np.vstack(new), rtol=0, atol=1e-4)
    (new,) = drawn.polygons[middle]
    starts, sides = outline, np.roll(outline, -1, axis=0) - outline
    along = (((new[:, None] - starts) * sides).sum(axis=2) / (sides**2).sum(axis=1)).clip(0, 1)
    off_old = np.linalg.norm(new[:, None] - starts - along[..., None] * sides, axis=2).min(axis=1)
    off_brush = np.abs(np.linalg.norm(new - edge, axis=1) - 5)
    assert np.minimum(off_old, off_brush).max() < 0.25  # a quarter of even a 1 mm voxel
    assert new[:, 0].max() == pytest.approx(edge[0] + 5, abs=0.25)


def test_an_organ_is_pushed_moved_and_filled(clinic, registered):
    carried = Structure.from_contours(registered.contours["ctv"])
    middle = len(carried.planes_mm) // 2
    outline = carried.polygons[middle][0]
    edge = outline[outline[:, 0].argmax()]
    page = editing(clinic, registered)
    to_slice(page, carried.planes_mm[middle - 2])
    page.press("#axial", "Delete")
    page.press("#axial", "f")
    to_slice(page, carried.planes_mm[middle])
    page.press("#axial", "p")
    stroke(page, [edge, edge + np.array([3, 0])])
    page.press("#axial", "m")
    stroke(page, [(0, 0), (0, -2)])
    page.press("#axial", "Shift+ArrowUp")
    press(page, "#next")

    drawn = last_drawn(clinic)["ctv"]
    assert drawn.centroid_mm - carried.centroid_mm == pytest.approx([0, -3, 0], abs=0.3)
    assert drawn.polygons[middle][0][:, 0].max() == pytest.approx(edge[0] + 3, abs=0.3)
    assert drawn.areas_mm2[middle - 2] == pytest.approx(carried.areas_mm2[middle - 2], rel=0.05)


def test_two_people_cannot_overwrite_or_approve_each_others_changes_unseen(clinic, registered):
    first, second = editing(clinic, registered), editing(clinic, registered, "planning")
    for _ in "plans", "checks", "approval":
        press(first, "#next")
    second.press("#axial", "Shift+ArrowUp")
    planned(second)
    press(first, "#approve")
    expect(first.get_by_role("alert")).to_contain_text("edited")

    expect(first.locator("#outcome")).to_contain_text("as planning saved them")
    planned(first)
    first.press("#axial", "Shift+ArrowLeft")
    planned(first)
    second.press("#axial", "Shift+ArrowUp")
    expect(second.locator("#unsaved")).to_contain_text("edited these contours meanwhile")
    assert not any(each.approved for each in clinic.client.get_case("x").fractions)


def shift_of(clinic, registered, role):
    return (
        last_drawn(clinic)[role].centroid_mm - Structure.from_contours(registered.contours[role]).centroid_mm
    )


def test_after_a_conflict_drawing_stops_and_both_peoples_work_is_kept(clinic, registered):
    first, second = editing(clinic, registered), editing(clinic, registered, "planning")
    first.press("#axial", "Shift+ArrowLeft")
    planned(first)
    second.click("button[name=bladder]")
    second.press("#axial", "Shift+ArrowUp")
    expect(second.locator("#unsaved [role=alert]")).to_be_in_viewport(ratio=1)
    for key in "Shift+ArrowUp", "Control+z":
        second.press("#axial", key)
    expect(second.locator("#planning")).to_contain_text("Not saved")
    expect(second.locator("#next")).to_be_disabled()
    press(second, "text=Merge with theirs")
    planned(second)

    first.press("#axial", "Shift+ArrowLeft")  # on contours that are no longer the last
    press(first, "text=Discard mine")
    press(first, "#next")
    assert shift_of(clinic, registered, "ctv") == pytest.approx([-1, 0, 0], abs=0.05)
    assert shift_of(clinic, registered, "bladder") == pytest.approx([0, -1, 0], abs=0.05)


@pytest.mark.parametrize("lost", ["request", "answer"])
def test_a_stroke_that_the_network_lost_stays_in_view_and_is_saved_once(clinic, registered, lost):
    def lose(route):
        if lost == "answer":
            route.fetch(post_data=route.request.post_data_buffer)
        route.abort()

    page = editing(clinic, registered)
    page.route("**/api/edit?*", lose)
    page.press("#axial", "b")
    page.press("#axial", "Shift+ArrowLeft")
    expect(page.locator("#unsaved")).to_contain_text("not saved")
    expect(page.locator("#unsaved")).to_be_in_viewport(ratio=1)
    stroke(page, [(40, 0)])
    page.press("#axial", "Control+z")
    expect(page.locator("#planning")).to_contain_text("Not saved")
    assert clinic.client.get_case("x").images[-1].edit_revision == (lost == "answer")
    page.unroute_all(behavior="wait")
    planned(page)
    expect(page.locator("#unsaved")).to_be_empty()
    press(page, "#next")
    assert clinic.client.get_case("x").images[-1].edit_revision == 1
    assert shift_of(clinic, registered, "ctv") == pytest.approx([-1, 0, 0], abs=0.05)


def test_the_page_goes_to_a_stray_click_and_approval_must_acknowledge_it(clinic, registered):
    ctv = Structure.from_contours(registered.contours["ctv"])
    stray = np.array([ctv.box_mm[1][0] + 40, ctv.centroid_mm[1], ctv.planes_mm[len(ctv.planes_mm) // 2]])
    page = editing(clinic, registered)
    to_slice(page, stray[2])
    page.press("#axial", "b")
    stroke(page, [stray[:2]])
    to_slice(page, ctv.planes_mm[0])
    press(page, "#next")
    assert page.evaluate("dayPage.viewer.display.cursor") == pytest.approx(stray, abs=1.5)
    press(page, "#step-approve")
    expect(page.locator("#approve")).to_be_disabled()
    said = next(each.text for each in clinic.last_result().reviews if each.position_mm)
    approve(page, "adapted")
    expect(page.locator("#approval")).to_contain_text(said)
    page.goto(f"{clinic.url}/report?case=x&result={clinic.last_result().fraction}")
    expect(page.locator("#approval")).to_contain_text(said)
    assert float(page.inner_text("figcaption >> nth=1").split()[-2]) == pytest.approx(stray[0], abs=1.5)


@pytest.mark.parametrize(
    ("role", "call"),
    [
        *(
            ("read-only", call)
            for call in (
                "image",
                "contours",
                "edit",
                "preview",
                "result",
                "verify",
                "approve",
                "send",
                "download",
                "deliver",
                "withdraw",
                "position",
                "replan",
            )
        ),
        ("planning", "approve"),
    ],
)
def test_a_caller_can_do_nothing_beyond_its_role(clinic, role, call):
    headers = {
        "X-Reopt": "1",
        "Authorization": "Basic " + base64.b64encode(f":{TOKENS[role]}".encode()).decode(),
    }
    with pytest.raises(urllib.error.HTTPError) as raised:
        urllib.request.urlopen(
            urllib.request.Request(f"{clinic.url}/api/{call}?case=x&fraction=0", b"{}\n", headers)
        )
    assert raised.value.code == 403
    assert "role" in json.load(raised.value)["error"]
