"""A tumour that shrinks is ordinary, and so is a scrap that flickers. A wrong contour is neither."""

import numpy as np
import pytest

from reopt.anatomy.structure import EMPTY, Structure
from reopt.anatomy.synthetic_neck import synthetic_neck
from reopt.anatomy.synthetic_thorax import NODULE_MM, synthetic_thorax
from reopt.checks.contours import Expected, contour_findings
from reopt.checks.scraps import with_scraps
from reopt.checks.tumour_edge import edge_findings
from reopt.errors import InputError
from reopt.protocol.schema import load_protocol
from tests.shapes import sphere, square

NECK = load_protocol("head-and-neck-70")


@pytest.fixture(scope="module")
def neck():
    return synthetic_neck(pixel_mm=3)[1]


def findings(planned, changes, protocol=NECK, carried=False):
    protocol = protocol.without(set(protocol.optional) - set(planned))
    today = with_scraps(planned, planned | changes, protocol)
    return contour_findings(Expected(planned, protocol), today, np.eye(4), today if carried else {})


def severities(*arguments, **options):
    return {each.severity for each in findings(*arguments, **options)}


def tumour(radius_mm, top_mm=np.inf):
    contours = [each for each in sphere(radius_mm, 2.0).contours() if each[0, 2] < top_mm]
    return {"ptv70": Structure.from_contours(contours)}


def test_a_tumour_that_shrinks_from_all_sides_is_a_note_where_the_protocol_expects_it():
    (finding,) = findings(tumour(30), tumour(24))
    assert (finding.severity, "shrunk by 49%" in finding.text) == ("note", True)
    with pytest.raises(InputError, match="target_volume_change"):
        findings(tumour(30), tumour(24), NECK.changed({"daily_limits": {"target_shrinkage": 0}}, ""))


@pytest.mark.parametrize("today", [tumour(30, top_mm=2), tumour(30, top_mm=14), tumour(22), tumour(34)])
def test_a_tumour_that_is_cut_off_or_grows_or_shrinks_too_far_is_for_review(today):
    assert "review" in severities(tumour(30), today)


def test_a_tumour_that_has_all_but_gone_is_refused():
    with pytest.raises(InputError, match="more than the 50% that the protocol expects"):
        findings(tumour(30), tumour(16))


def test_a_neck_that_has_grown_thinner_has_nothing_for_review(neck):
    assert severities(neck, synthetic_neck(1, 3, thinner_mm=6, tumour_scale=0.85)[1]) == {"note"}


def crumbs(places_mm, half_mm=1.2):
    slices_mm = np.arange(-118.75, 120, 2.5)
    return Structure.from_contours([square(half_mm, z, (x, y)) for x, y, z in places_mm], slices_mm)


PLACES_MM = [(40, 2 * n, 1.25 + 5 * n) for n in range(8)]


@pytest.mark.parametrize("today", [crumbs(PLACES_MM[3:4]), crumbs(PLACES_MM, 2), EMPTY])
def test_a_scrap_of_a_target_gets_no_day_refused(neck, today):
    assert severities(neck | {"ptv63": crumbs(PLACES_MM)}, {"ptv63": today}) == {"note"}


def test_a_scrap_that_has_become_a_target_is_for_review(neck):
    assert severities(neck | {"ptv63": crumbs(PLACES_MM)}, {"ptv63": neck["ptv63"]}) == {"review"}


def test_parts_that_are_thinner_than_the_checks_voxels_are_not_new(neck):
    sliver = [np.array([[50, 0, z], [75, 0, z], [75, 0.8, z], [50, 0.8, z]]) for z in (-38.75, -36.25)]
    thin = [*sliver, *crumbs([(-70, 9 * n, -38.75) for n in range(3)], 0.4).contours()]
    planned = neck | {"ptv56": Structure.from_contours([*neck["ptv56"].contours(), *thin])}
    assert not findings(planned, {"ptv56": planned["ptv56"].moved(np.array([0.3, 0.3, 0]))}, carried=True)


@pytest.fixture(scope="module")
def nodules():
    """The image and the true contour, by the nodule's diameter."""
    patients = {mm: synthetic_thorax(mm, 2.5, diameter_mm=mm) for mm in (20, 15)}
    return {mm: (image, structures["gtv"]) for mm, (image, structures) in patients.items()}


@pytest.mark.parametrize(
    ("imaged", "drawn", "off_mm", "wrong"),
    [(15, 15, 0, False), (15, 15, 1, False), (20, 15, 0, True), (15, 20, 0, True), (20, 20, 5, True)],
)
def test_the_image_tells_a_shrunken_nodule_from_a_wrong_contour(nodules, imaged, drawn, off_mm, wrong):
    today = nodules[imaged][0], nodules[drawn][1].moved(np.array([0, off_mm, 0.0]))
    found = list(edge_findings("gtv", nodules[20], today))
    assert len(found) == wrong
    assert all(np.linalg.norm(np.subtract(each.position_mm, NODULE_MM)) < 12 for each in found)
