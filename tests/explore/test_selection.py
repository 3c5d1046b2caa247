from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from reopt import planning
from reopt.errors import InputError
from reopt.explore import selection
from reopt.explore.survey import Survey
from reopt.fluence.closest import Solver
from reopt.fluence.models.linear import min_max_organ
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from tests.models.plain import cylinder

PROTOCOL = """
based_on = "cylinder"
voxel_mm = 5
beams = { gantry_deg = [0, 120, 240], beamlet_mm = 10 }
goals = [{ structure = "ptv", goal = "min >= 90%" }, { structure = "body", goal = "max <= 120%" }]
objective = { sparing = { organ = 1 } }
"""


@pytest.fixture(scope="module")
def case():
    return planning.plan(*cylinder("square"), parse_protocol(PROTOCOL), load_machine())[0].whole


def survey_of(case, step_deg, solver="interior", isocenter_mm=None):
    return Survey.of(case, cylinder("square")[0], step_deg, [0], Solver(solver), isocenter_mm)


def test_informed_selection_is_near_the_best_of_all_subsets(case):
    survey = survey_of(case, 40)

    def objective(chosen):
        task = survey.task(survey.matrix.of_beams(chosen), 3)
        return task.solve(replace(task.goals, cost=task.formulation.base.cost), variation=1).objective

    every = [objective(chosen) for chosen in combinations(range(9), 3)]
    chosen = [survey.beams.index(beam) for beam in selection.informed(survey, 3).beams]
    assert len(chosen) == 3
    assert objective(chosen) <= np.quantile(every, 0.1)


@pytest.mark.parametrize("solver", ["interior", "highs"])
def test_minimum_support_drops_beams_at_a_small_cost_to_the_organ(case, solver):
    survey = survey_of(case, 15, solver)
    found = selection.minimum_support(survey, 3, 5)
    task = survey.task(survey.matrix.of_beams([survey.beams.index(beam) for beam in found.beams]), 3)
    highest = task.solve(min_max_organ(task)).dose[task.organ_voxels].max()
    assert found.steps[0]["beams"] > 3 >= len(found.beams)
    assert found.steps[0]["organ_max_percent"] - 0.1 <= highest <= found.steps[0]["organ_max_percent"] + 5


def test_stage_one_keeps_the_strong_beams_of_the_best_isocentre(case):
    protocol = case.protocol.changed(
        {"goals": [{"structure": "ptv", "goal": "min >= 95%"}, {"structure": "organ", "goal": "max <= 5%"}]},
        "",
    )
    case = replace(case, protocol=protocol)
    found = selection.strong_beams(survey_of(case, 15, isocenter_mm=(x, 0, 0)) for x in (-20, 0, 20))
    best = min(found.steps, key=lambda step: step["objective"])
    assert {beam.isocenter_mm for beam in found.beams} == {(best["x_mm"], 0, 0)}
    assert 0 < len(found.beams) < 24
    # The organ lies to the patient's left: beams from there, or towards it, have to pass through it.
    assert np.mean([abs(np.sin(np.radians(beam.gantry_deg))) for beam in found.beams]) < 2 / np.pi


def test_candidates_that_collide_or_leave_the_scan_are_left_out(planned, pelvis):
    survey = Survey.of(planned[0].whole, pelvis[0], 30, [0, 10, 90], Solver())
    assert {beam.couch_deg for beam in survey.beams} >= {0, 10}
    assert not any(beam.couch_deg == 90 and beam.gantry_deg in (90, 270) for beam in survey.beams)
    with pytest.raises(InputError, match="usable"):
        selection.informed(survey, 36)
