"""Derived structures and the goals of stereotactic work, against geometry and formulas."""

from itertools import permutations

import numpy as np
import pytest

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import trace
from reopt.checks.contours import Expected
from reopt.datafile import to_toml
from reopt.errors import InputError
from reopt.evaluate.scorecard import score
from reopt.protocol.effect import UniformDose
from reopt.protocol.goals import parse_criterion
from reopt.protocol.patient import derive
from reopt.protocol.remarks import remarks
from reopt.protocol.schema import FOLDER, load_protocol, parse_protocol

GRID = Grid.covering(np.full(3, -60.0), np.full(3, 60.0), 2.0)


def ball(radius, x=0.0, z=0.0, slice_mm=1.0):
    across, planes = np.arange(-60, 60.5, 1.0), np.arange(-60 + slice_mm / 2, 60, slice_mm)
    zz, yy, xx = np.ix_(planes, across, across)
    return trace(np.sqrt((xx - x) ** 2 + yy**2 + (zz - z) ** 2) - radius, across, across, planes)


def ball_cc(radius):
    return 4 / 3 * np.pi * radius**3 / 1000


def lens_cc(r, s, apart):
    depth = r + s - apart
    return np.pi * depth**2 * (apart**2 + 2 * apart * (r + s) - 3 * (r - s) ** 2) / (12 * apart) / 1000


@pytest.fixture(scope="module")
def drawn():
    return {
        "body": ball(50),
        "ptv": ball(20),
        "organ": ball(20, x=25),
        "node": ball(10, z=38, slice_mm=1.5),
        "skin_node": ball(15, x=-40),
    }


def protocol_with(structures="", *goals, top=""):
    lines = ['{ structure = "ptv", goal = "D95% >= 50%" }', *(f"{{ {goal} }}" for goal in goals)]
    return parse_protocol(
        f'name = "x"\ndose_gy = 60\nfractions = 5\nbeams.gantry_deg = [0]\n{top}\n'
        f"goals = [{', '.join(lines)}]\n[structures]\n{structures}"
    )


def patient_of(drawn, protocol):
    return derive(drawn, protocol, GRID, drawn["body"].mask(GRID))


@pytest.mark.parametrize(
    ("recipes", "cc"),
    [
        ('x = { of = ["ptv", "organ"] }', 2 * ball_cc(20) - lens_cc(20, 20, 25)),
        ('x = { of = ["ptv", "node"] }', ball_cc(20) + ball_cc(10)),
        ('x = { of = ["ptv", "organ"], margin_mm = 4 }', 2 * ball_cc(24) - lens_cc(24, 24, 25)),
        ('x = { of = "ptv", within = ["organ"] }', lens_cc(20, 20, 25)),
        ('x = { of = "skin_node", within = ["body"], gap_mm = 3 }', lens_cc(15, 47, 40)),
        ('x = { of = "ptv", margin_mm = -4 }', ball_cc(16)),
        ('x = { of = "wall", margin_mm = 3 }\nwall = { of = "ptv", wall_mm = 4 }', ball_cc(23) - ball_cc(13)),
        ('x = { of = "ptv", minus = ["wall"] }\nwall = { of = "ptv", wall_mm = 4 }', ball_cc(16)),
    ],
)
def test_a_derived_structure_has_the_volume_of_its_geometry(drawn, recipes, cc):
    protocol = protocol_with(recipes)
    assert patient_of(drawn, protocol).tissues["x"].cc == pytest.approx(cc, rel=0.025)
    assert parse_protocol(to_toml(protocol)) == protocol


def test_a_target_that_is_a_difference_has_outlines_to_export(drawn):
    goal, top = 'structure = "x", goal = "D95% >= 95%"', "targets = { ptv = 60, x = 50 }"
    patient = patient_of(drawn, protocol_with('x = { of = "organ", minus = ["ptv"] }', goal, top=top))
    assert patient.structures["x"].volume_cc == pytest.approx(ball_cc(20) - lens_cc(20, 20, 25), rel=0.01)


