"""The report and the review page, in a real browser."""

import json
import urllib.error
import urllib.request
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from reopt.formats.dicom.synthetic import as_dicom
from reopt_service.client import Client
from tests.browser import browser_pages, downloaded
from tests.shapes import COARSE, QUICK, edited, moved_day, new_case, tagged, write

MARKUP = "<script>alert(1)</script>"


@pytest.fixture
def page(server):
    with browser_pages(server.url) as new_page:
        yield new_page()


def test_a_case_is_uploaded_planned_reviewed_and_downloaded(page, server, files, pelvis, tmp_path):
    renamed = edited(
        files[-1], lambda dataset: setattr(dataset.StructureSetROISequence[1], "ROIName", MARKUP)
    )
    page.goto(server.url)
    page.set_input_files("#files", sorted(write(tmp_path / "in", [*files[:-1], renamed]).iterdir()))
    page.select_option("select[name=rectum]", MARKUP)
    page.fill("#protocol", "fractoins = 3")
    expect(page.locator("#checked")).to_contain_text("did you mean 'fractions'")
    page.fill("#protocol", QUICK)
    expect(page.locator("#checked")).to_contain_text("5 beams")
    page.fill("#case-id", MARKUP)
    page.click("#plan")
    expect(page.locator("#verdict")).to_contain_text("meets every goal")
    expect(page.get_by_role("cell", name=MARKUP)).to_be_visible()

    page.click("text=The course")
    page.click("text=Explore the trade-offs")
    before = page.inner_text("#mean-femur_left")
    page.get_by_label("femur_left mean dose").press("Home")
    expect(page.locator("#mean-femur_left")).not_to_have_text(before)
    assert float(page.inner_text("#mean-femur_left")) < float(before)
    page.click("text=Use as reference")
    page.wait_for_selector("#verdict")
    reported = page.locator("section:has(h2:text('Structures')) tr", has_text="femur_left").inner_text()
    page.click("text=The course")
    expect(page.locator("#mean-femur_left")).to_have_text(reported.split()[-1])
    expect(page.locator("text=Use as reference")).to_be_disabled()
    expect(page.locator("#history")).to_contain_text(f"femur_left from {before} to {reported.split()[-1]}")
    page.click("#days >> text=Reference plan")

    with Client(server.address) as client:
        client.record_delivery(
            MARKUP, client.reoptimize(moved_day(MARKUP, pelvis[1], (3, -6, 0))).fraction, "adapted"
        )
    page.click("text=The course")
    expect(page.locator("main")).to_contain_text("1 of 39 fractions")
    expect(page.locator(".chart svg")).to_have_count(2)
    page.click("text=Result 1")
    page.wait_for_selector("body[data-ready]")
    before = page.locator("figcaption").first.inner_text(), page.locator("#axial").screenshot()
    page.press("#axial", "ArrowUp")
    assert all(
        a != b
        for a, b in zip(
            before,
            (page.locator("figcaption").first.inner_text(), page.locator("#axial").screenshot()),
            strict=True,
        )
    )
    page.select_option("select[name=dose]", "difference")
    shown = page.locator(".chart g:visible").count()
    page.locator(".chart").get_by_label("bladder", exact=True).uncheck()
    assert page.locator(".chart g:visible").count() <= shown - 2
    name, exported = downloaded(page, "a:text('adapted plan')")
    assert name.endswith("-result-1-adapted-NOT-FOR-TREATMENT.zip")
    assert exported["rtplan.dcm"][128:132] == b"DICM"
    result = json.loads(exported["result.json"])
    shown = [
        [float(cell.split()[1].rstrip(",")) for cell in row.split("\t")[2:]]
        for row in page.locator("#goals tbody tr").all_inner_texts()
    ]
    stated = [
        [old["value"], new["value"]]
        for old, new in zip(result["scheduled"]["goals"], result["goals"], strict=True)
    ]
    assert np.array(shown) == pytest.approx(np.array(stated), abs=0.051)
    assert f"{result['monitor_units']:.1f}" in page.inner_text("#glance")

    page.goto(page.url.replace("result=1", "fraction=99"))
    expect(page.get_by_role("alert")).to_contain_text("99")

    page.goto(server.url)
    (tmp_path / "replay.json").write_text(
        json.dumps({"summary": [{"case": MARKUP, "adapted_met_percent": 87.5}]})
    )
    page.set_input_files("#results", tmp_path / "replay.json")
    expect(page.get_by_role("cell", name="87.50")).to_be_visible()


