"""The dose of a course, against the reports of its days."""

from dataclasses import replace

import pytest

from reopt.evaluate.course import CourseDose, Report
from reopt_service.contract.requests import Day
from reopt_service.workflow.workflow import Workflow
from tests.shapes import new_case


@pytest.fixture(scope="module")
def service(tmp_path_factory, files):
    workflow = Workflow.open(tmp_path_factory.mktemp("course"))
    workflow.create_case(new_case("x", files))
    return workflow


def course_after(service, result, plan):
    service.record_delivery("x", result, plan)
    course = service.get_course("x")
    service.withdraw_delivery("x", result, plan, "a test")
    return course


def values(goals, structures=None):
    return {(g.structure, g.goal): g.value for g in goals if not structures or g.structure in structures}


def test_a_course_of_the_reference_plan_scores_as_its_report(service):
    reference, course = service.get_fraction("x", 0), course_after(service, 0, "scheduled")
    for goals in course.goals_so_far, course.goals_projected:
        assert values(goals) == pytest.approx(values(reference.goals), abs=0.02)
        assert [goal.met for goal in goals] == [goal.met for goal in reference.goals]


def test_a_ptv_keeps_the_figures_of_its_own_day(service, pelvis):
    contours = {role: each.contours() for role, each in pelvis[1].items() if role != "body"}
    contours["ctv"] = [each * [0.9, 1.05, 1] + [0, -7, 0] for each in contours["ctv"]]
    day = service.reoptimize(Day(case_id="x", contours=contours))
    course = course_after(service, day.fraction, "adapted")
    assert values(course.goals_so_far, ["ptv"]) == pytest.approx(values(day.goals, ["ptv"]))
    assert values(course.goals_so_far, ["ctv"]) == pytest.approx(values(day.goals, ["ctv"]), abs=2)
    own, summed = ({dvh.structure: dvh.mean_gy for dvh in each.dvhs} for each in (day, course))
    assert 39 * summed["ptv"] == pytest.approx(own["ptv"], rel=0.002)


def test_tissue_outside_a_days_image_gets_its_planned_dose(planned):
    case, outcome = planned
    grid, scorecard = case.setup.medium.grid, outcome.delivered.scorecard
    report = Report([score.value for score in scorecard.goals], scorecard.dvhs)
    course = CourseDose(case.protocol, case.patient.tissues, case.reference_gy, report)
    below = int((grid.axes_mm[2] < case.structures["bladder"].edges_mm[0] + 5).sum())
    short = replace(grid, shape=(below, *grid.shape[1:]))
    course.add(course.share(lambda points: points, short, case.reference_gy[: short.size], report))
    assert "bladder" in course.total.incomplete
    assert course.so_far().dvhs["bladder"].mean_gy == pytest.approx(
        scorecard.dvhs["bladder"].mean_gy, rel=0.1
    )
