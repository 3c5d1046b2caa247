"""The second opinion passes a true plan, and fails each kind of false one."""

from dataclasses import replace

import numpy as np
import pytest

import reopt
from reopt.checks.monte_carlo.verdict import verified
from reopt.delivery.plan import Plan
from reopt.protocol.schema import parse_protocol
from tests.shapes import QUICK, miscalibrated


@pytest.fixture(scope="module")
def plan(files):
    """The target is an ellipsoid, so the mirror image of a field is nearly that field."""
    return reopt.plan(reopt.read(files), parse_protocol(QUICK)).reference


def given(plan, change=lambda beams: beams):
    """The machine gives the changed beams, while we state the dose of the unchanged ones."""
    setup, protocol = plan.setup, plan.context.protocol
    return verified(
        Plan(tuple(change(list(plan.delivered.plan.beams)))),
        setup.machine,
        setup.medium,
        plan.dose_gy,
        plan.context.structures,
        protocol,
    )


def more_mu(beams):
    return [replace(beam, mu=1.05 * beam.mu) for beam in beams]


def one_bank_further_out(beams):
    wider = [beam.leaves_mm + (np.diff(beam.leaves_mm) > 1) * [0, 3] for beam in beams]
    return [replace(beam, leaves_mm=leaves) for beam, leaves in zip(beams, wider, strict=True)]


def one_mirrored(beams):
    first, beam, *others = beams
    jaws = beam.jaws_mm[:, [1, 0, 2, 3]] * [-1, -1, 1, 1]
    return [first, replace(beam, leaves_mm=-beam.leaves_mm[..., ::-1], jaws_mm=jaws), *others]


def a_tenth_lost(beams):
    tenth = sum(beam.mu.sum() for beam in beams) / 10
    beam = min(beams, key=lambda each: np.abs(each.mu - tenth).min())
    mu = np.where(np.abs(beam.mu - tenth) == np.abs(beam.mu - tenth).min(), 0, beam.mu)
    assert beam.mu.sum() - mu.sum() < 1.1 * tenth
    return [replace(each, mu=mu) if each is beam else each for each in beams]


def test_a_true_plan_passes(plan):
    found = reopt.verify(plan)
    assert (found.passed, found.findings) == (True, [])
    assert found.structures["ptv"].mean_ratio == pytest.approx(1, abs=0.015)
    assert found.uncertainty_percent <= 0.5


def test_criteria_are_checked_and_keep_their_other_defaults(plan):
    with pytest.raises(reopt.InputError, match="gamma_mm"):
        reopt.verify(plan, criteria={"gamma_mm": -1})
    assert plan.context.protocol.changed({"monte_carlo": {"gamma_mm": 1}}, "").monte_carlo.gamma_percent == 3


@pytest.mark.parametrize("fault", [more_mu, one_bank_further_out, one_mirrored, a_tenth_lost])
def test_a_fault_in_the_delivery_fails(plan, fault):
    assert [(each.code, each.severity) for each in given(plan, fault).findings] == [
        ("second-check", "review")
    ]


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_pencil_beam_whose_amplitudes_are_off_fails(files, factor):
    made = reopt.plan(reopt.read(files), parse_protocol(QUICK), machine=miscalibrated(factor)).reference
    assert made.status == "met"
    assert not reopt.verify(made).passed
