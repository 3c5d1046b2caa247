"""A couch with pitch, roll and yaw turns the patient back, and every file says by how much."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reopt.daily.couch import couch_rotation
from reopt.dose.beams import Beam
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.machine.machine import parse_machine
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage, Day, NewCase
from tests.shapes import COARSE

SIX = 'based_on = "generic-6mv"\n[couch]\npitch_deg = 3\nroll_deg = 3\nyaw_deg = 3'


def about(axis, degrees):
    return Rotation.from_euler(axis, degrees, degrees=True).as_matrix()


def test_the_angles_are_those_of_iec_61217():
    """Pitch lifts the end at the gantry, so a beam from above comes from the head of one who lies so."""
    sine = np.sin(np.radians(3))

    def source(gantry_deg, rotation_deg, couch_deg=0):
        return Beam(gantry_deg, 0, couch_deg, (0, 0, 0), couch_rotation_deg=rotation_deg).axes[2]

    assert source(0, (3, 0, 0))[2] == pytest.approx(sine)
    assert source(0, (0, 3, 0)) == pytest.approx(source(357, (0, 0, 0)))
    assert source(90, (2, 1, 3), couch_deg=10) == pytest.approx(source(90, (2, 1, 0), couch_deg=13))


@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_beams_turn_with_the_patient_as_far_as_the_couch_goes(position):
    def case(machine):
        beam = Beam(90, 0, 0, (0, 0, 0), position)
        return SimpleNamespace(
            machine=parse_machine(machine),
            anatomy=SimpleNamespace(image=beam),
            reference_plan=SimpleNamespace(beams=[SimpleNamespace(beam=beam, gantry_deg=[90])]),
        )

    rigid, planned = about("xyz", [2, -1, 1.5]), Beam(40, 10, 15, (0, 0, 0), position)
    rotation_deg, findings = couch_rotation(case(SIX), rigid)
    assert replace(planned, couch_rotation_deg=rotation_deg).axes @ rigid.T == pytest.approx(
        planned.axes, abs=2e-3
    )
    assert not findings
    rotation_deg, (finding,) = couch_rotation(case(SIX), about("x", 4.2))
    assert (abs(rotation_deg[0]), "1.2 degrees of pitch" in finding.text) == (3, True)
    assert couch_rotation(case(SIX.replace("generic-6mv", "halcyon")), about("y", 2))[0] == (0, 0, 0)
    assert couch_rotation(case('based_on = "generic-6mv"'), rigid) == (None, [])


def test_a_turned_patient_gets_the_planned_dose_and_the_files_state_the_rotation(
    server, pelvis, origin, files
):
    image, turn = pelvis[0], about("xyz", [2.5, -2, 2])  # from today to planning
    places = image.grid.position(image.grid.centres_mm() @ turn.T).T[::-1]
    hu = ndimage.map_coordinates(image.hu, places, order=1, mode="nearest").reshape(image.hu.shape)
    slices, _ = as_dicom(replace(image, hu=hu), {}, later(origin, own_frame=True))
    with Client(server.address) as client:
        planned = client.create_case(
            NewCase(case_id="six", files=files, protocol_toml=COARSE, machine_toml=SIX)
        )
        day = client.reoptimize(Day(case_id="six", image=DailyImage(case_id="six", files=slices)))
        exported = [
            client.export_fraction("six", day.fraction, plan=plan) for plan in ("adapted", "scheduled")
        ]
    assert day.couch_rotation_deg == pytest.approx([2.5, 2, 2], abs=0.3)
    assert [goal.value for goal in day.scheduled.goals] == pytest.approx(
        [goal.value for goal in planned.goals], abs=1.5
    )
    for each in exported:
        found = {
            file.name: pydicom.dcmread(io.BytesIO(file.content))
            for file in each
            if file.name.endswith(".dcm")
        }
        point = found["rtplan.dcm"].BeamSequence[0].ControlPointSequence[0]
        angles = point.TableTopPitchAngle, point.TableTopRollAngle, point.PatientSupportAngle
        assert angles == pytest.approx(day.couch_rotation_deg, abs=1e-5)
        step = found["reg.dcm"].RegistrationSequence[1].MatrixRegistrationSequence[0].MatrixSequence[0]
        matrix = np.reshape(step.FrameOfReferenceTransformationMatrix, (4, 4))
        assert matrix[:3, :3] == pytest.approx(turn, abs=0.005)
        assert matrix[:3] @ [*day.isocenter_mm, 1] == pytest.approx(planned.isocenter_mm, abs=0.01)
