import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from reopt.anatomy.grid import Grid
from reopt.errors import InputError
from reopt.evaluate.uncertainty import Error
from reopt.protocol.schema import load_protocol, parse_protocol
from reopt_service.replay.courses import Resampling, parse_coverage, resample
from reopt_service.replay.days import uniform_margin_mm, with_margin
from reopt_service.replay.errors import DEFAULTS, error_of, parse_errors
from reopt_service.replay.margins import needed_margin
from reopt_service.replay.points import TARGET_POINTS, Points, Treated
from reopt_service.store.records import Dose

BALL = """
name = "ball"
dose_gy = 60
fractions = 30
beams = { gantry_deg = [0] }
structures = { ptv = { of = "ctv", margin_mm = 5 } }
goals = [{ structure = "ptv", goal = "D99% >= 95%" }]
"""
RADIUS_MM = 25


@pytest.mark.parametrize(
    ("systematic", "random", "penumbra", "fractions"), [(2, 3, 3.2, 30), (3, 1, 3.2, 30), (1, 4, 5, 100)]
)
def test_the_margin_of_an_ideal_sphere_is_van_herks(systematic, random, penumbra, fractions):
    """Its 95% isodose lies on the PTV, and the dose falls as an error function.

    The formula takes random errors to average out, and large ones need many fractions for that.
    """
    formula_mm = 2.5 * systematic + 1.64 * (np.hypot(random, penumbra) - penumbra)
    rng, grid = np.random.default_rng(0), Grid.covering(np.full(3, -60.0), np.full(3, 60.0), 1.5)
    mm = rng.uniform(-RADIUS_MM, RADIUS_MM, (2 * TARGET_POINTS, 3))
    mm = mm[np.linalg.norm(mm, axis=1) < RADIUS_MM]
    ones, spans = np.ones(len(mm)), {"ctv": slice(None), "ptv": slice(9), "body": slice(9)}
    points, radii_mm = Points(mm, ones, ones, ones > 0, spans), np.linalg.norm(grid.centres_mm(), axis=1)
    how = Resampling({"delivery": Error((systematic,) * 3, (random,) * 3)}, courses=100)

    protocol = parse_protocol(BALL).model_copy(update={"fractions": fractions})

    def courses(margin_mm):
        share = ndtr(ndtri(0.95) + (RADIUS_MM + margin_mm - radii_mm) / penumbra)
        dose = Dose(grid, 60 / 65000, np.rint(65000 * share).astype(np.uint16))
        days = {0: [Treated.of(points, mm, {"adapted": dose})]}
        return resample(protocol, {"ctv": None}, points, days, "adapted", how)

    found = needed_margin({margin: courses(margin) for margin in (4, 6, 8, 10)}, "adapted", how)
    assert found["margin_mm"] == pytest.approx(formula_mm, abs=1)
    assert found["interval_mm"][0] < found["margin_mm"] < found["interval_mm"][1]


def test_only_the_adapted_plan_waits_for_its_adapting():
    errors = parse_errors(["delivery=0", "contouring=0", "Isocenter=3,0,0/0", "adapting=4/1,2,3"])
    assert error_of("scheduled", errors) == Error((3, 0, 0))
    assert error_of("adapted", errors) == Error((5, 4, 4), (1, 2, 3))
    assert parse_errors([]) == DEFAULTS


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["breathing=1/1"], "one of adapting, delivery"),
        (["delivery=2"], "systematic and the random"),
        (["delivery=1,2/1"], "along x, y and z"),
        (["delivery=-1/1"], "from 0 to 10"),
        (["delivery=nan/1"], "from 0 to 10"),
        (["delivery=0", "delivery=1/1"], "twice"),
    ],
)
def test_an_error_that_cannot_be_read_is_refused(texts, cause):
    with pytest.raises(InputError, match=cause):
        parse_errors(texts)


@pytest.mark.parametrize("text", ["covered", "max <= 105%", "D99% >= 74 Gy"])
def test_coverage_is_a_share_of_each_targets_own_dose(text):
    with pytest.raises(InputError, match="--coverage"):
        parse_coverage(text)


def test_a_margin_is_set_where_the_target_is_grown():
    cropped = BALL.replace(
        'ptv = { of = "ctv", margin_mm = 5 }',
        'ctv = { of = "gtv", margin_mm = 8 }, grown = { of = "ctv", margin_mm = 5 }, '
        'ptv = { of = "grown", within = ["body"], gap_mm = 3 }',
    )
    protocol = with_margin(parse_protocol(cropped), "2")
    assert [protocol.structures[name].margin_mm.default for name in ("ctv", "grown")] == [8, 2]
    assert uniform_margin_mm(protocol) == 2
    assert uniform_margin_mm(with_margin(load_protocol(), "10/7")) is None
    with pytest.raises(InputError, match="takes millimetres"):
        with_margin(protocol, "-2")
