from itertools import combinations

import clarabel
import numpy as np
import pytest
from scipy import optimize, sparse, special

from reopt import planning
from reopt.errors import InputError
from reopt.fluence.models.deviations import relax, worst_deviation
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from tests.models.plain import Plain


def near(value, share=0.005):
    """The programmes aim 0.025% of the prescription inside each goal, and the plain ones do not."""
    return pytest.approx(value, rel=share)


def deviation(plain):
    return [(plain.ptv, 100, [1]), (-plain.ptv, -100, [1])]


def test_l1_is_the_least_total_variation():
    plain = Plain("l1")
    assert plain.ours().objective == near(plain.lp(plain.goals, variation=1).fun)


def test_l2_agrees_with_clarabel():
    plain = Plain("l2", objective="norm_weight = 3")
    d, size, count = plain.differences, plain.size, len(plain.differences)
    rows = [np.c_[d, -np.eye(count)], np.c_[-d, -np.eye(count)], -np.eye(size, size + count)]
    rows += [np.c_[a, np.zeros((len(a), count))] for a, _, _ in plain.goals]
    bounds = np.concatenate([np.zeros(2 * count + size), *(np.full(len(a), b) for a, b, _ in plain.goals)])
    squares = sparse.triu(np.pad(2 * 3 * d.T @ d, (0, count)), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cost, cones = np.r_[np.zeros(size), np.full(count, 0.5)], [clarabel.NonnegativeConeT(len(bounds))]
    found = clarabel.DefaultSolver(squares, cost, sparse.csc_matrix(np.vstack(rows)), bounds, cones, settings)
    assert plain.ours().objective == near(found.solve().obj_val)


def test_l_half_descends_from_l1_as_plain_reweighting_does():
    plain = Plain("l-half")

    def value(fluence):
        steps = np.abs(plain.differences @ fluence)
        return steps.sum() / 2 + 2 * np.sqrt(steps + 0.02).sum()

    fluence = first = plain.lp(plain.goals, variation=1).x[: plain.size]
    for _ in range(4):
        slopes = 1 + 2 / np.sqrt(np.abs(plain.differences @ fluence) + 0.02)
        fluence = plain.lp(plain.goals, variation=slopes).x[: plain.size]
    assert value(fluence) < 0.99 * value(first)
    assert value(plain.ours().fluence) == near(value(fluence))


def test_integral_dose_weighs_each_region():
    plain = Plain("integral-dose", objective="weights = { organ = 20 }")
    cost = (plain.body.sum(axis=0) + 19 * plain.organ.sum(axis=0)) / len(plain.ptv)
    assert plain.ours().objective == near(plain.lp(plain.goals, cost=cost).fun)


def test_the_peak_is_held_to_its_multiple_of_the_mean():
    plain = Plain("integral-dose", objective="peak_to_mean = 3")
    cost, peak = plain.body.sum(axis=0) / len(plain.ptv), np.eye(plain.size) - 3 / plain.size
    bound, free = (plain.lp(rows, cost=cost).fun for rows in ([*plain.goals, (peak, 0, [])], plain.goals))
    ours = plain.ours()
    assert bound > 1.005 * free
    assert ours.objective == near(bound, 0.002)
    assert ours.fluence.max() / ours.fluence.mean() == near(3)


def test_minimax_is_the_least_worst_deviation():
    plain = Plain("minimax")
    assert plain.ours().objective == near(plain.lp([*plain.goals, *deviation(plain)], [1]).fun)


def test_min_max_organ_is_the_least_highest_dose():
    plain = Plain("min-max-organ")
    assert plain.ours().objective == near(plain.lp([*plain.goals, (plain.organ, 0, [1])], [1]).fun)


def test_elastic_rewards_an_organ_below_its_bound():
    plain = Plain("elastic", "max <= 70%")
    rows = [(-plain.ptv, -90, [1, 0, 0]), (plain.body, 115, [0, 1, 0]), (plain.organ, 70, [0, 0, 1])]
    found = plain.lp(rows, [10, 3, 1], bounds=[(0, None), (0, None), (-70, None)])
    assert found.x[-1] < 0
    assert plain.ours().objective == near(found.fun + 70)


def deviations_of(plain, extra):
    """Hamacher and Küfer's rows for the target and the body, with the prices of all three slacks."""
    places = plain.task.goals.grid.centres_mm(plain.task.patient.target_voxels)
    reference = plain.ptv[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    rows = [(-plain.ptv, -90, np.eye(3 + extra)[0]), (plain.body, 115, np.eye(3 + extra)[1])]
    rows += [(plain.ptv - 1.07 * reference, 0, []), (0.93 * reference - plain.ptv, 0, [])]
    return rows, [10 / 0.9, 3 / 1.15, 1 / 0.2, *[0] * extra]


def test_worst_deviation_keeps_the_target_even():
    plain = Plain("worst-deviation", "max <= 20%")
    rows, prices = deviations_of(plain, 0)
    assert plain.ours().objective == near(plain.lp([*rows, (plain.organ, 20, [0, 0, 1])], prices).fun)


def test_the_cuts_reach_the_relaxation_with_a_share_for_each_voxel_and_rounding_keeps_the_volume():
    plain = Plain("worst-deviation", "D25% <= 20%", voxel_mm=6)
    count = len(plain.organ)
    rows, prices = deviations_of(plain, count)
    rows += [(plain.organ, 20, np.c_[np.tile([0, 0, 1], (count, 1)), 90 * np.eye(count)])]
    rows += [(np.zeros((1, plain.size)), count // 4, np.r_[0, 0, 0, -np.ones(count)])]
    found = plain.lp(rows, prices, bounds=[(0, None)] * 3 + [(0, 1)] * count)
    assert relax(plain.task).objective == near(found.fun, 0.01)
    rounded = worst_deviation(plain.task)
    assert rounded.objective >= found.fun
    assert np.sort(plain.organ @ rounded.fluence)[-1 - count // 4] <= 20.02 + rounded.shortfalls.max()


def test_the_integer_model_finds_the_best_voxels_to_exempt():
    plain = Plain("dose-volume-mip", "D25% <= 50%", voxel_mm=7)
    count = len(plain.organ)
    each = [
        plain.lp(
            [*plain.target_goals, *deviation(plain), (np.delete(plain.organ, exempt, 0), 50, [])], [1]
        ).fun
        for exempt in combinations(range(count), count // 4)
    ]
    ours = plain.ours()
    assert len(each) >= 15
    assert ours.objective == near(min(value for value in each if value))
    assert ours.lower_bound == near(ours.objective)


def test_the_integer_model_refuses_a_whole_patient(pelvis):
    protocol = load_protocol().changed({"objective": {"model": "dose-volume-mip"}}, "The test")
    with pytest.raises(InputError, match="single slice"):
        planning.plan(*pelvis, protocol, load_machine())


def test_least_squares_is_that_of_the_irradiated_regions():
    plain = Plain("least-squares")
    regions = (plain.ptv, 100, 100), (plain.organ, 0, 1), (plain.normal[plain.normal.sum(axis=1) > 5], 0, 1)
    rows = np.vstack([np.c_[a, np.full(len(a), dose)] * np.sqrt(w / len(a)) for a, dose, w in regions])
    assert plain.ours().objective == near(optimize.nnls(rows[:, :-1], rows[:, -1])[1] ** 2)


def test_the_ramp_ends_at_a_local_minimum_that_keeps_the_volume():
    plain = Plain("dose-volume-ramp", "D25% <= 40%", voxel_mm=6)
    ours, allowed = plain.ours(), len(plain.organ) // 4

    def room(fluence):
        return allowed - (1 + special.erf(plain.organ @ fluence - 40)).sum() / 2

    nearby = optimize.minimize(
        lambda fluence: np.mean((plain.ptv @ fluence - 100) ** 2),
        ours.fluence,
        method="SLSQP",
        bounds=optimize.Bounds(0, 50),
        constraints=[{"type": "ineq", "fun": room}, optimize.LinearConstraint(plain.body, ub=115)],
    )
    assert room(ours.fluence) > -0.05
    assert ours.objective == near(nearby.fun, 0.02)


def test_hard_bounds_hold_while_the_goals_are_missed_least():
    plain = Plain("hard-bounds", "max <= 10%", ceiling=105)

    def excess(fluence):
        over = np.r_[plain.body @ fluence - 105, plain.organ @ fluence - 10].clip(0)
        return over @ over / 1000

    ours = plain.ours()
    assert (plain.ptv @ ours.fluence).min() >= 90 - 0.02
    assert ours.objective == near(1000 * plain.smooth(excess, plain.goals[:1]), 0.01)
