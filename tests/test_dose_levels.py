"""The objective where targets have several doses, lie beside a serial organ, or reach the skin."""

import pytest

from reopt import planning
from reopt.anatomy.synthetic_neck import synthetic_neck
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol

COARSE = """
name = "neck"
dose_gy = 70
fractions = 35
voxel_mm = 4
beams = {{ gantry_deg = [0, 50, 100, 155, 205, 260, 310], beamlet_mm = 8 }}
delivery = {{ technique = "{technique}", max_segments_per_beam = 5 }}
"""
LEVELS = """
targets = { ptv70 = 70, ptv63 = 63, ptv56 = 56 }
goals = [
    { structure = "ptv70", goal = "D98% >= 95%" },
    { structure = "ptv63", goal = "D98% >= 95%" },
    { structure = "ptv56", goal = "D98% >= 95%" },
    { structure = "body", goal = "max <= 115%" },
    { structure = "spinal_cord", goal = "max <= 45 Gy" },
]
"""
AT_THE_SKIN = """
structures.ptv = { of = "parotid_left", margin_mm = 7 }
goals = [
    { structure = "ptv", goal = "D99% >= 95%", mandatory = true },
    { structure = "body", goal = "max <= 125%" },
]
"""


@pytest.fixture(scope="module")
def neck():
    return synthetic_neck(pixel_mm=3)


def planned(neck, text, technique="sliding-window"):
    protocol = parse_protocol(COARSE.format(technique=technique) + text)
    return planning.plan(*neck, protocol, load_machine("generic-6mv-160"))[1]


def test_each_target_stays_near_its_own_dose_and_the_cord_well_under_its_limit(neck):
    card = (outcome := planned(neck, LEVELS)).delivered.scorecard
    assert outcome.status == "met"
    assert [card.dvhs[f"ptv{gy}"].dose_at_percent(50) for gy in (70, 63, 56)] == pytest.approx(
        [70, 63, 56], rel=0.05
    )
    assert card.goals[-1].value < 35


@pytest.mark.parametrize("technique", ["sliding-window", "step-and-shoot"])
def test_a_target_at_the_skin_is_not_overdosed_behind_it_and_the_finding_says_why(neck, technique):
    outcome = planned(neck, AT_THE_SKIN, technique)
    coverage, hottest = outcome.delivered.scorecard.goals
    assert not coverage.met
    assert hottest.met
    assert outcome.delivered.scorecard.dvhs["ptv"].dose_at_percent(70) > 0.95 * 70
    assert outcome.delivered.plan.monitor_units < 900
    assert [each.severity for each in outcome.findings if "of the skin" in each.text] == ["review"]
