"""What is written, and doses and plans as others write them."""

import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from reopt.anatomy.grid import Grid
from reopt.datafile import to_toml
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import item
from reopt.formats.dicom.rtdose import write_rtdose
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import as_dicom
from reopt.formats.histograms import histograms
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt_service.workflow.workflow import Workflow
from tests.shapes import edited, moved_day, new_case, program, sphere, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pydicom")


@pytest.fixture(scope="module")
def exports(tmp_path_factory, files, pelvis):
    workflow = Workflow.open(tmp_path_factory.mktemp("store"))
    workflow.create_case(new_case("x", files))
    workflow.reoptimize(moved_day("x", pelvis[1]))
    return [{file.name: file for file in workflow.export_fraction("x", number)} for number in (0, 1)]


def dataset(file):
    return pydicom.dcmread(io.BytesIO(file.content))


def plan_of(file):
    return read_rtplan(Catalog.of([file]).files[0]).on(load_machine())


@pytest.mark.parametrize("name", ["rtplan.dcm", "rtdose.dcm", "rtstruct.dcm"])
def test_dciodvfy_finds_no_error(exports, tmp_path, name):
    for files in exports:
        said = subprocess.run(
            [program("dciodvfy", "dicom3tools"), write(tmp_path, [files[name]]) / name],
            capture_output=True,
            text=True,
        )
        assert "RT" in said.stderr
        assert [line for line in said.stderr.splitlines() if line.startswith("Error")] == []


def test_the_objects_refer_to_one_another_and_a_day_holds_one_fraction(exports, files):
    (plan, dose, structures), (day, day_dose, _) = (
        [dataset(each[f"rt{k}.dcm"]) for k in ("plan", "dose", "struct")] for each in exports
    )
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structures.SOPInstanceUID
    assert (
        day.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID != day.SOPInstanceUID
    )
    image = (
        structures.ROIContourSequence[0].ContourSequence[0].ContourImageSequence[0].ReferencedSOPInstanceUID
    )
    assert image in {dataset(file).SOPInstanceUID for file in files}
    assert [each.FractionGroupSequence[0].NumberOfFractionsPlanned for each in (plan, day)] == [39, 1]
    assert [each.pixel_array.max() * each.DoseGridScaling for each in (dose, day_dose)] == pytest.approx(
        [81, 2.08], rel=0.02
    )
    assert (day.ApprovalStatus, day.PatientID) == ("UNAPPROVED", "SYNTHETIC")
    assert {roi.ROIName for roi in structures.StructureSetROISequence} == {
        "CTV",
        "PTV",
        "Rectum",
        "Bladder",
        "Femur_Head_L",
        "Femur_Head_R",
        "Body",
    }


def test_the_exported_files_give_the_scorecard_again(exports):
    figures, _ = histograms([exports[0]["rtstruct.dcm"]], [exports[0]["rtdose.dcm"]])
    result = json.loads(exports[0]["result.json"].content)
    assert 100 * figures["PTV"]["D99"] / 78 == pytest.approx(result["goals"][0]["value"], abs=0.1)
    assert (
        np.load(io.BytesIO(exports[0]["fluence.npz"].content))["beam1_delivered_mu"].ravel().tolist()
        == result["beams"][1]["fluence"]["delivered_mu"]
    )


def absolute(dose):
    dose.GridFrameOffsetVector = [
        offset + dose.ImagePositionPatient[2] for offset in dose.GridFrameOffsetVector
    ]


def downwards(dose):
    dose.ImagePositionPatient[2], dose.PixelData = 30, dose.pixel_array[::-1].tobytes()
    dose.GridFrameOffsetVector = [-offset for offset in dose.GridFrameOffsetVector]


def feet_first(dose):
    dose.ImagePositionPatient, dose.ImageOrientationPatient = [30, -30, 30], [-1, 0, 0, 0, 1, 0]
    dose.PixelData = dose.pixel_array[::-1, :, ::-1].tobytes()


@pytest.mark.parametrize(
    "change", [absolute, downwards, feet_first, lambda dose: delattr(dose, "ReferencedRTPlanSequence")]
)
def test_any_layout_of_a_dose_gives_its_values(origin, change):
    grid = Grid((-30, -30, -30), (3, 3, 3), (21, 21, 21))
    dose = edited(
        Source("dose", write_rtdose(grid, 100 + grid.centres_mm() @ [1, 0, 2], origin, "1.2")), change
    )
    shapes = {
        "small": sphere(3, 0.5).moved(np.array([5.0, 0, 10])),
        "edge": sphere(10).moved(np.array([32.25, 0, 0])),
    }
    figures, findings = histograms([Source("set", write_rtstruct(shapes, origin))], [dose])
    assert (figures["small"]["cc"], figures["small"]["mean"]) == pytest.approx((0.113, 125), rel=0.01)
    assert "cc of 'edge' (50" in findings[0].text or "cc of 'edge' (49" in findings[0].text


