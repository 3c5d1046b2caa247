"""The optimizers hold the goals that are no plain dose-volume limits."""

import pytest

from reopt import planning
from reopt.anatomy.synthetic_thorax import synthetic_thorax
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from reopt_service.workflow import describe

PELVIS = """
name = "x"
dose_gy = 60
fractions = 20
voxel_mm = 5
beams = { gantry_deg = [0, 72, 144, 216, 288] }
objective = { sparing = {}, fall_off = 0.02 }
delivery = { technique = "TECHNIQUE", max_segments_per_beam = 5 }
goals = [
    { structure = "ptv", goal = "D95% >= 95%", mandatory = true },
    { structure = "body", goal = "max <= 115%" },
    { structure = "overlap", goal = "max <= 100%" },
    { structure = "ptv", goal = "max <= 50%", optimize = false },
    { structure = "rectum", goal = "gEUD(8) <= 37.5 Gy", optimize = WANTED },
    { structure = "bladder", goal = "mean <= 5 Gy EQD2", optimize = WANTED },
    { structure = "femur_left", goal = "CV12Gy >= 45 cc", optimize = WANTED },
    { structure = "ptv", goal = "R50% <= 4.6", optimize = WANTED },
]
[structures]
ptv = { of = "ctv", margin_mm = 5 }
overlap = { of = "ptv", within = ["femur_left"] }
"""


def planned(pelvis, technique, wanted):
    protocol = parse_protocol(PELVIS.replace("TECHNIQUE", technique).replace("WANTED", wanted))
    _, outcome = planning.plan(*pelvis, protocol, load_machine())
    assert any("'overlap' has no volume" in each.text for each in outcome.findings)
    return outcome.status, describe.goals(outcome.delivered.scorecard, protocol)


def test_goals_that_are_only_reported_are_missed_without_harm(pelvis):
    status, goals = planned(pelvis, "sliding-window", "false")
    assert status == "met"
    assert [goal.verdict for goal in goals[3:]] == ["missed, only reported"] * 5


@pytest.mark.parametrize("technique", ["sliding-window", "step-and-shoot"])
def test_the_same_goals_are_met_when_they_are_optimized(pelvis, technique):
    status, goals = planned(pelvis, technique, "true")
    assert (status, [goal.met for goal in goals[4:]]) == ("met", [True] * 4)


def test_a_nodule_is_planned_within_the_stereotactic_limits():
    protocol = parse_protocol('based_on = "lung-sbrt"\nvoxel_mm = 3')
    _, outcome = planning.plan(*synthetic_thorax(pixel_mm=3), protocol, load_machine())
    assert outcome.status == "met"