def test_what_is_absent_leaves_a_union_and_takes_an_intersection_with_it():
    recipes = (
        'grown = { of = "both" }\nboth = { of = ["ptv", "node"] }\ncut = { of = "ptv", within = ["node"] }'
    )
    left = protocol_with(recipes, top='optional = ["node"]').without(["node"])
    assert {name: recipe.of for name, recipe in left.structures.items()} == {"grown": "both", "both": "ptv"}


@pytest.mark.parametrize(
    ("recipes", "goal", "cause"),
    [
        ('a = { of = "b" }\nb = { of = "ptv", minus = ["a"] }', "", "'a' needs 'b'|'b' needs 'a'"),
        ("a = { of = [] }", "", "list of names"),
        ('a = { of = "ptv", wall_mm = -2 }', "", "cannot be negative"),
        ('a = { of = "ptv", gap_mm = 2 }', "", "`minus` or `within`"),
        ("", 'goal = "CI >= 0.8"', "wrong way"),
        ("", 'goal = "CV15Gy <= 700 cc"', "wrong way"),
        ("", 'goal = "gEUD(-10) <= 60 Gy"', "wrong way"),
        ("", 'goal = "gEUD(0) >= 50 Gy"', "exponent"),
        ("", 'goal = "CI <= 1.2", acceptable = "1.1"', "looser"),
        ("", 'goal = "max <= 110%", percent_of = "ctv"', "not among the targets"),
        ("", 'goal = "max <= 110%", mandatory = true, optimize = false', "both"),
    ],
)
def test_what_cannot_be_meant_is_refused(recipes, goal, cause):
    with pytest.raises(InputError, match=cause):
        protocol_with(recipes, *[f'structure = "ptv", {goal}'] * bool(goal))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("r50 ≤ 4,5", "R50% <= 4.5"),
        ("ci<1.2", "CI < 1.2"),
        ("EUD(a=-10) >= 95 %", "gEUD(-10) >= 95%"),
        ("CV1500cGy[cc] > 700", "CV15Gy > 700 cc"),
        ("D2cc < 75 Gy (EQD2)", "D2cc < 75 Gy EQD2"),
        ("V60 Gy EQD2 < 5%", "V60Gy EQD2 < 5%"),
    ],
)
def test_a_goal_is_read_as_it_is_printed(written, meant):
    assert str(parse_criterion(written)) == str(parse_criterion(meant)) == meant


def cone(grid):
    """90 Gy at the centre, and 1.5 Gy less for each mm."""
    return (90 - 1.5 * np.linalg.norm(grid.centres_mm(), axis=1)).clip(0).astype(np.float32)


def over_the_ptv(function):
    radii = np.linspace(0, 20, 2001)
    return np.average(function(90 - 1.5 * radii), weights=radii**2)


def eqd2(gy):
    return gy * (gy / 5 + 3) / (2 + 3)


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        ("CI <= 1.2", 1),
        ("R50% <= 4.5", 8),
        ("CV75Gy >= 20 cc", ball_cc(20) - ball_cc(10)),
        ("gEUD(8) <= 70 Gy", over_the_ptv(lambda gy: gy**8) ** (1 / 8)),
        ("gEUD(-10) >= 60 Gy", over_the_ptv(lambda gy: gy**-10) ** -0.1),
        ("D12.5% <= 280 Gy EQD2", eqd2(75)),
        ("V270Gy EQD2 <= 15%", 12.5),
        ("mean <= 230 Gy EQD2", over_the_ptv(eqd2)),
    ],
)
def test_a_goal_has_the_value_of_its_formula(drawn, goal, value):
    protocol = protocol_with("", f'structure = "ptv", goal = "{goal}"')
    found = score(cone(GRID), patient_of(drawn, protocol).tissues, protocol).goals[1]
    assert found.value == pytest.approx(
        value, rel=0.04 if goal[0] == "V" else 0.02 if goal[0] in "CR" else 0.004
    )
    assert found.met == (goal != "R50% <= 4.5")


