"""The optimizer of leaves, piece by piece."""

import numpy as np
import pytest
from scipy import optimize

from reopt.delivery.aims import RAMP, _quantile, squared_excess
from reopt.delivery.apertures import Apertures
from reopt.delivery.descent import Descent
from reopt.delivery.layout import Layout
from reopt.delivery.stage import Stage
from reopt.dose.machine import load_machine, parse_machine
from reopt.dose.positioning import set_up
from reopt.dose.quick import QuickMatrix
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, SHORT_ARC

STRICT = 'based_on = "generic-6mv"\n[mlc]\ninterdigitation = false\novertravel_mm = 10\nmax_span_mm = 25'


def staged(pelvis, text, machine):
    setup, patient = set_up(*pelvis, parse_protocol(text), machine)
    stage, rng = (
        Stage(setup, setup.aimed_at(patient.target_mm, 10).fields, 50.0, 50.0),
        np.random.default_rng(0),
    )
    points = stage.arcs[0].intervals + 1 if stage.arcs else 3
    leaves = [
        Apertures(
            rng.uniform(0.1, 1, points - bool(stage.arcs)),
            np.sort(rng.uniform(-45, 45, (points, len(field.open), 2))),
        )
        for field in stage.fields
    ]
    return stage, leaves, patient


@pytest.mark.parametrize("text", [COARSE, SHORT_ARC], ids=["fixed", "arc"])
def test_the_gradient_through_leaves_and_limits_matches_finite_differences(pelvis, text):
    stage, leaves, _ = staged(pelvis, text, parse_machine(STRICT))
    layout, rng = Layout(stage, leaves), np.random.default_rng(1)
    slope = np.sin(np.arange(np.prod(stage.shape)) / 9).astype(np.float32)

    def cost(parameters):
        return layout.cost(
            parameters,
            lambda fluence, weight: (float(slope.astype(float) @ fluence) + 3 * weight, slope, 3.0),
        )

    step = 1e-4 * rng.normal(size=len(layout.start)) * (layout.high > layout.low)
    change = (cost(layout.start + step)[0] - cost(layout.start - step)[0]) / 2
    assert change == pytest.approx(cost(layout.start)[1] @ step, rel=5e-3)


@pytest.mark.parametrize("text", [COARSE, SHORT_ARC], ids=["fixed", "arc"])
def test_the_descents_model_of_the_dose_is_near_that_of_the_legal_plan(pelvis, text):
    stage, leaves, patient = staged(pelvis, text, load_machine())
    plan, voxels = stage.plan(leaves), patient.tissues["body"].voxels[::7]
    voxels = patient.target_voxels if stage.arcs else voxels  # elsewhere, an arc's dose is interpolated
    layout, quick = Layout(stage, stage.leaves(plan)), QuickMatrix.of(stage.matrix, voxels, stage.groups(2))
    true, fluence = 50 * plan.course_dose(stage.setup, 1)[voxels], layout.fluence(layout.start)
    assert quick.dose(fluence) == pytest.approx(true, abs=0.05 * float(true.max()))
    pull = np.random.default_rng(0).random(len(voxels), np.float32)
    assert quick.mean_row(np.arange(len(voxels)), pull) @ fluence == pytest.approx(
        pull @ quick.dose(fluence), rel=1e-4
    )


def test_the_descent_finds_what_scipy_finds():
    rng = np.random.default_rng(0)
    matrix, wanted = rng.normal(size=(60, 30)), rng.normal(size=60)
    descent = Descent(
        lambda x: ((error := matrix @ x - wanted) @ error, 2 * error @ matrix),
        np.ones(30),
        np.zeros(30),
        np.full(30, 0.2),
    )
    descent.take(100)
    assert descent.place == pytest.approx(optimize.lsq_linear(matrix, wanted, (0, 0.2)).x, abs=1e-3)


@pytest.mark.parametrize(("share", "guess"), [(0.01, 0.0), (0.5, 300.0)])
def test_the_smooth_quantile_is_near_numpys_and_has_its_own_slope(share, guess):
    dose = np.random.default_rng(0).normal(100, 5, 5000).astype(np.float32)
    points = (
        np.arange(5000, dtype=np.int32)[:, None],
        np.ones((5000, 1), np.float32),
        np.full(5000, 2e-4, np.float32),
    )
    level, slopes = _quantile(dose, *points, share, guess)
    assert level == pytest.approx(np.quantile(dose, 1 - share), abs=RAMP / 3)
    step = 0.05 * (np.arange(5000) % 2).astype(np.float32)
    assert _quantile(dose + step, *points, share, level)[0] - level == pytest.approx(slopes @ step, abs=2e-3)


def test_the_squared_excess_is_that_of_its_formula():
    dose, levels, prices = np.random.default_rng(0).random((3, 40), np.float32)
    pull, over = np.zeros(40, np.float32), np.maximum(levels - dose, 0)
    assert squared_excess(dose, np.arange(40, dtype=np.int32), -1, -levels, prices, pull) == pytest.approx(
        prices @ over**2
    )
    assert pull == pytest.approx(-2 * prices * over)
