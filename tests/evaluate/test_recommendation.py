"""The recommendation, on histograms that are written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reopt.checks.coverage import lost_coverage
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.recommend import recommend
from reopt.evaluate.scorecard import Scorecard, score_goal
from reopt.protocol.schema import parse_protocol

PROTOCOL = parse_protocol("""
name = "x"
dose_gy = 40
fractions = 5
beams.gantry_deg = [0]
objective.sparing = { bladder = 1 }
goals = [
    { structure = "ptv", goal = "V95% >= 95%", priority = 1 },
    { structure = "bladder", goal = "V37Gy <= 5 cc", priority = 3 },
    { structure = "bladder", goal = "V37Gy <= 10 cc", mandatory = true },
    { structure = "bowel", goal = "V33Gy <= 1 cc", acceptable = "3 cc", mandatory = true },
    { structure = "urethra", goal = "D50% <= 42 Gy", priority = 3 },
    { structure = "cord", goal = "max <= 30 Gy" },
]
""")
USUAL = {  # the cc at each dose
    "ptv": {40: 100},
    "bladder": {10: 98.5, 38: 1.5},
    "bowel": {10: 100},
    "urethra": {41.8: 2},
    "cord": {12: 20},
}


def card(**changes):
    dvhs = {
        name: Dvh.from_samples(np.array([*cc], float), np.array([*cc.values()], float), sum(cc.values()))
        for name, cc in (USUAL | changes).items()
    }
    return Scorecard(tuple(score_goal(goal, dvhs[goal.structure], PROTOCOL) for goal in PROTOCOL.goals), dvhs)


def outside(scorecard):
    return any(score.goal.mandatory and not score.acceptable for score in scorecard.goals)


histograms = st.builds(
    lambda gy, cc: {10: 100 - cc, gy: cc},
    st.sampled_from([33.5, 36, 37.01, 45]),
    st.sampled_from([0.5, 2, 9, 11]),
)
cards = st.builds(card, bladder=histograms, bowel=histograms, ptv=st.sampled_from([{40: 100}, {30: 100}]))


@given(cards, cards)
def test_no_plan_outside_a_mandatory_goal_is_recommended(adapted, scheduled):
    choice, _ = recommend(adapted, scheduled, PROTOCOL)
    assert (choice == "neither") == (outside(adapted) and outside(scheduled))
    assert choice == "neither" or not outside({"adapted": adapted, "scheduled": scheduled}[choice])


def test_the_volume_decides_a_mandatory_goal_on_a_volume():
    """The plan that is inside it has the hotter cc."""
    inside, beyond = card(bowel={10: 98, 40: 2}), card(bowel={10: 92, 34: 8})
    assert outside(beyond) and not outside(inside)
    assert recommend(inside, beyond, PROTOCOL)[0] == "adapted"
    assert recommend(beyond, inside, PROTOCOL)[0] == "scheduled"


def test_every_loss_that_matters_is_named_though_its_goal_is_still_met():
    adapted = card(bladder={10: 95.5, 38: 4.5}, cord={18: 20}, bowel={10.3: 100})
    choice, reason = recommend(adapted, card(urethra={42.5: 2}), PROTOCOL)
    assert choice == "adapted"
    assert "'urethra D50% <= 42 Gy' from 42.5 Gy to 41.8 Gy" in reason
    assert "'bladder V37Gy <= 5 cc' from 1.5 cc to 4.5 cc" in reason
    assert "'cord max <= 30 Gy' from 12.0 Gy to 18.0 Gy" in reason
    assert reason.count("bladder") == 1
    assert "bowel" not in reason


def test_the_largest_gain_is_named_though_a_smaller_one_decides():
    _, reason = recommend(card(), card(urethra={42.5: 2}, bladder={16: 98.5, 38: 1.5}), PROTOCOL)
    assert "'urethra D50% <= 42 Gy'" in reason
    assert "the mean dose of 'bladder' from 16.3 Gy to 10.4 Gy" in reason


@pytest.mark.parametrize("scheduled_ptv", [{40: 100}, {32: 100}])
def test_a_plan_that_gives_up_the_target_says_so_and_is_for_review(scheduled_ptv):
    adapted, scheduled = card(ptv={32: 100}), card(ptv=scheduled_ptv, bowel={10: 90, 40: 10})
    choice, reason = recommend(adapted, scheduled, PROTOCOL)
    assert choice == "adapted"
    assert "'ptv V95% >= 95%'" in reason and " 0.0%" in reason
    (finding,) = lost_coverage(adapted, scheduled, card, PROTOCOL)
    assert (finding.severity, finding.structure) == ("review", "ptv")


def test_coverage_that_was_given_up_at_planning_is_not_for_review_each_day():
    planned, today = card(ptv={30: 25, 40: 75}), card(ptv={30: 28, 40: 72})
    assert not list(lost_coverage(today, today, lambda: planned, PROTOCOL))
    assert list(lost_coverage(card(ptv={30: 35, 40: 65}), today, lambda: planned, PROTOCOL))


def test_every_goal_that_adapting_brings_back_is_named():
    scheduled = card(ptv={30: 20, 40: 80}, bowel={10: 90, 40: 10}, urethra={42.5: 2}, cord={31: 20})
    _, reason = recommend(card(), scheduled, PROTOCOL)
    assert all(f"from {figure} to" in reason for figure in ("80.0%", "10.0 cc", "42.5 Gy", "31.0 Gy"))


def test_a_miss_that_was_accepted_at_planning_is_no_reason_to_adapt_on_an_unchanged_day():
    adapted, scheduled = card(cord={34.3: 20}), card(cord={35.2: 20})
    choice, reason = recommend(adapted, scheduled, PROTOCOL, lambda: card(cord={35: 20}))
    assert choice == "scheduled"
    assert "'cord max <= 30 Gy' with 35.2 Gy (the adapted plan 34.3 Gy)" in reason
    assert recommend(adapted, scheduled, PROTOCOL, card)[0] == "adapted"