def test_of_two_folders_chosen_in_haste_the_one_shown_is_the_one_planned(page, server, files, tmp_path):
    first, second = (
        sorted(write(tmp_path / name, [tagged(file, PatientID=name) for file in files]).iterdir())
        for name in ("FIRST", "SECOND")
    )
    held = []
    page.route("**/api/inspect?", lambda route: route.continue_() if held else held.append(route))
    page.goto(server.url)
    page.fill("#protocol", COARSE)
    page.fill("#case-id", "haste")
    with page.expect_request("**/api/inspect?"):
        page.set_input_files("#files", first)
    expect(page.locator("#plan")).to_be_disabled()
    page.set_input_files("#files", second)
    expect(page.locator("#inspected")).to_contain_text("patient SECOND")
    held[0].fulfill(json={"series": [{"patient_id": "FIRST"}], "structure_sets": [], "obstacles": []})
    page.fill("#protocol", COARSE + "\n")
    with page.expect_response("**/api/protocol?"):
        pass
    expect(page.locator("#inspected")).to_contain_text("patient SECOND")
    page.click("#plan")
    page.wait_for_selector("#verdict")
    with Client(server.address) as client:
        assert client.get_case("haste").summary.patient_id == "SECOND"


def test_a_marker_left_anterior_and_superior_appears_there_in_all_three_views(
    page, workflow, pelvis, origin, tmp_path
):
    image, structures = pelvis
    marker = (np.abs(image.grid.centres_mm() - [30, -24, 40]).max(axis=1) < 5).reshape(image.grid.shape)
    slices, rtstruct = as_dicom(
        replace(image, hu=np.where(marker, np.int16(1500), image.hu)), structures, origin
    )
    workflow.create_case(new_case("x", [*slices, rtstruct]))
    page.goto((write(tmp_path, workflow.export_fraction("x", 0, ["report.html"])) / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    page.select_option("select[name=dose]", "none")
    page.uncheck("input[name=today]")
    page.fill("input[name=level]", "1200")
    for name, mm in ("Axial", 40), ("Sagittal", 30), ("Coronal", -24):
        page.get_by_label(f"{name} position").fill(str(mm))
    # Radiological convention: the patient's left is on the right, and a sagittal view faces left.
    for view, right_mm, up_mm in ("axial", 30, 24), ("sagittal", -24, 40), ("coronal", 30, 40):
        red = np.array(
            page.eval_on_selector(
                f"#{view}",
                "c => [...c.getContext('2d').getImageData(0, 0, 520, 420).data].filter((_, n) => n % 4 == 0)",
            )
        )
        row, column = np.nonzero(red.reshape(420, 520)[30:-30, 30:-30] > 128)
        assert (0.42 * (column.mean() - 230), 0.42 * (180 - row.mean())) == pytest.approx(
            (right_mm, up_mm), abs=2
        )
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("path", "headers", "body"),
    [
        ("/api/cases", {"Host": "elsewhere.invalid"}, None),
        ("/api/protocol", {}, b"{}\n"),
        ("/api/protocol", {"X-Reopt": "1", "Origin": "http://elsewhere.invalid"}, b"{}\n"),
    ],
)
def test_foreign_hosts_and_cross_site_writes_are_refused(server, path, headers, body):
    with pytest.raises(urllib.error.HTTPError) as raised:
        urllib.request.urlopen(urllib.request.Request(server.url + path, body, headers))
    assert raised.value.code == 403
