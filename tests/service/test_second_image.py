"""The image just before treatment, at a margin of 3 mm, through a server."""

import json

import numpy as np
import pytest

from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom, isocenter_mark, later
from reopt_service.client import Client, DailyImage, Day, SecondImage
from reopt_service.contract.errors import Conflict
from tests.browser import browser_pages, idle, press
from tests.clinic import shifted, with_gas
from tests.here import reopt
from tests.shapes import QUICK, new_case, write

SETUP_MM = np.array([6.0, -4, 3])  # of the first image, against planning


@pytest.fixture(scope="module")
def first(pelvis):
    return shifted(pelvis[0], SETUP_MM)


@pytest.fixture(scope="module")
def client(server, files, first, origin):
    with Client(server.address) as client:
        text = QUICK + '[structures]\nptv = { of = "ctv", margin_mm = 3 }'
        client.create_case(new_case("second", files, protocol_toml=text))
        image = DailyImage(case_id="second", files=as_dicom(first, {}, later(origin))[0])
        client.reoptimize(Day(case_id="second", image=image))
        with pytest.raises(Conflict, match="for the approved plan"):
            check(client, image.files)
        client.approve_fraction("second", 1, "adapted", acknowledge=True)
        with pytest.raises(InputError, match="first image again"):
            check(client, image.files)
        yield client
        client.delete_case("second")


def check(client, files):
    return client.verify_position(SecondImage(case_id="second", fraction=1, files=files))


def test_a_millimetre_is_a_go(client, server, first, origin, tmp_path):
    write(tmp_path, as_dicom(shifted(first, (0, 1, 0)), {}, later(origin))[0])
    done = reopt("position", "second", 1, "--image", tmp_path, "--server", server.address, "--json")
    assert (done.returncode, json.loads(done.stdout)["verdict"]) == (0, "go")
    assert not client.export_approved_plan("second", 1, names=["rtplan.dcm"]).event.warnings


def test_eight_millimetres_give_that_shift_and_it_leaves_with_the_plan(client, first, origin):
    motion_mm = np.array([4.0, -6, 3.5])
    found = check(client, as_dicom(shifted(first, motion_mm), {}, later(origin))[0])
    assert found.verdict == "shift"
    assert np.linalg.norm(found.couch_shift_mm + motion_mm) < 1
    exported = client.export_approved_plan("second", 1, names=["result.json"])
    assert exported.event.warnings == [found.reason]
    assert (
        json.loads(exported.files[0].content)["position_checks"][-1]["couch_shift_mm"] == found.couch_shift_mm
    )


def test_in_a_frame_of_its_own_the_marked_isocentre_decides(client, first, origin):
    own, isocenter_mm = later(origin, own_frame=True), np.array(client.get_fraction("second", 1).isocenter_mm)
    slices, _ = as_dicom(shifted(first, (100, 50, -60)), {}, own)
    with pytest.raises(InputError, match="nothing says where the machine's isocentre"):
        check(client, slices)
    found = check(client, [*slices, isocenter_mark(own, isocenter_mm + np.array([100, 50, -60]) - SETUP_MM)])
    assert np.linalg.norm(found.couch_shift_mm + SETUP_MM) < 1
    assert "not to have been made yet" in " ".join(each.text for each in found.reviews)


def test_gas_that_has_pushed_the_gland_stops_the_plan_and_the_page_adapts_again(
    client, server, first, pelvis, origin, tmp_path
):
    structures = {role: each.moved(SETUP_MM) for role, each in pelvis[1].items()}
    write(tmp_path, as_dicom(with_gas(first, structures), {}, later(origin))[0])
    image = client.get_case("second").images[0].registration_id
    with browser_pages(server.url) as new_page:
        page = new_page(size=(1280, 720))
        page.goto(f"{server.url}/day?case=second&image={image}&step=send")
        press(page, "#second-image summary")
        page.set_input_files("#second-files", sorted(tmp_path.rglob("*.dcm")))
        page.wait_for_selector("#adapt-again")
        assert "more gas near the target" in page.inner_text("#position")
        assert page.is_disabled("#download")
        with pytest.raises(Conflict, match="second image speaks against"):
            client.export_approved_plan("second", 1)
        with page.expect_navigation(url=lambda url: image not in url):
            page.click("#adapt-again")
        idle(page)
    assert len(client.get_case("second").images) == 2
