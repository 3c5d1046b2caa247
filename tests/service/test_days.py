"""Days with an image, and the course that they add up to."""

import io
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom import uid

from reopt.delivery.techniques import set_up
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import item, new_object, to_bytes
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import as_dicom, later, synthetic_origin
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from reopt_registration import simulate_day
from reopt_registration.deformation import translation
from reopt_registration.motion import Motion
from reopt_registration.simulate import as_cone_beam
from reopt_service.contract.errors import AlreadyExists
from reopt_service.contract.requests import DailyImage, Day
from reopt_service.workflow.workflow import Workflow
from tests.shapes import QUICK, moved_day, new_case, same_plan

SHIFT = np.array([6.0, -7, 4])  # 10 mm


@pytest.fixture(scope="module")
def service(tmp_path_factory, files):
    workflow = Workflow.open(tmp_path_factory.mktemp("store"))
    workflow.create_case(new_case("x", files))
    return workflow


@pytest.fixture(scope="module")
def day(pelvis):
    return simulate_day(*pelvis, motion=Motion(setup_shift_mm=tuple(SHIFT)))


def image_of(day, origin):
    return DailyImage(case_id="x", files=as_dicom(day.image, {}, origin)[0])


def connecting(origin, other_frame, matrix):
    dataset = new_object(origin, uid.SpatialRegistrationStorage, "REG")
    step = item(FrameOfReferenceTransformationMatrixType="RIGID", FrameOfReferenceTransformationMatrix=matrix)
    dataset.RegistrationSequence = [
        item(FrameOfReferenceUID=other_frame, MatrixRegistrationSequence=[item(MatrixSequence=[step])])
    ]
    return Source("reg.dcm", to_bytes(dataset))


def test_after_a_shift_the_exported_plan_covers_the_true_target(service, day, origin):
    result = service.reoptimize(Day(case_id="x", image=image_of(day, later(origin))))
    assert result.couch_shift_mm == pytest.approx(-SHIFT, abs=0.5)
    assert result.isocenter_mm == pytest.approx(SHIFT, abs=0.5)
    assert (result.density, result.reviews) == ("daily image", [])
    assert result.scheduled.goals[4].value > 97  # the CTV, after the couch shift
    machine = load_machine()
    plan = read_rtplan(Catalog.of(service.export_fraction("x", result.fraction, ["rtplan.dcm"])).files[0]).on(
        machine
    )
    protocol, isocenter_mm = parse_protocol(QUICK), plan.beams[0].beam.isocenter_mm
    setup, truth = set_up(day.image, day.structures, protocol, machine, isocenter_mm)
    gy = truth.tissues["ctv"].doses(plan.course_dose(setup, 1))[::60]
    assert 0.97 * 2 <= gy.min() <= gy.max() <= 1.06 * 2
    assert same_plan(service.rerun_fraction("x", result.fraction), result)


def test_a_cone_beam_keeps_its_frame_and_an_edit_replaces_one_structure(service, day, origin, pelvis):
    cone, own = as_cone_beam(day, np.array([10.0, 20, -5])), later(origin, own_frame=True)
    found = service.register_image(image_of(cone, own))
    edit = Source("edit", write_rtstruct({"bladder": cone.structures["rectum"]}, own))
    result = service.reoptimize(
        Day(case_id="x", registration_id=found.registration.registration_id, contour_files=[edit])
    )
    volumes = {dvh.structure: dvh.volume_cc for dvh in result.dvhs}
    assert (result.density, result.couch_shift_mm, result.frame_of_reference_uid) == (
        "deformed planning CT",
        None,
        own.frame_uid,
    )
    assert result.isocenter_mm == pytest.approx(SHIFT - [10, 20, -5], abs=1)
    assert [volumes["bladder"], volumes["ctv"]] == pytest.approx(
        [pelvis[1][role].volume_cc for role in ("rectum", "ctv")], rel=0.08
    )
    dose = service.export_fraction("x", result.fraction, ["rtdose.dcm"])[0]
    assert pydicom.dcmread(io.BytesIO(dose.content)).FrameOfReferenceUID == own.frame_uid


def test_a_registration_object_connects_contours_and_is_checked_against_bone(service, day, origin, pelvis):
    own, offset = later(origin, own_frame=True), np.array([50.0, -20, 100])
    elsewhere = Source(
        "set", write_rtstruct({role: each.moved(offset) for role, each in pelvis[1].items()}, own)
    )
    with pytest.raises(InputError, match="or a registration object"):
        service.reoptimize(Day(case_id="x", contour_files=[elsewhere]))
    result = service.reoptimize(
        Day(case_id="x", contour_files=[elsewhere, connecting(origin, own.frame_uid, translation(-offset))])
    )
    assert result.scheduled.goals[0].value == pytest.approx(
        service.get_fraction("x", 0).goals[0].value, abs=0.5
    )

    image = image_of(day, own)
    for matrix, doubts in (translation(-SHIFT), 0), (translation(-SHIFT / 2), 1):
        found = service.register_image(
            replace(image, files=[*image.files, connecting(origin, own.frame_uid, matrix)])
        )
        assert (
            sum("where the registration object puts them" in w for w in found.registration.warnings) == doubts
        )


def test_an_image_under_another_id_is_refused(service, day):
    with pytest.raises(InputError, match=r"another patient.*'OTHER'"):
        service.reoptimize(Day(case_id="x", image=image_of(day, synthetic_origin("OTHER"))))


def test_delivered_fractions_count_once_and_their_dose_follows_the_tissue(service, day, origin, pelvis):
    moved = service.reoptimize(moved_day("x", pelvis[1], (0, -10, 0)))
    registration = service.register_image(image_of(day, later(origin))).registration
    imaged, again = (
        service.reoptimize(Day(case_id="x", registration_id=registration.registration_id)) for _ in "12"
    )
    assert [
        service.record_delivery("x", r.fraction, plan)
        for r, plan in ((moved, "adapted"), (moved, "adapted"), (imaged, "scheduled"))
    ] == [1, 1, 2]
    for result, plan in (moved, "scheduled"), (again, "adapted"):
        with pytest.raises(AlreadyExists, match="recorded already"):
            service.record_delivery("x", result.fraction, plan)
    course = service.get_course("x")
    ctv, eqd2 = (
        next(dvh for dvh in dvhs if dvh.structure == "ctv") for dvhs in (course.dvhs, course.eqd2_dvhs)
    )
    assert course.fractions_delivered == 2
    assert 0.95 * 4 < ctv.dose_gy[1] < ctv.dose_gy[-1] < 1.06 * 4
    assert eqd2.mean_gy == pytest.approx(ctv.mean_gy * (ctv.mean_gy / 2 + 1.5) / 3.5, rel=0.002)
