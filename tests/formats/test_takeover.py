"""A clinic's plan keeps its intent."""

import copy
import io
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import reopt
from reopt.anatomy.image import Assigned
from reopt.anatomy.structure import Structure
from reopt.formats.dicom.origin import item
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, edited, square

FIXED = parse_protocol(COARSE)
DARK = FIXED.changed({"beams": {"arcs": [{"start_deg": 290, "stop_deg": 70, "avoid_deg": [[345, 21]]}]}}, "")


def taken(files, rtplan, protocol=FIXED, keep=True):
    return reopt.plan(reopt.read([*files, rtplan]), protocol, beams_from=rtplan.name, keep_segments=keep)


def adapted(case, pelvis):
    return reopt.adapt(case, contours=pelvis[1] | {"ctv": pelvis[1]["ctv"].moved(np.array([4.0, -3, 0]))})


def file_of(plan):
    return pydicom.dcmread(io.BytesIO(plan.checked[0].rtplan))


@pytest.fixture(scope="module")
def case(files):
    return reopt.plan(reopt.read(files), FIXED)


@pytest.fixture(scope="module")
def rtplan(case):
    return Source("theirs.dcm", case.reference.checked[0].rtplan)


@pytest.fixture(scope="module")
def with_bolus(files, pelvis, origin):
    front_mm = pelvis[1]["body"].box_mm[0][1]
    slab = Structure.from_contours([square(30, z, (0, front_mm - 15)) for z in pelvis[0].slices_mm[5:-5]])
    drawn = write_rtstruct(pelvis[1], origin, boli=[Assigned("Flab", slab, 1.0, "bolus")])
    return [*files[:-1], Source("rtstruct.dcm", drawn)], len(pelvis[1]) + 1


def test_avoided_sectors_stay_dark_and_a_days_own_plan_hands_them_on(files, pelvis):
    first = adapted(reopt.plan(reopt.read(files), DARK), pelvis).adapted
    again = taken(files, Source("day.dcm", first.checked[0].rtplan))
    assert again.protocol.fractions == 39
    assert again.reference.monitor_units == pytest.approx(first.monitor_units)
    for plan in first, adapted(again, pelvis).adapted:
        points = file_of(plan).BeamSequence[0].ControlPointSequence
        angles = [(point.GantryAngle + 180) % 360 - 180 for point in points]
        given = np.interp([-70, -15, 21, 70], angles, [point.CumulativeMetersetWeight for point in points])
        assert (np.diff(given) > 0).tolist() == [True, False, True]


@pytest.mark.parametrize(("sectors", "cause"), [([[100, 140]], "does not pass"), ([[295, 65]], "no stretch")])
def test_sectors_that_make_no_sense_are_refused(sectors, cause):
    with pytest.raises(reopt.InputError, match=cause):
        FIXED.changed({"beams": {"arcs": [{"start_deg": 290, "stop_deg": 70, "avoid_deg": sectors}]}}, "")


def test_two_beams_at_one_angle_stay_two_under_the_clinics_dose_reference(case, rtplan, files, pelvis):
    def split(plan):
        (metersets := plan.FractionGroupSequence[0].ReferencedBeamSequence)[0].BeamMeterset /= 2
        plan.BeamSequence.append(copy.deepcopy(plan.BeamSequence[0]))
        metersets.append(copy.deepcopy(metersets[0]))
        plan.BeamSequence[-1].BeamNumber = metersets[-1].ReferencedBeamNumber = 9
        plan.DoseReferenceSequence[0].DoseReferenceUID = "1.2.3.99"

    theirs = taken(files, edited(rtplan, split))
    assert theirs.reference.dose_gy == pytest.approx(case.reference.dose_gy, abs=0.01)
    day = adapted(theirs, pelvis)
    assert [beam.BeamName for beam in file_of(day.scheduled).BeamSequence] == ["G0 1", "G120", "G240", "G0 2"]
    assert day.adapted.status == "met"
    assert file_of(day.adapted).DoseReferenceSequence[0].DoseReferenceUID == "1.2.3.99"


def naming(number, beams=slice(None)):
    def change(plan):
        for beam in plan.BeamSequence[beams]:
            beam.NumberOfBoli, beam.ReferencedBolusSequence = 1, [item(ReferencedROINumber=number)]

    return change


def test_a_bolus_counts_only_if_the_beams_name_it_and_is_then_exported(case, rtplan, with_bolus, tmp_path):
    files, number = with_bolus
    without = taken(files, rtplan)
    assert without.reference.dose_gy == pytest.approx(case.reference.dose_gy, abs=0.01)
    assert any("'Flab' is left out" in each.text for each in without.findings)

    named = taken(files, edited(rtplan, naming(number))).reference
    assert named.dvhs["ptv"].mean_gy < case.reference.dvhs["ptv"].mean_gy - 0.5
    named.export(tmp_path)
    rois = {
        roi.ROINumber: roi.ROIName
        for roi in pydicom.dcmread(tmp_path / "rtstruct.dcm").StructureSetROISequence
    }
    assert {
        rois[beam.ReferencedBolusSequence[0].ReferencedROINumber] for beam in file_of(named).BeamSequence
    } == {"Flab"}


def test_a_bolus_that_cannot_be_computed_is_refused(rtplan, with_bolus):
    files, number = with_bolus
    for change, cause in (naming(number, slice(1)), "some beams only"), (naming(77), "not drawn"):
        with pytest.raises(reopt.InputError, match=cause):
            taken(files, edited(rtplan, change))


def test_an_image_that_names_no_patient_takes_a_plan_for_review(files, rtplan, tmp_path):
    anatomy = reopt.read(files)
    (tmp_path / "plan.dcm").write_bytes(rtplan.content)
    scan = replace(anatomy.scan, anonymous=True, origin=type(anatomy.scan.origin)())
    found = reopt.plan(replace(anatomy, scan=scan), FIXED, beams_from=tmp_path / "plan.dcm").findings
    assert any(each.severity == "review" and "names no patient" in each.text for each in found)