def as_others_write_it(plan):
    setup = item(BeamNumber=50, TreatmentDeliveryType="SETUP")
    plan.BeamSequence = [setup, *plan.BeamSequence]
    plan.FractionGroupSequence[0].ReferencedBeamSequence.reverse()
    for beam in plan.BeamSequence[1:]:
        for index, point in enumerate(beam.ControlPointSequence):
            if index % 2:
                del point.BeamLimitingDevicePositionSequence
            elif index:
                del point.BeamLimitingDevicePositionSequence[:2]
            point.CumulativeMetersetWeight = round(100 * point.CumulativeMetersetWeight, 7)
        beam.FinalCumulativeMetersetWeight = 100


def without_x_jaws(plan):
    for beam in plan.BeamSequence:
        for point in beam.ControlPointSequence:
            del point.BeamLimitingDevicePositionSequence[0]


def test_a_plan_reads_alike_with_setup_beams_and_positions_given_once(exports):
    file = exports[0]["rtplan.dcm"]
    for ours, theirs, jawless in zip(
        *(
            plan_of(each).beams
            for each in (file, edited(file, as_others_write_it), edited(file, without_x_jaws))
        ),
        strict=True,
    ):
        assert theirs.mu == pytest.approx(ours.mu, abs=1e-4)
        assert np.array_equal(theirs.leaves_mm, ours.leaves_mm)
        assert np.array_equal(theirs.jaws_mm, ours.jaws_mm)
        assert jawless.jaws_mm[0].tolist() == [-200, 200, *ours.jaws_mm[0, 2:]]


def test_a_clinics_plan_gives_its_beams_or_becomes_the_reference(exports, files, workflow):
    theirs = json.loads(exports[0]["result.json"].content)
    given = {
        "files": [*files, exports[0]["rtplan.dcm"]],
        "beams_from": "rtplan.dcm",
        "protocol_toml": 'based_on = "prostate-78"\nvoxel_mm = 4',
    }
    kept = workflow.create_case(new_case("kept", keep_segments=True, **given))
    assert [goal.value for goal in kept.goals] == pytest.approx(
        [goal["value"] for goal in theirs["goals"]], abs=0.01
    )
    assert [beam.gantry_deg for beam in kept.beams] == [
        beam["gantry_deg"] for beam in theirs["beams"] if beam["segments"]
    ]
    assert workflow.create_case(new_case("beams", **given)).isocenter_mm == theirs["isocenter_mm"]
    other = to_toml(load_machine().model_copy(update={"name": "LINAC2"}))
    renamed = edited(
        exports[0]["rtplan.dcm"],
        lambda plan: [b.update({"TreatmentMachineName": "LINAC2"}) for b in plan.BeamSequence],
    )
    fitted = {"files": [*files, renamed, Source("LINAC2.toml", other.encode())]}
    assert workflow.create_case(new_case("fitted", keep_segments=True, **given | fitted)).machine == "LINAC2"
    with pytest.raises(InputError, match="MU are those of 'generic-6mv'"):
        workflow.create_case(new_case("wrong", keep_segments=True, machine_toml=other, **given))


@pytest.mark.parametrize(
    ("position", "left", "head"), [("HFS", 1, 1), ("FFS", -1, -1), ("HFP", -1, 1), ("FFP", 1, -1)]
)
def test_exported_leaves_open_on_the_targets_side_in_any_position(
    pelvis, origin, workflow, position, left, head
):
    """Seen from above, a target to the patient's left and head lies at these signs of X and Y."""
    slices, rtstruct = as_dicom(replace(pelvis[0], position=position), pelvis[1], origin)
    protocol = """
        name = "one field"
        dose_gy = 2
        fractions = 1
        voxel_mm = 5
        goals = [{ structure = "ctv", goal = "min >= 90%" }, { structure = "body", goal = "max <= 200%" }]
        targets = { ctv = 2 }
        beams = { gantry_deg = [0], isocenter_mm = [-40, 0, -30] }
    """
    workflow.create_case(new_case("x", [*slices, rtstruct], protocol_toml=protocol))
    plan = dataset(workflow.export_fraction("x", 0, ["rtplan.dcm"])[0])
    beam = plan.BeamSequence[0]
    points, sides = beam.ControlPointSequence, beam.BeamLimitingDeviceSequence[2].LeafPositionBoundaries
    leaves = [point.BeamLimitingDevicePositionSequence[2].LeafJawPositions for point in points[:-1]]
    x1, x2 = np.reshape(leaves, (len(leaves), 2, -1)).transpose(1, 0, 2)
    fluence = (x2 - x1) * (x2 - x1 > 1) * np.diff([[p.CumulativeMetersetWeight] for p in points], axis=0)
    centre = (x1 + x2) / 2, np.array(sides[1:]) - 2.5
    assert plan.PatientSetupSequence[0].PatientPosition == position
    assert [(mm * fluence).sum() / fluence.sum() for mm in centre] == pytest.approx(
        (40 * left, 30 * head), abs=5
    )
