"""A course that changes its CT, its machine and its prescription."""

import io
import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from scipy.interpolate import RegularGridInterpolator

from reopt.anatomy.grid import Grid
from reopt.datafile import to_toml
from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.machine.machine import load_machine
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import DailyImage, Day, Replan
from reopt_service.workflow import days
from reopt_service.workflow.workflow import Workflow
from tests.clinic import shifted
from tests.service.clinic import EASY, plan_uid, refused
from tests.shapes import moved_day

BOOST = f"dose_gy = 12\nfractions = 4\n{EASY}"


def fraction_dose(service, number, plan):
    """From the exported files alone: one fraction's Gy at any points."""
    rtdose, rtplan = (
        pydicom.dcmread(io.BytesIO(file.content))
        for file in service.export_fraction("x", number, ["rtdose.dcm", "rtplan.dcm"], plan)
    )
    gy = rtdose.pixel_array * float(rtdose.DoseGridScaling)
    (x, y, z), (dy, dx) = rtdose.ImagePositionPatient, rtdose.PixelSpacing
    axes = (
        z + np.array(rtdose.GridFrameOffsetVector),
        y + dy * np.arange(gy.shape[1]),
        x + dx * np.arange(gy.shape[2]),
    )
    at = RegularGridInterpolator(axes, gy / rtplan.FractionGroupSequence[0].NumberOfFractionsPlanned)
    return lambda points_mm: at(points_mm[:, ::-1])


def points_in(structure):
    """Three layers of them in each of its slices."""
    (low, high), layer_mm = structure.box_mm, np.diff(structure.edges_mm)[0] / 3
    shape = 3 * len(structure.planes_mm), int(high[1] - low[1]) + 1, int(high[0] - low[0]) + 1
    grid = Grid((low[0] + 0.3, low[1] + 0.3, low[2] + layer_mm / 2), (1, 1, layer_mm), shape)
    return grid.centres_mm(structure.voxels(grid))


def test_a_course_over_four_phases_is_the_sum_of_its_exported_doses(clinic, pelvis, origin):
    service, (image, structures), given = clinic.a, pelvis, []

    def give(number, plan, date, shift_mm):
        service.record_delivery("x", number, plan, f"2026-03-{date:02}")
        given.append((number, plan, np.array(shift_mm)))

    def treat(plan, date, shift_mm):
        slices, _ = as_dicom(shifted(image, shift_mm), {}, later(origin))
        result = service.reoptimize(Day(case_id="x", image=DailyImage(case_id="x", files=slices)))
        give(result.fraction, plan, date, shift_mm)

    treat("adapted", 2, (4, -6, 3))
    treat("scheduled", 3, (-5, 2, 0))
    for date in 4, 5, 6:
        give(0, "scheduled", date, (0, 0, 0))
    new_mm = np.array([20.0, -12, 30])
    moved = {role: each.moved(new_mm) for role, each in structures.items()}
    slices, rtstruct = as_dicom(shifted(image, new_mm), moved, later(origin, own_frame=True))
    give(
        service.replan(Replan(case_id="x", files=slices, contour_files=[rtstruct])).fraction,
        "scheduled",
        9,
        new_mm,
    )
    treat("adapted", 10, (3, 3, -3))
    other = service.replan(Replan(case_id="x", machine_toml=to_toml(load_machine("agility"))))
    give(other.fraction, "scheduled", 16, new_mm)
    boost = service.replan(Replan(case_id="x", protocol_toml=BOOST))
    give(boost.fraction, "scheduled", 17, new_mm)
    assert "28 Gy in 12" in boost.reviews[0].text

    service = Workflow.open(clinic.folder)
    course, doses = service.get_course("x"), [(fraction_dose(service, n, plan), mm) for n, plan, mm in given]
    summed, eqd2 = ({dvh.structure: dvh for dvh in each} for each in (course.dvhs, course.eqd2_dvhs))
    for role in "ctv", "rectum", "bladder", "femur_left":
        gy = np.array([dose(points_in(structures[role]) + shift_mm) for dose, shift_mm in doses])
        ratio, dvh = course.alpha_beta_gy[role], summed[role]
        assert dvh.mean_gy == pytest.approx(gy.sum(axis=0).mean(), rel=0.01)
        assert eqd2[role].mean_gy == pytest.approx(
            (gy * (gy + ratio) / (2 + ratio)).sum(axis=0).mean(), rel=0.015
        )
        hottest_gy = np.interp(-10, -np.array(dvh.volume_percent), dvh.dose_gy)
        assert hottest_gy == pytest.approx(np.percentile(gy.sum(axis=0), 90), abs=0.01 * 19)

    phases = [(p.machine, p.fractions_delivered, p.fractions_planned, p.fraction_gy) for p in course.phases]
    assert phases == [
        ("generic-6mv", 5, 39, 2), ("generic-6mv", 2, 34, 2), ("agility", 1, 32, 2), ("agility", 1, 4, 3)
    ]  # fmt: skip
    assert (course.fractions_delivered, course.fractions_planned, course.prescription_gy) == (9, 12, 28)
    assert (course.overall_days, [(gap.after, gap.days) for gap in course.gaps]) == (16, [("2026-03-10", 5)])
    assert [goal.met for goal in course.goals_projected] == [goal.met for goal in boost.goals]
    assert service.rerun_fraction("x", 1).goals == service.get_fraction("x", 1).goals
    assert not service.check_store().losses


