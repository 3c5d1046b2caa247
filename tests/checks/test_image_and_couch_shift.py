"""Whether the image is today's, and whether the couch shift is known."""

import io
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import reopt
from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.checks.course import History, is_part_of
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.synthetic import as_dicom, isocenter_mark, later
from reopt.protocol.schema import parse_protocol
from reopt_registration import follow, register
from tests.shapes import COARSE, program, reviews, sphere

FRAME_MM = np.array([10.0, 20, -5])  # where the planning frame's origin lies in today's


@pytest.fixture(scope="module")
def case(files):
    return reopt.plan(reopt.read(files), parse_protocol(COARSE))


def scanned(image, seed=0):
    return replace(image, hu=image.hu + np.random.default_rng(seed).integers(-3, 4, image.hu.shape, np.int16))


def moved(image, shift_mm):
    grid = replace(image.grid, origin_mm=as_point(image.grid.origin_mm + shift_mm))
    return replace(image, grid=grid, slices_mm=image.slices_mm + shift_mm[2])


@pytest.fixture(scope="module")
def shared_frame(case):
    return follow(case, Scan(scanned(case.anatomy.image), later(case.anatomy.origin)))


@pytest.fixture(scope="module")
def own_frame(case):
    """The slices, and what following them finds."""
    origin = later(case.anatomy.origin, own_frame=True)
    slices, _ = as_dicom(moved(scanned(case.anatomy.image), FRAME_MM), {}, origin)
    return slices, follow(case, reopt.read_image(slices))


def mark(case, today, shift_mm):
    return isocenter_mark(today.origin, case.reference.isocenter_mm + FRAME_MM + shift_mm)


def test_the_planning_ct_is_for_review_under_its_own_uids_and_under_new_ones(case, files):
    assert "is the planning CT" in reviews(follow(case, reopt.read_image(files)))
    assert "is the planning CT" in reviews(follow(case, Scan(case.anatomy.image, later(case.anatomy.origin))))


def test_a_copy_is_known_though_it_is_moved_cropped_thinned_or_brighter(pelvis):
    image = scanned(pelvis[0])
    shorter = moved(replace(image, hu=image.hu[9:-5]), np.array([0, 0, 9 * image.grid.spacing_mm[2]]))
    shorter = replace(shorter, grid=replace(shorter.grid, shape=shorter.hu.shape))
    for copy in moved(image, FRAME_MM), moved(shorter, FRAME_MM), image.thinned(6):
        assert is_part_of(copy, image)
        assert is_part_of(replace(copy, hu=copy.hu + np.int16(24)), image)
    assert not is_part_of(scanned(pelvis[0], seed=1), image)


def test_an_image_that_was_given_is_for_review_by_its_uid_or_its_pixels(case, shared_frame):
    for key in shared_frame.origin.series_uid, scanned(case.anatomy.image).digest:
        day = reopt.adapt(case, shared_frame, history=History(1, images={key: "2024-03-04"}))
        assert "treated already, on 2024-03-04" in reviews(day)


def test_a_shift_that_rests_on_a_shared_frame_is_a_note_until_an_isocentre_is_marked(
    case, shared_frame, tmp_path
):
    other_day = History(1, images={scanned(case.anatomy.image, seed=1).digest: "2024-03-04"})
    day = reopt.adapt(case, shared_frame, history=other_day)
    assert not reviews(day)
    assert any("shared frame" in each.text for each in day.findings)
    (tmp_path / "reg.dcm").write_text("of another day")
    day.export(tmp_path)
    assert not (tmp_path / "reg.dcm").exists()

    day = reopt.adapt(case, shared_frame, [mark(case, shared_frame, -FRAME_MM + 3)])
    assert day.couch_shift_mm == pytest.approx((3, 3, 3), abs=0.5)
    assert not any("shared frame" in each.text for each in day.findings)


def test_an_unknown_shift_is_for_review(case, own_frame):
    assert "couch shift is unknown" in reviews(reopt.adapt(case, own_frame[1]))


def test_marked_isocentres_that_disagree_are_for_review_and_give_no_shift(case, own_frame):
    slices, today = own_frame
    one, other = mark(case, today, [0, 0, 0]), replace(mark(case, today, [0, 8, 0]), name="other.dcm")
    with_the_image = reopt.adapt(case, follow(case, reopt.read_image([*slices, one, other])))
    with_the_contours = reopt.adapt(case, follow(case, reopt.read_image([*slices, one])), [other])
    for day in with_the_image, with_the_contours:
        assert "8.0 mm apart" in reviews(day)
        assert day.couch_shift_mm is None


@pytest.mark.parametrize("plan", ["adapted", "scheduled"])
def test_the_registration_object_takes_the_days_isocentre_to_the_reference_plans(
    case, own_frame, tmp_path, plan
):
    day = reopt.adapt(case, own_frame[1], [mark(case, own_frame[1], [1, 2, 3])])
    assert not reviews(day)
    day.export(tmp_path, plan)
    registration, todays = (pydicom.dcmread(tmp_path / name) for name in ("reg.dcm", "rtplan.dcm"))
    reference = pydicom.dcmread(io.BytesIO(case.reference.checked[0].rtplan))
    matrices = {
        each.FrameOfReferenceUID: np.reshape(
            each.MatrixRegistrationSequence[0].MatrixSequence[0].FrameOfReferenceTransformationMatrix, (4, 4)
        )
        for each in registration.RegistrationSequence
    }
    start, end = (
        [*each.BeamSequence[0].ControlPointSequence[0].IsocenterPosition, 1] for each in (todays, reference)
    )
    assert registration.FrameOfReferenceUID == reference.FrameOfReferenceUID != todays.FrameOfReferenceUID
    assert np.array_equal(matrices[reference.FrameOfReferenceUID], np.eye(4))
    assert matrices[todays.FrameOfReferenceUID] @ start == pytest.approx(end, abs=0.01)
    assert matrices[todays.FrameOfReferenceUID][:3, 3] == pytest.approx(-FRAME_MM, abs=0.5)
    told = subprocess.run(
        [program("dciodvfy", "dicom3tools"), tmp_path / "reg.dcm"], capture_output=True, text=True
    ).stderr
    assert "SpatialRegistration" in told
    assert "Error" not in told, told


def test_a_second_target_out_of_view_is_for_review_where_an_organ_there_is_a_note(pelvis):
    image, structures = pelvis
    far = structures | {"nodes": sphere(8).moved(np.array([0, 0, 70.0]))}
    kept = int((image.slices_mm < 68).sum())
    short = Image(
        scanned(image).hu[:kept],
        replace(image.grid, shape=(kept, *image.grid.shape[1:])),
        image.slices_mm[:kept],
    )
    for other_targets, severity in ((), "note"), (["nodes"], "review"):
        found = register(image, far, short, other_targets=other_targets)
        assert [each.severity for each in found.findings if each.structure == "nodes"] == [severity]
