"""The LP of the whole objective, and the method of multipliers beside HiGHS."""

import numpy as np
import pytest
from scipy import optimize, sparse

from reopt.delivery.techniques import set_up
from reopt.fluence.closest import Solver
from reopt.fluence.focus import focused
from reopt.fluence.l1.highs import solve_highs
from reopt.fluence.l1.multipliers import rounded_hinges
from reopt.fluence.l1.optimizer import Accuracy, FluenceOptimizer
from reopt.machine.machine import load_machine
from reopt.optimization import fluence_task
from reopt.protocol.schema import parse_protocol

SMALL = """
based_on = "prostate-78-window"
voxel_mm = 10
beams = { gantry_deg = [0, 120, 240], beamlet_mm = 20 }
goals = [
    { structure = "ptv", goal = "min >= 88%", priority = 1 },
    { structure = "body", goal = "max <= 125%" },
    { structure = "rectum", goal = "mean <= LIMIT%" },
]
"""
ONE_GOAL = """
name = "x"
dose_gy = 54
fractions = 3
voxel_mm = 5
beams = { gantry_deg = [20, 80, 140, 200, 300] }
structures = { ptv = { of = "ctv", margin_mm = 5 } }
goals = [{ structure = "ptv", goal = "GOAL" }]
"""


@pytest.fixture(scope="module", params=[60, 2], ids=["possible", "impossible"])
def solved(request, pelvis):
    protocol = parse_protocol(SMALL.replace("LIMIT", str(request.param)))
    focus = focused(*set_up(*pelvis, protocol, load_machine()), protocol)
    task, _ = fluence_task(protocol, focus, None, Solver())
    optimizer = FluenceOptimizer(task.formulation, None, task.solver, task.least_fluence, Accuracy(1e-3))
    return optimizer.solve(), optimizer, request.param == 60, task


def written_out(programme):
    """The optimum, with a slack for every row."""
    dense = programme.on_dose @ programme.matrix.rows(np.arange(programme.on_dose.shape[1]))
    rows = sparse.vstack([programme.on_fluence, sparse.csr_array(dense)])
    bounds = [*((low, programme.high) for low in programme.low), *[(0, None)] * rows.shape[0]]
    slacks = -sparse.eye_array(rows.shape[0])
    cost = np.r_[programme.cost, programme.prices]
    return optimize.linprog(cost, sparse.hstack([rows, slacks]), programme.bounds, bounds=bounds).fun


def test_the_optimum_lies_between_the_objective_and_its_bound_and_highs_confirms_it(solved):
    found, optimizer, _, _ = solved
    optimum, solution = written_out(optimizer.programme), found.solution
    assert solution.lower_bound <= optimum * (1 + 1e-5)
    assert optimum * (1 - 1e-5) <= solution.objective <= 1.01 * optimum
    fluence, bound = solve_highs(optimizer.programme, solution.fluence, lambda: None)
    assert (optimizer.programme.objective(fluence), bound) == pytest.approx((optimum, optimum), rel=1e-3)


def test_an_impossible_goal_gives_way_to_those_before_it(solved):
    found, _, is_possible, task = solved
    assert [score.met for score in task.scorecard(found).goals][::2] == [True, is_possible]
    assert not (is_possible and found.solution.impossible)


def test_a_rounded_hinge_is_the_maximum_that_defines_it():
    excess, prices, penalties, multipliers = np.random.default_rng(0).random((4, 50), np.float32)
    excess, y = 6 * excess - 3, np.linspace(0, 1, 2001)[:, None] * prices
    terms = y * excess - (y - multipliers) ** 2 / (2 * penalties)
    value, slopes = rounded_hinges(excess, prices, penalties, multipliers)
    assert value == pytest.approx(terms.max(axis=0).sum(), abs=1e-3)
    assert slopes == pytest.approx(y[terms.argmax(axis=0), np.arange(50)], abs=1e-3)


@pytest.mark.parametrize("goal", ["D95% >= 100%", "min >= 95%", "gEUD(-10) >= 98%"])
def test_one_goal_alone_holds_the_dose_up_from_a_start_that_is_too_hot(pelvis, goal):
    protocol = parse_protocol(ONE_GOAL.replace("GOAL", goal))
    task, _ = fluence_task(
        protocol, focused(*set_up(*pelvis, protocol, load_machine()), protocol), None, Solver()
    )
    seen = []
    solver = Solver(checkpoint=lambda: seen.append(optimizer.lbfgs.x.mean()))
    optimizer = FluenceOptimizer(task.formulation, None, solver)
    optimizer.lbfgs.x *= 1.3
    found = optimizer.solve()
    (score,) = task.scorecard(found).goals
    assert 0 <= score.value - score.goal.criterion.limit.value < 2
    assert min(seen) > 0.6 * seen[-1]
    assert not found.findings
