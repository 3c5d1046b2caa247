"""Each way in which a day can be other than it seems, on the synthetic pelvis."""

from dataclasses import replace

import numpy as np
import pytest

import reopt
from reopt.anatomy.margins import Margin, grow, shrink
from reopt.anatomy.structure import Structure
from reopt.checks.course import History
from reopt.checks.second import point_doses
from reopt.dose.medium import make_medium
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.sources import Source
from reopt.protocol.schema import parse_protocol
from reopt_registration import follow
from tests.shapes import QUICK, reviews

PLANNED_ON = {"StudyDate": "20240301", "AcquisitionDate": "20240301"}


def planned(image, structures, origin, roles=None):
    slices, rtstruct = as_dicom(image, structures, origin.model_copy(update={"dates": PLANNED_ON}))
    return reopt.plan(reopt.read([*slices, rtstruct], roles), parse_protocol(QUICK))


@pytest.fixture(scope="module")
def case(pelvis, origin):
    return planned(*pelvis, origin)


@pytest.fixture(scope="module")
def unchanged(case, pelvis):
    return follow(case, scan(case, pelvis[0].hu))


def scan(case, hu, **dates):
    origin = later(case.anatomy.origin).model_copy(update={"dates": PLANNED_ON | dates})
    noise = np.random.default_rng(0).integers(-3, 4, hu.shape) * (hu > -900) * (hu != 0)
    return Scan(replace(case.anatomy.image, hu=(hu + noise).astype(np.int16)), origin)


def between(structure, low_mm, high_mm):
    return Structure.from_contours(
        [c for c in structure.contours() if low_mm < c[0, 2] < high_mm], np.arange(-88.75, 90, 2.5)
    )


def thinner(pelvis, mm):
    body = shrink(pelvis[1]["body"], Margin(mm, mm, mm, 0, 0, 0))
    return np.where(body.mask(pelvis[0].grid), pelvis[0].hu, -1000), body


def true_over_stated(day, image, body):
    """The target's dose in the true patient, by the calculation that shares no ray with the plan's."""
    plan, points = day.adapted, day.outcome.patient.target_mm[::20]
    medium = make_medium(image, body, plan.setup.machine, 3)
    stated = plan.grid.interpolate(plan.dose_gy, points).mean() / 39
    return point_doses(plan.delivered.plan, plan.setup.machine, medium, points).mean() / stated


