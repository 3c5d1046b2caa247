import numpy as np
import pytest

import reopt
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE

TECHNIQUES = {
    "segments": {},
    "windows": {"delivery": {"technique": "sliding-window", "max_mu_per_gy": 700}},
    "arc": {"beams": {"arcs": [{"start_deg": 240, "stop_deg": 120}]}},
}


def left_less_right(grid, structures):
    left, right = (structures[role].mask(grid) for role in ("femur_left", "femur_right"))
    return left / left.sum() - right / right.sum()


def value(plan, weights=left_less_right):
    return float((weights(plan.grid, plan.context.structures) * plan.dose_gy).sum())


def contours(case):
    return {role: each.contours() for role, each in case.anatomy.structures.items() if role != "body"}


@pytest.mark.parametrize("technique", TECHNIQUES)
def test_a_constraint_holds_in_the_final_dose_of_every_technique(anatomy, technique):
    """The pelvis is symmetric, so nothing else would set its hips 4 Gy apart."""
    protocol = parse_protocol(COARSE).changed(TECHNIQUES[technique], "The test")
    apart = reopt.LinearConstraint("hips", left_less_right, at_least=-6, at_most=-4)
    case = reopt.plan(anatomy, protocol, terms=[apart])
    assert -6 <= value(case.reference) <= -4
    assert case.reference.status == "met"
    assert [each.severity for each in case.findings if "'hips'" in each.text] == ["note", "note"]


def test_a_day_takes_a_term_and_a_constraint_that_the_reference_plan_lacked(case):
    weights = left_less_right(case.reference.grid, case.anatomy.structures)
    down, up = (
        reopt.adapt(case, contours=contours(case), terms=[reopt.LinearTerm("hips", price * weights)]).adapted
        for price in (5, -5)
    )
    assert value(down) < -1 < 1 < value(up)

    bound = reopt.LinearConstraint("hips", weights.ravel(), at_least=3)
    day = reopt.adapt(case, contours=contours(case), terms=[bound])
    assert value(day.adapted) >= 3 > value(day.scheduled)
    reviews = [each.text for each in day.findings if each.severity == "review" and "'hips'" in each.text]
    assert [text.partition(" the ")[0] for text in reviews] == ["The scheduled plan misses"]


def test_a_constraint_that_cannot_hold_is_for_review_and_a_saved_case_asks_for_it(anatomy, tmp_path):
    def target(grid, structures):
        return (mask := structures["ctv"].mask(grid)) / mask.sum()

    cold = reopt.LinearConstraint("cold", target, at_most=60, priority=3)
    case = reopt.plan(anatomy, parse_protocol(COARSE), terms=[cold])
    (finding,) = (each for each in case.findings if "'cold'" in each.text)
    assert finding.severity == "review"
    assert f"with {value(case.reference, target):.4g} Gy" in finding.text
    case.save(tmp_path / "own.reopt")
    with pytest.raises(reopt.InputError, match=r"planned with the linear terms 'cold'.*`terms=\[\]`"):
        reopt.adapt(reopt.load(tmp_path / "own.reopt"), contours=contours(case))


def test_what_cannot_be_honoured_is_refused(anatomy, case):
    shape, term = case.reference.grid.shape, reopt.LinearTerm("hips", left_less_right)
    for weights, cause in (
        (np.ones(3), "shape"),
        (np.zeros(shape), "zero"),
        (np.full(shape, np.nan), "finite"),
    ):
        with pytest.raises(reopt.InputError, match=f"'own'.*{cause}"):
            reopt.adapt(case, contours=contours(case), terms=[reopt.LinearTerm("own", weights)])
    with pytest.raises(reopt.InputError, match="a dose grid of its own"):
        reopt.adapt(case, anatomy, terms=[reopt.LinearTerm("own", np.ones(shape))])
    with pytest.raises(reopt.InputError, match="need the model 'l1'"):
        reopt.plan(anatomy, case.protocol.changed({"objective": {"model": "minimax"}}, "It"), terms=[term])
    with pytest.raises(reopt.InputError, match="is a list"):
        reopt.plan(anatomy, case.protocol, terms=term)
    for bounds in {}, {"at_most": np.inf}, {"at_least": 2, "at_most": 1}:
        with pytest.raises(reopt.InputError, match="at_least"):
            reopt.LinearConstraint("hips", left_less_right, **bounds)
