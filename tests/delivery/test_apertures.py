"""The aperture optimizer, piece by piece."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from reopt import planning
from reopt.delivery.apertures.dose_volume import RAMP, smooth_quantile
from reopt.delivery.apertures.terms import squared_excess
from reopt.delivery.apertures.variables import Variables
from reopt.delivery.segments.technique import StepAndShoot
from reopt.lbfgs import Lbfgs
from reopt.machine.machine import load_machine, parse_machine
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, SHORT_ARC, random_apertures

STRICT = 'based_on = "generic-6mv"\n[mlc]\ninterdigitation = false\novertravel_mm = 10\nmax_span_mm = 25'


@pytest.mark.parametrize("text", [COARSE, SHORT_ARC], ids=["fixed", "arc"])
def test_the_gradient_through_leaves_and_limits_matches_finite_differences(pelvis, text):
    technique, apertures, _ = random_apertures(pelvis, text, parse_machine(STRICT))
    variables, rng = Variables(technique, apertures), np.random.default_rng(1)
    gradient = np.sin(np.arange(np.prod(technique.shape)) / 9).astype(np.float32)

    def cost(parameters):
        return variables.evaluate(
            parameters,
            lambda fluence, weight: (float(gradient.astype(float) @ fluence) + 3 * weight, gradient, 3.0),
        )

    step = 1e-4 * rng.normal(size=len(variables.start)) * (variables.high > variables.low)
    change = (cost(variables.start + step)[0] - cost(variables.start - step)[0]) / 2
    assert change == pytest.approx(cost(variables.start)[1] @ step, rel=5e-3)


def test_an_optimizer_that_runs_out_of_iterations_says_so(pelvis, monkeypatch):
    def notes():
        return " ".join(planning.plan(*pelvis, parse_protocol(COARSE), load_machine())[1].warnings)

    assert "converged" not in notes()
    monkeypatch.setattr(StepAndShoot, "from_scratch", replace(StepAndShoot.from_scratch, max_iterations=2))
    assert "had not converged after 2 iterations" in notes()


def test_lbfgs_finds_what_scipy_finds():
    rng = np.random.default_rng(0)
    matrix, wanted = rng.normal(size=(60, 30)), rng.normal(size=60)
    lbfgs = Lbfgs(
        lambda x: ((error := matrix @ x - wanted) @ error, 2 * error @ matrix),
        np.ones(30),
        np.zeros(30),
        np.full(30, 0.2),
    )
    lbfgs.run(100)
    assert lbfgs.x == pytest.approx(optimize.lsq_linear(matrix, wanted, (0, 0.2)).x, abs=1e-3)


@pytest.mark.parametrize(("share", "guess"), [(0.01, 0.0), (0.5, 300.0)])
def test_the_smooth_quantile_is_near_numpys_and_has_its_own_gradient(share, guess):
    dose = np.random.default_rng(0).normal(100, 5, 5000).astype(np.float32)
    points = (
        np.arange(5000, dtype=np.int32)[:, None],
        np.ones((5000, 1), np.float32),
        np.full(5000, 2e-4, np.float32),
    )
    level, gradients = smooth_quantile(dose, *points, share, guess)
    assert level == pytest.approx(np.quantile(dose, 1 - share), abs=RAMP / 3)
    step = 0.05 * (np.arange(5000) % 2).astype(np.float32)
    assert smooth_quantile(dose + step, *points, share, level)[0] - level == pytest.approx(
        gradients @ step, abs=2e-3
    )


def test_the_squared_excess_is_that_of_its_formula():
    dose, levels, weights = np.random.default_rng(0).random((3, 40), np.float32)
    gradient, over = np.zeros(40, np.float32), np.maximum(levels - dose, 0)
    assert squared_excess(
        dose, np.arange(40, dtype=np.int32), -1, -levels, weights, gradient
    ) == pytest.approx(weights @ over**2)
    assert gradient == pytest.approx(-2 * weights * over)
