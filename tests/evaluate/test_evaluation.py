import numpy as np
import pytest

from benchmarks.histograms import eclipse_errors, nelms_errors
from reopt.anatomy.grid import Grid
from reopt.anatomy.region import Region
from reopt.anatomy.tissue import sample
from reopt.evaluate.accumulate import Accumulation
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.gamma import gamma
from reopt.evaluate.overlap import agreement
from reopt.evaluate.scorecard import indices, score
from reopt.protocol.schema import parse_protocol
from tests.shapes import sphere

GRID = Grid((-30, -30, -30), (3, 3, 3), (21, 21, 21))


def ramp(axis):
    return 50 + GRID.centres_mm()[:, axis]


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("radius", [4.5, 20])
def test_a_ball_in_a_gradient_has_the_histogram_of_its_caps(axis, radius):
    dvh = Dvh.of(sample(Region(sphere(radius, 0.25)), GRID), ramp(axis))
    height = radius / 2  # a cap of this height holds 5/32 of the ball
    assert dvh.volume_at(50 + radius - height) == pytest.approx(
        5 / 32 * 4 / 3 * np.pi * radius**3 / 1000, rel=0.01
    )
    assert dvh.dose_at_percent(100 * 5 / 32) == pytest.approx(50 + height, abs=0.05)
    assert dvh.mean_gy == pytest.approx(50, abs=0.02)


def test_the_weights_of_the_lp_give_the_scored_mean():
    tissue, dose = sample(Region(sphere(20), (sphere(15),)), GRID), np.random.default_rng(0).random(GRID.size)
    voxels, weights = tissue.shares
    assert weights @ dose[voxels] == pytest.approx(Dvh.of(tissue, dose).mean_gy, rel=1e-6)


def test_the_part_off_the_grid_is_counted():
    tissue = sample(Region(sphere(10).moved(np.array([32.25, 0, 0]))), GRID)
    assert tissue.off_grid_cc == pytest.approx(tissue.cc, rel=0.02)


def test_each_kind_of_goal_is_scored_in_its_own_unit():
    goals = ["min >= 50%", "max <= 60 Gy", "mean >= 90%", "D50% >= 49 Gy", "V60Gy < 10%", "V120% <= 6 cc"]
    listed = ", ".join(f'{{ structure = "ptv", goal = "{goal}" }}' for goal in goals)
    protocol = parse_protocol(
        f'name = "x"\ndose_gy = 50\nfractions = 1\ngoals = [{listed}]\n[beams]\ngantry_deg = [0]'
    )
    tissues = {"ptv": sample(Region(sphere(20, 0.25)), GRID), "body": sample(Region(sphere(30, 0.25)), GRID)}
    card = score(ramp(0), tissues, protocol)
    assert [each.value for each in card.goals] == pytest.approx([64, 68, 100, 50, 15.625, 5.236], rel=0.01)
    assert [each.met for each in card.goals] == [True, False, True, True, False, True]

    def above(radius):  # the cap beyond 95% of 50 Gy
        return np.pi * (radius + 2.5) ** 2 * (2 * radius - 2.5) / 3

    paddick = above(20) ** 2 / (4 / 3 * np.pi * 20**3 * above(30))
    assert indices(ramp(0), card, tissues["body"], protocol).conformity == pytest.approx(paddick, rel=0.01)


def test_gamma_of_a_shifted_ramp_is_its_distance_from_the_line():
    points = np.random.default_rng(0).uniform(-5, 5, (20, 3))
    found = gamma(points, points[:, 0], lambda p: p[:, 0] + 3, dose_gy=3, distance_mm=2)
    assert found == pytest.approx(3 / np.hypot(3, 2), abs=0.01)


def test_eqd2_follows_the_linear_quadratic_model():
    total = Accumulation({"ctv": np.ones(2)}, {"ctv": 1.5}, {"ctv": np.full(2, 7.25)})
    for _ in range(5):
        total.add({"ctv": np.array([7.25, np.nan])})  # one point is outside the image
    assert total.dvhs()["ctv"].mean_gy == pytest.approx(36.25)
    assert total.dvhs(eqd2=True)["ctv"].mean_gy == pytest.approx(90.625)


def test_concentric_balls_agree_as_their_radii_say():
    assert agreement(sphere(20), sphere(17)) == pytest.approx((2 * 17**3 / (20**3 + 17**3), 3), rel=0.15)


def test_histograms_match_the_exact_answers_of_nelms(data):
    errors = np.abs(nelms_errors(data / "nelms-dvh"))
    assert len(errors) > 200
    assert np.mean(errors <= 0.03) >= 0.97


def test_histograms_match_eclipse(data):
    errors = eclipse_errors(data / "eclipse-dvh")
    assert len(errors) == 15
    assert max(map(abs, errors.values())) <= 0.01