def test_no_plan_of_an_earlier_phase_leaves_in_silence(clinic, run, tmp_path):
    number = clinic.approved(image := clinic.image(), "scheduled").fraction
    (before,) = clinic.a.export_fraction("x", number, ["rtplan.dcm"], "scheduled")
    code, printed = run("replan", "x", "--machine", "agility", "--json")
    new, _ = json.JSONDecoder().raw_decode(printed)
    assert (code, new["phase"], new["machine"], new["fraction"]) == (0, 2, "agility", number + 1)

    for old in 0, number:
        refused(clinic, old, "of phase 1, which was replaced")
        with pytest.raises(Conflict, match="phase 1"):
            clinic.a.approve_fraction("x", old, "adapted", acknowledge=True)
    assert "not for treatment any more" in run("export", "x", number, "--out", tmp_path / "old")[1]
    assert clinic.a.export_fraction("x", number, ["rtplan.dcm"], "scheduled") == [before]
    with pytest.raises(Conflict, match="Register it again"):
        clinic.adapt(image)
    with pytest.raises(InputError, match=f"now result {new['fraction']}"):
        clinic.a.record_delivery("x", 0, "scheduled")

    clinic.a.approve_fraction("x", new["fraction"], "scheduled", acknowledge=True)
    assert (
        plan_uid(clinic.a.export_approved_plan("x", new["fraction"], names=["rtplan.dcm"]).files)
        == new["plan_uid"]
    )
    assert (clinic.adapt().phase, clinic.adapt().machine) == (2, "agility")
    assert "phase 2" in run("cases", "x")[1]


def test_a_day_that_a_new_phase_overtakes_is_not_stored(clinic, monkeypatch):
    clinic.image()
    adapt = days.adapt

    def overtaken(*arguments, **options):
        clinic.b.replan(Replan(case_id="x"))
        return adapt(*arguments, **options)

    monkeypatch.setattr(days, "adapt", overtaken)
    with pytest.raises(Conflict, match="new phase"):
        clinic.adapt()
    assert [(each.phase, each.day) for each in clinic.a.get_case("x").fractions] == [(1, 0), (2, 0)]


def test_before_any_day_the_reference_plan_is_replaced(clinic):
    result = clinic.a.replan(Replan(case_id="x", protocol_toml=BOOST))
    course = clinic.a.get_course("x")
    assert (result.fraction, len(course.phases), course.fractions_planned) == (0, 1, 4)


def test_a_days_plan_becomes_the_reference_as_it_is(clinic, pelvis):
    day = clinic.adapt(shift=(0, -6, 0))
    reference = clinic.a.replan(Replan(case_id="x", from_result=day.fraction))
    assert reference.monitor_units == pytest.approx(day.monitor_units, rel=1e-4)
    assert reference.isocenter_mm == day.isocenter_mm
    again = clinic.a.reoptimize(moved_day("x", pelvis[1], (0, -6, 0)))
    assert [goal.value for goal in again.scheduled.goals] == pytest.approx(
        [goal.value for goal in day.goals], abs=1
    )


@pytest.mark.parametrize("unit", ["Gy", "Gy EQD2"])
def test_a_phase_is_planned_within_what_is_left_of_a_limit(clinic, pelvis, unit):
    service, points_mm = clinic.a, points_in(pelvis[1]["bladder"])

    def mean_of(*parts):
        doses = ((count, fraction_dose(service, number, "adapted")(points_mm)) for count, number in parts)
        return sum(count * (gy if unit == "Gy" else gy * (gy + 3) / 5) for count, gy in doses).mean()

    for date in range(1, 14):
        service.record_delivery("x", 0, "scheduled", f"2026-03-{date:02}")
    limit = round(0.93 * mean_of((39, 0)), 1)
    goal = f'{{ structure = "bladder", goal = "mean <= {limit} {unit}", priority = 1, whole_course = true }}'
    new = service.replan(Replan(case_id="x", protocol_toml=EASY.replace("goals = [", f"goals = [{goal}, ")))
    total = mean_of((13, 0), (26, new.fraction))
    assert 0.95 * limit < total < 1.01 * limit
    assert service.get_course("x").goals_projected[0].value == pytest.approx(total, rel=0.01)

    kept = service.replan(Replan(case_id="x", protocol_toml=EASY))
    assert kept.goals[-1].goal == new.goals[0].goal
    with pytest.raises(InputError, match="Nothing is left"):
        service.replan(
            Replan(
                case_id="x",
                protocol_toml=EASY.replace("goals = [", f"goals = [{goal.replace(str(limit), '1')}, "),
            )
        )


def test_a_phase_takes_no_more_fractions_than_it_plans(clinic):
    clinic.a.record_delivery("x", 0, "scheduled", "2026-03-02")
    number = clinic.a.replan(request := Replan(case_id="x", fractions=1, request_id="once")).fraction
    assert clinic.a.replan(request).fraction == number
    (rtplan,) = clinic.a.export_fraction("x", number, ["rtplan.dcm"])
    assert pydicom.dcmread(io.BytesIO(rtplan.content)).FractionGroupSequence[0].NumberOfFractionsPlanned == 1
    assert clinic.a.record_delivery("x", number, "scheduled", "2026-03-04") == 2
    with pytest.raises(InputError, match="All 2 planned"):
        clinic.a.record_delivery("x", number, "scheduled", "2026-03-05")
    with pytest.raises(InputError, match="how many more"):
        clinic.a.replan(replace(request, fractions=None, request_id=""))
    clinic.a.record_delivery("x", 0, "scheduled", "2026-03-05")
    assert "phase 2 had begun on 2026-03-04" in clinic.a.get_case("x").findings[0].text
