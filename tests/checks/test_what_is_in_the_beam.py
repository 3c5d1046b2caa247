"""Metal, assigned densities, the couch and a bolus."""

from dataclasses import replace

import numpy as np
import pytest

import reopt
from reopt.anatomy.structure import Structure
from reopt.delivery.plan import deliver
from reopt.delivery.techniques import set_up
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.protocol.schema import parse_protocol
from reopt_registration import follow
from tests.formats.edits import with_structure
from tests.shapes import COARSE, QUICK


def slab(x, y, slices_mm):
    return [np.array([[x[0], y[0], z], [x[1], y[0], z], [x[1], y[1], z], [x[0], y[1], z]]) for z in slices_mm]


def filled(pelvis, role, hu):
    image, structures = pelvis
    return replace(image, hu=np.where(structures[role].mask(image.grid), np.int16(hu), image.hu))


def ctv_gy(case, image):
    """Of the case's reference plan, given to another image."""
    setup, patient = set_up(image, case.anatomy.structures, case.protocol, case.machine)
    return deliver(case.reference_plan, setup, patient, case.protocol).scorecard.dvhs["ctv"].mean_gy


def said(found):
    return " ".join(f"{each.severity}: {each.text}" for each in found.findings if each.code == "density")


@pytest.fixture(scope="module")
def plain(files):
    return reopt.plan(reopt.read(files), parse_protocol(QUICK))


def test_metal_is_named_and_kept_out_of(pelvis, origin):
    slices, rtstruct = as_dicom(filled(pelvis, "femur_left", 3071), pelvis[1], origin)
    anatomy, shares = reopt.read([*slices, rtstruct]), []
    for avoid in "true", "false":
        text = f'based_on = "prostate-78"\nvoxel_mm = 4\nbeams.avoid_metal = {avoid}'
        (metal,) = (
            each for each in reopt.plan(anatomy, parse_protocol(text)).findings if "metal" in each.text
        )
        assert (metal.code, metal.severity, "gantry 80" in metal.text) == ("density", "review", True)
        shares.append(float(metal.text.partition("% of the fluence")[0].split()[-1]))
    assert shares[0] < 1 < shares[1]


def test_an_assigned_density_is_as_good_as_the_same_change_of_the_ct(plain, pelvis, files):
    hu, density = 1500, float(np.interp(1500, *np.transpose(plain.machine.density)))
    hip = pelvis[1]["femur_left"].contours()
    typed = reopt.plan(
        reopt.read(with_structure(files, "Implant", "AVOIDANCE", hip, density)), plain.protocol
    )
    assert "'Implant'" in said(typed)
    before, scanned = ctv_gy(plain, pelvis[0]), ctv_gy(plain, filled(pelvis, "femur_left", hu))
    assert before - scanned > 0.2
    assert before - ctv_gy(plain, typed.anatomy.image) == pytest.approx(before - scanned, rel=0.1)

    by_protocol = replace(plain, protocol=plain.protocol.changed({"densities": {"femur_left": density}}, ""))
    assigned = ctv_gy(by_protocol, pelvis[0])
    assert before - assigned == pytest.approx(before - scanned, rel=0.1)


def test_the_couch_stays_with_the_room_and_a_bolus_with_the_patient(plain, pelvis, files, origin):
    image, (low, high) = pelvis[0], pelvis[1]["body"].box_mm
    assert "note: Beams come from below" in said(plain)
    couch, bolus = (
        slab((-250, 250), high[1] + [8, 28], image.slices_mm),
        slab((-40, 40), low[1] + [-10, 2], image.slices_mm[20:50]),
    )
    drawn = with_structure(with_structure(files, "Top", "SUPPORT", couch, 0.6), "Flab", "BOLUS", bolus)
    case = reopt.plan(reopt.read(drawn), parse_protocol(COARSE))
    assert "from below" not in said(case)
    for each in case.anatomy.image.assigned:
        assert ctv_gy(plain, replace(image, assigned=(each,))) < ctv_gy(plain, image) - 0.3

    grid = replace(image.grid, origin_mm=tuple(np.add(image.grid.origin_mm, [6, -3, 0])))
    today = follow(case, reopt.read_image(as_dicom(replace(image, grid=grid), {}, later(origin))[0]))
    now = {each.kind: each.structure.centroid_mm for each in today.image.assigned}
    assert now["couch"] == pytest.approx(Structure.from_contours(couch).centroid_mm, abs=0.01)
    assert now["bolus"] == pytest.approx(
        Structure.from_contours(bolus).centroid_mm + np.array([6, -3, 0]), abs=0.5
    )