@pytest.mark.parametrize(
    "uniform", [UniformDose(8), UniformDose(-10), UniformDose(1, 15), UniformDose(4, 15)]
)
def test_the_gradient_of_a_uniform_dose_is_its_finite_difference(uniform):
    doses, volumes, step = np.random.default_rng(0).uniform(20, 70, (3, 50))
    change = uniform.of(doses + 1e-7 * step, volumes) - uniform.of(doses, volumes)
    assert uniform.with_gradient(doses, volumes)[1] @ step == pytest.approx(change / 1e-7, rel=1e-4)


def test_neither_a_reported_goal_nor_an_empty_overlap_is_missed(drawn):
    protocol = protocol_with(
        'overlap = { of = "ptv", within = ["node"] }',
        'structure = "overlap", goal = "min >= 90%"',
        'structure = "organ", goal = "mean <= 1 Gy", optimize = false',
    )
    card = score(cone(GRID), patient_of(drawn, protocol).tissues, protocol)
    assert ([each.met for each in card.goals], card.missed) == ([True, True, False], [])
    assert protocol.sparing == {}


def test_a_percentage_does_not_depend_on_the_order_of_lines():
    recipes = (
        'low = { of = ["ctv", "vesicles"], margin_mm = 10 }',
        'ptv = { of = "ctv", margin_mm = 5 }',
        'cropped = { of = "low", within = ["body"], gap_mm = 3 }',
    )
    goals = [f'structure = "{name}", goal = "D99% >= 100%"' for name in ("low", "ctv", "vesicles", "cropped")]
    goals.append('structure = "ctv", goal = "min >= 100%", percent_of = "low"')
    for lines in permutations(recipes):
        protocol = protocol_with("\n".join(lines), *goals, top="targets = { low = 48, ptv = 60 }")
        assert [protocol.limit_gy(goal) for goal in protocol.goals[1:]] == [48, 60, 48, 48, 48]


@pytest.mark.parametrize("recipe", ['of = "organ", within = ["ptv"]', 'of = "ptv", within = ["organ"]'])
def test_an_overlap_that_needs_dose_makes_no_target_of_its_organ(drawn, recipe):
    protocol = protocol_with(f"x = {{ {recipe} }}", 'structure = "x", goal = "min >= 90%"')
    assert list(Expected(drawn, protocol).targets) == ["ptv"]
    assert set(protocol.lineage.containers("x", drawn)) == {"ptv", "organ"}


def test_a_margin_around_an_organ_has_its_alpha_beta():
    goal = 'structure = "prv", goal = "max <= 50 Gy EQD2"'
    protocol = protocol_with('prv = { of = "cord", margin_mm = 3 }', goal, top="alpha_beta_gy.cord = 2")
    gy = protocol.limit_gy(protocol.goals[1])
    assert gy * (gy / 5 + 2) / (2 + 2) == pytest.approx(50)


def test_a_percentage_that_is_probably_of_another_dose_is_for_review():
    goals = (f'structure = "{name}", goal = "D99% >= 95%"' for name in ("low", "rest"))
    protocol = protocol_with(
        'rest = { of = "low", minus = ["ptv"] }', *goals, top="targets = { ptv = 60, low = 48 }"
    )
    assert [(each.severity, each.structure) for each in remarks(protocol)] == [("review", "rest")]


def test_a_limit_that_can_never_bind_is_a_note():
    found = list(remarks(parse_protocol('based_on = "prostate-78"\ndose_gy = 60\nfractions = 20')))
    assert [(each.severity, each.structure) for each in found] == [
        ("note", "rectal_wall"),
        ("note", "bladder_wall"),
    ]
    assert all("71 Gy" in each.text for each in found)


def test_a_prescription_that_the_targets_do_not_follow_is_for_review():
    found = remarks(parse_protocol('based_on = "head-and-neck-70"\ndose_gy = 66'))
    assert any(each.severity == "review" and "'ptv70' 70 Gy" in each.text for each in found)


def test_nothing_is_remarked_of_a_built_in_protocol():
    assert not [each for path in FOLDER.glob("*.toml") for each in remarks(load_protocol(path.stem))]
