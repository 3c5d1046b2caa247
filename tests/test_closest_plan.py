"""Where an organ's limit makes coverage impossible, the plan gives up as little volume as it can."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reopt import planning
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol

OVERLAP = """
name = "overlap"
dose_gy = 50
fractions = 5
voxel_mm = 5
structures.ptv = {{ of = "ctv", margin_mm = 14 }}
beams = {{ gantry_deg = [0, 60, 110, 250, 300], beamlet_mm = 8 }}
delivery = {{ technique = "{technique}", max_segments_per_beam = 5 }}
goals = [
    {{ structure = "rectum", goal = "V25Gy <= 0.5 cc", mandatory = true }},
    {{ structure = "body", goal = "max <= 130%", priority = 1 }},
    {{ structure = "ptv", goal = "V95% >= {asked}%", priority = 3 }},
]
"""
TOLERANCE = 2.0  # % of the volume


@pytest.fixture(scope="module")
def covered(pelvis):
    @cache
    def of(asked, technique="sliding-window"):
        protocol = parse_protocol(OVERLAP.format(asked=asked, technique=technique))
        limit, _, coverage = planning.plan(*pelvis, protocol, load_machine())[1].delivered.scorecard.goals
        assert limit.value <= 0.4
        return coverage.value

    return of


@settings(max_examples=8)
@given(st.lists(st.sampled_from([60, 75, 90, 95, 99]), min_size=2, max_size=2, unique=True).map(np.sort))
def test_asking_for_more_coverage_never_gives_less(covered, asked):
    less, more = asked.tolist()
    assert covered(more) >= min(covered(less), 100 if covered(less) < less else less) - TOLERANCE


@pytest.mark.parametrize("technique", ["sliding-window", "step-and-shoot"])
def test_most_of_the_target_keeps_its_dose_beside_a_limit_of_half_of_it(covered, technique):
    assert 65 < covered(99, technique) < 99
