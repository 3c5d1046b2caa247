from itertools import permutations

import numpy as np
import pytest

from reopt.errors import InputError
from reopt.explore.pareto import ParetoSet
from reopt_service.workflow.trade_off import explore, use_as_reference
from tests.shapes import moved_day, new_case

CORNERS = ParetoSet("mean dose", ("a", "b", "c"), np.eye(3), 10 + 10 * (1 - np.eye(3)), np.eye(3))
MIDDLE = dict.fromkeys("abc", 50 / 3)


@pytest.mark.parametrize(
    ("wanted", "locked", "expected"),
    [(12, [], [12, 19, 19]), (15, ["b"], [15, 50 / 3, 55 / 3]), (5, ["b"], [40 / 3, 50 / 3, 20])],
)
def test_a_wish_costs_the_free_organs_as_little_as_it_can(wanted, locked, expected):
    assert CORNERS.navigate(MIDDLE, "a", wanted, locked) @ CORNERS.values_gy == pytest.approx(
        expected, abs=1e-4
    )


def test_a_stored_plan_becomes_the_reference_until_a_day_is_adapted(workflow, files, pelvis):
    before = workflow.create_case(new_case("x", files))
    found = explore(workflow, "x").plans
    assert len(found.values_gy) >= 4
    assert not any((a <= b).all() for a, b in permutations(found.values_gy, 2))

    hip = found.organs.index("femur_left")
    shares = np.eye(len(found.values_gy))[found.values_gy[:, hip].argmin()]
    after = use_as_reference(workflow, "x", shares)
    day = workflow.reoptimize(moved_day("x", pelvis[1]))
    old, new, today = (
        next(d.mean_gy for d in each.dvhs if d.structure == "femur_left") for each in (before, after, day)
    )
    assert max(new, today) < old - 1
    assert new == pytest.approx(found.values_gy[:, hip].min(), abs=2)
    assert workflow.get_fraction("x", 0) == after
    again = explore(workflow, "x")
    assert np.array_equal(again.plans.fluences, found.fluences)
    assert np.array_equal(again.reference_shares, shares)
    assert again.plans.at(shares)["femur_left"] == pytest.approx(new)
    with pytest.raises(InputError, match="rest on its reference plan"):
        use_as_reference(workflow, "x", shares)
