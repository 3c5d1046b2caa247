"""One click of the brush gets a margin and the full dose."""

import numpy as np
import pytest

from reopt.anatomy.structure import Structure
from reopt.checks.contours import Expected, contour_findings
from reopt.protocol.schema import load_protocol
from tests.shapes import circle


def clicked(pelvis, structure, place_mm, radius_mm):
    z = pelvis[0].slices_mm[np.abs(pelvis[0].slices_mm - place_mm[2]).argmin()]
    return Structure.from_contours(
        [*structure.contours(), circle(radius_mm, z, place_mm[:2])], pelvis[0].slices_mm
    )


def findings(planned, ctv, registered):
    expected = Expected(planned, load_protocol())
    return contour_findings(expected, planned | {"ctv": ctv}, np.eye(4), planned if registered else {})


@pytest.mark.parametrize("registered", [True, False])
@pytest.mark.parametrize("radius_mm", [0.2, 2])
@pytest.mark.parametrize("where", ["aside", "rectum", "beside the surface"])
def test_a_new_piece_of_a_target_is_for_review_and_says_where_it_is(pelvis, where, radius_mm, registered):
    ctv, rectum = pelvis[1]["ctv"], pelvis[1]["rectum"]
    place_mm = {
        "aside": np.array([ctv.box_mm[1][0] + 40, 0, 0]),
        "rectum": np.r_[rectum.centroid_mm[:2], 0],
        "beside the surface": np.array([ctv.box_mm[1][0] + radius_mm + 2, ctv.centroid_mm[1], 0]),
    }[where]
    (finding,) = findings(pelvis[1], clicked(pelvis, ctv, place_mm, radius_mm), registered)
    assert (finding.severity, finding.structure) == ("review", "ctv")
    assert finding.position_mm == pytest.approx(place_mm, abs=1.5)
    assert ("within 'rectum'" in finding.text) == (where == "rectum")


def test_a_stroke_that_hangs_on_the_target_is_for_review(pelvis):
    ctv = pelvis[1]["ctv"]
    x, z = ctv.box_mm[1][0], ctv.planes_mm[len(ctv.planes_mm) // 2]
    stroke = np.array([[x - 0.2, -1, z], [x + 14, -1, z], [x + 14, 1, z], [x - 0.2, 1, z]])
    (finding,) = findings(pelvis[1], Structure.from_contours([*ctv.contours(), stroke], ctv.planes_mm), True)
    assert finding.position_mm == pytest.approx((x + 14, 0, z), abs=1.5)


@pytest.mark.parametrize("registered", [True, False])
def test_pieces_that_were_planned_are_not_new_when_they_move(pelvis, registered):
    ctv = clicked(pelvis, pelvis[1]["ctv"], np.array([35.0, 0, 0]), 4)
    planned = pelvis[1] | {"ctv": ctv}
    assert not findings(planned, ctv.moved(np.array([2.0, -2, 0])), registered)
    elsewhere = clicked(pelvis, pelvis[1]["ctv"], np.array([-35.0, 0, 0]), 4)
    assert "new piece" in findings(planned, elsewhere, registered)[0].text


def test_a_new_piece_hides_no_other_fault(pelvis):
    ctv = pelvis[1]["ctv"]
    short = Structure.from_contours([each for each in ctv.contours() if each[0, 2] > ctv.edges_mm[0] + 10])
    texts = " ".join(each.text for each in findings(pelvis[1], clicked(pelvis, short, [40, 0, 0], 2), True))
    assert "new piece" in texts and "mm shorter" in texts


def test_a_protocol_says_how_far_a_target_may_change_its_shape(pelvis):
    ctv = pelvis[1]["ctv"]
    short = Structure.from_contours([each for each in ctv.contours() if each[0, 2] > ctv.edges_mm[0] + 10])
    lax = load_protocol().changed({"contour_review": {"target_length_mm": 15, "target_surface_mm": 15}}, "")
    assert findings(pelvis[1], short, True)
    assert not contour_findings(Expected(pelvis[1], lax), pelvis[1] | {"ctv": short}, np.eye(4), {})
