"""Each technique with each model, built-in protocol and explorer that is offered for it."""

from typing import get_args

import pytest

import reopt
from reopt.case import make_case
from reopt.explore.pareto import pareto_set
from reopt.explore.variants import variant
from reopt.fluence.closest import Solver
from reopt.protocol.objective import Model
from reopt.protocol.schema import parse_protocol
from reopt.stopwatch import Stopwatch

BEAMS = {
    "step-and-shoot": "gantry_deg = [0, 120, 240]",
    "sliding-window": "gantry_deg = [0, 120, 240]",
    "arc": "arcs = [{ start_deg = 340, stop_deg = 20 }]",
}
AROUND = BEAMS | {"arc": "arcs = [{ start_deg = 280, stop_deg = 80 }]"}
LOOSE = """
goals = [
    { structure = "ptv", goal = "min >= 85%" },
    { structure = "body", goal = "max <= 150%" },
    { structure = "rectum", goal = "D30% <= 75 Gy" },
]
"""


def coarse(technique, based_on="prostate-78", goals=LOOSE, beams=BEAMS):
    sizes = f"voxel_mm = 9\nbeams = {{ {beams[technique]}, beamlet_mm = 15 }}"
    sizes += '\ndelivery = { technique = "sliding-window", max_mu_per_gy = 900 }' * (
        technique == "sliding-window"
    )
    return parse_protocol(f'based_on = "{based_on}"\nobjective.seconds = 1\n{sizes}\n{goals}')


@pytest.fixture(scope="module")
def anatomy(files):
    return reopt.read(files)


@pytest.mark.parametrize("technique", BEAMS)
@pytest.mark.parametrize("model", get_args(Model))
def test_each_model_gives_a_checked_plan_that_treats_the_target(anatomy, technique, model):
    plan = reopt.plan(anatomy, variant(coarse(technique), model)).reference
    assert {beam.technique for beam in plan.delivered.plan.beams} == {technique.replace("g-w", "g w")}
    assert plan.dvhs["ptv"].mean_gy == pytest.approx(78, rel=0.25)


@pytest.mark.parametrize("technique", BEAMS)
@pytest.mark.parametrize("name", ["prostate-mean", "prostate-sbrt", "tg119-prostate"])
def test_each_protocol_is_planned_and_adapted(anatomy, pelvis, technique, name):
    case = reopt.plan(anatomy, coarse(technique, name, "", AROUND))
    day = reopt.adapt(case, contours=case.anatomy.structures | {"ctv": pelvis[1]["ctv"].moved([4.0, 0, 0])})
    assert day.adapted.dvhs["ctv"].dose_at_percent(95) > 0.9 * case.protocol.dose_gy


@pytest.mark.parametrize("technique", BEAMS)
@pytest.mark.parametrize("model", ["l1", "worst-deviation"])
def test_a_trade_off_becomes_a_reference_plan(anatomy, technique, model):
    case = reopt.plan(anatomy, variant(coarse(technique), model))
    found = pareto_set(case, Solver())
    protocol, fluence = found.weighed(case.protocol, found.first), found.first @ found.fluences
    chosen = make_case(case.anatomy, protocol, case.machine, Solver(), Stopwatch(), fluence=fluence)
    assert chosen.reference.goals[0].met