def test_an_unchanged_patient_has_nothing_to_review(case, unchanged):
    day = reopt.adapt(case, unchanged)
    assert not reviews(day)
    assert day.depth_changes_mm == pytest.approx([0] * 5, abs=1.5)
    assert day.volume_ratios["bladder"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("padding", [-1000, -980, 0])
def test_the_edge_of_a_small_view_is_not_taken_for_the_skin(case, pelvis, padding):
    x, y, _ = pelvis[0].grid.axes_mm
    day = reopt.adapt(
        case, follow(case, scan(case, np.where(np.hypot(x, y[:, None]) < 125, pelvis[0].hu, padding)))
    )
    assert true_over_stated(day, pelvis[0], pelvis[1]["body"]) == pytest.approx(1, abs=0.01)
    assert not reviews(day)
    assert any(finding.code == "outline" for finding in day.findings)


@pytest.mark.parametrize("too_bright", [0, 40])
def test_a_thinner_patient_gets_the_dose_of_todays_outline(case, pelvis, too_bright):
    hu, body = thinner(pelvis, 15)
    day = reopt.adapt(case, follow(case, scan(case, hu + too_bright * (hu > -500))))
    assert true_over_stated(day, replace(pelvis[0], hu=hu.astype(np.int16)), body) == pytest.approx(
        1, abs=0.01
    )
    assert day.depth_changes_mm[0] == pytest.approx(-14, abs=2.5)
    assert "radiological depth" in reviews(day)


def test_a_view_that_cuts_the_patient_is_refused_unless_it_is_registered(case, pelvis):
    image, (x, y, _) = pelvis[0], pelvis[0].grid.axes_mm
    masks = {role: each.mask(image.grid) for role, each in pelvis[1].items() if role != "body"}
    hu = np.where(np.hypot(x, y[:, None]) < 125, image.hu, -1000)
    cut = reopt.Anatomy.from_arrays(hu, masks, image.grid.spacing_mm, image.grid.origin_mm)
    with pytest.raises(reopt.InputError, match=r"field of view.*Register the image"):
        reopt.adapt(case, cut)
    assert "field of view" in reviews(reopt.plan(cut, parse_protocol(QUICK)))


FAULTS = {
    "may be swapped": lambda s: {"rectum": s["bladder"], "bladder": s["rectum"]},
    "where 'femur_right' was": lambda s: {"femur_left": s["femur_right"], "femur_right": s["femur_left"]},
    "mm shorter": lambda s: {"ctv": between(s["ctv"], s["ctv"].edges_mm[0] + 10, 99)},
    "stub": lambda s: {"rectum": between(s["rectum"], -99, -10)},
    "lies within 'bladder'": lambda s: {"bladder": s["bladder"].moved(np.array([0, 10.0, -25]))},
    "no contour on": lambda s: {
        "ctv": Structure.from_contours(
            [c for c in s["ctv"].contours() if abs(c[0, 2]) > 3], s["ctv"].planes_mm
        )
    },
    "another shape": lambda s: {
        "ctv": Structure.from_contours([np.c_[c[:, 0].clip(-11), c[:, 1:]] for c in s["ctv"].contours()])
    },
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_contour_is_named_with_an_image_and_without(case, pelvis, unchanged, cause):
    edit = FAULTS[cause](pelvis[1])
    assert cause in reviews(reopt.adapt(case, unchanged, edit))
    assert cause in reviews(reopt.adapt(case, contours=pelvis[1] | edit))


def test_a_target_drawn_away_from_the_registered_one_is_for_review(case, pelvis, unchanged):
    day = reopt.adapt(case, unchanged, {"ctv": pelvis[1]["ctv"].moved(np.array([9.0, 0, 0]))})
    assert "from where the registration found it" in reviews(day)


def test_one_edited_slice_does_not_replace_an_organ(case, pelvis, unchanged):
    with pytest.raises(reopt.InputError, match="'rectum' is drawn on a single slice"):
        reopt.adapt(case, unchanged, {"rectum": pelvis[1]["rectum"].contours()[20:21]})


def test_a_drawn_ptv_follows_an_edited_ctv_or_the_day_is_refused(pelvis, origin):
    image, structures = pelvis
    ptv, taller = (
        grow(structures["ctv"], Margin(6, 6, 6, 3, 6, 6)),
        grow(structures["ctv"], Margin(0, 0, 0, 0, 0, 5)),
    )
    case = planned(image, structures | {"ptv": ptv}, origin, {"ptv": "PTV"})
    day = reopt.adapt(case, follow(case, scan(case, image.hu)), {"ctv": taller})
    grown = day.adapted.context.structures["ptv"]
    assert np.subtract(grown.box_mm, ptv.box_mm) == pytest.approx(np.array([[0, 0, 0], [0, 0, 5]]), abs=1.5)

    both = {"ctv": taller, "ptv": ptv.moved(np.array([0, 0, -2.5]))}
    assert "lost its margin" in reviews(reopt.adapt(case, contours=structures | both))

    lopsided = Structure.from_contours(
        [c + np.array([10, 0, 0]) * (c[:, :1] > 0) * (c[0, 2] > 10) for c in ptv.contours()]
    )
    case = planned(image, structures | {"ptv": lopsided}, origin, {"ptv": "PTV"})
    with pytest.raises(reopt.InputError, match="'ctv' was edited and 'ptv' was not"):
        reopt.adapt(case, contours={**case.anatomy.structures, "ctv": taller})


def test_a_body_that_is_sent_is_used_or_spoken_of(case, pelvis, unchanged):
    sent = [Source("set", write_rtstruct(pelvis[1] | {"body": thinner(pelvis, 15)[1]}, unchanged.origin))]
    assert "body contour that was sent is not used" in reviews(reopt.adapt(case, contours=sent))
    assert "body contour that was sent is not used" in reviews(reopt.adapt(case, unchanged, sent))
    assert reopt.adapt(case, unchanged, sent, roles={"body": "Body"}).depth_changes_mm[0] < -10


def test_dates_and_the_end_of_the_course(case, pelvis, unchanged):
    assert "dated 2019-01-01, before the planning CT" in reviews(
        follow(case, scan(case, pelvis[0].hu, AcquisitionDate="20190101"))
    )
    assert not reviews(reopt.adapt(case, unchanged, history=History(38, PLANNED_ON)))
    day = reopt.adapt(case, unchanged, history=History(39, {"AcquisitionDate": "20240302"}))
    assert {finding.code for finding in day.findings if finding.severity == "review"} == {"date", "course"}
