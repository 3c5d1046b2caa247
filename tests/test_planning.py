import numpy as np
import pytest

from reopt import planning
from reopt.anatomy.margins import Margin, grow
from reopt.errors import InputError
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol, parse_protocol
from tests.shapes import QUICK


def shifted(structures, *shift):
    return {**structures, "ctv": structures["ctv"].moved(np.array(shift, float))}


def test_the_default_protocol_is_met_by_a_few_segments(planned):
    plan = planned[1].delivered.plan
    assert planned[1].status == "met"
    assert max(len(segments.mu) for segments in plan.beams) <= 5
    assert plan.monitor_units <= 700


@pytest.mark.parametrize(
    ("name", "machine"),
    [
        ("prostate-mean", "generic-6mv"),
        ("prostate-sbrt", "generic-6mv-160"),
        ("tg119-prostate", "generic-6mv"),
    ],
)
def test_the_other_protocols_are_met_too(pelvis, name, machine):
    assert planning.plan(*pelvis, load_protocol(name), load_machine(machine))[1].status == "met"


def test_two_targets_get_their_own_doses_from_turned_beams(pelvis):
    text = """
        name = "boost"
        dose_gy = 70
        fractions = 28
        targets = { boost = 70, ptv = 56 }
        goals = [
            { structure = "boost", goal = "D98% >= 97%" },
            { structure = "ptv", goal = "D98% >= 97%" },
            { structure = "ring", goal = "D50% <= 63 Gy" },
            { structure = "body", goal = "max <= 108%" },
        ]
        [beams]
        gantry_deg = [0, 60, 130, 230, 300]
        collimator_deg = [0, 20, 90, 0, 315]
        couch_deg = [0, 10, 0, 0, 350]
        [structures]
        boost = { of = "ctv", margin_mm = 1 }
        ptv = { of = "ctv", margin_mm = 12 }
        ring = { of = "ptv", minus = ["boost"], gap_mm = 5 }
    """
    image, structures = pelvis
    _, outcome = planning.plan(
        image, {role: structures[role] for role in ("ctv", "body")}, parse_protocol(text), load_machine()
    )
    dvhs = outcome.delivered.scorecard.dvhs
    assert outcome.status == "met"
    assert 0.97 * 56 <= dvhs["ptv"].dose_at_percent(98) < 0.97 * 70 <= dvhs["boost"].dose_at_percent(98)


def test_a_moved_target_is_covered_again_and_the_same_day_gives_the_same_plan(pelvis, planned):
    first, second = (
        planning.adapt(planned[0], planning.meet(planned[0], shifted(pelvis[1], 9, -12, 7.5))) for _ in "12"
    )
    assert (first.adapted.status, first.recommended) == ("met", "adapted")
    assert not first.scheduled.scorecard.is_acceptable
    assert any("16.8 mm from its planned place" in warning for warning in first.adapted.warnings)
    assert np.array_equal(first.adapted.delivered.dose_gy, second.adapted.delivered.dose_gy)


def test_an_unchanged_patient_keeps_the_scheduled_plan(pelvis, planned):
    adaptation = planning.adapt(planned[0], planning.meet(planned[0], pelvis[1]))
    assert adaptation.recommended == "scheduled"
    assert "meets every goal" in adaptation.reason
    assert np.array_equal(adaptation.scheduled.dose_gy, planned[1].delivered.dose_gy)


def test_impossible_goals_give_up_the_organ_and_not_the_target(pelvis):
    text = """
        based_on = "prostate-mean"
        voxel_mm = 4
        goals = [
            { structure = "ptv", goal = "min >= 95%", priority = 1 },
            { structure = "body", goal = "max <= 107%", priority = 1 },
            { structure = "rectum", goal = "mean <= 3%", priority = 3, mandatory = false },
        ]
    """
    _, outcome = planning.plan(*pelvis, parse_protocol(text), load_machine())
    assert [str(missed.goal) for missed in outcome.delivered.scorecard.missed] == ["rectum mean <= 3%"]
    assert outcome.optimum.solution.impossible


def test_neither_plan_is_recommended_when_both_break_a_mandatory_goal(pelvis):
    text = """
        based_on = "prostate-mean"
        voxel_mm = 5
        goals = [
            { structure = "ptv", goal = "min >= 95%", mandatory = true },
            { structure = "body", goal = "max <= 115%", mandatory = true },
            { structure = "rectum", goal = "max <= 50%", mandatory = true },
        ]
    """
    case, _ = planning.plan(*pelvis, parse_protocol(text), load_machine())
    assert planning.adapt(case, planning.meet(case, shifted(pelvis[1], 0, 6, 0))).recommended == "neither"


def test_an_unbelievable_target_is_refused(pelvis, planned):
    with pytest.raises(InputError, match=r"30.0 mm from its planned place.*target_shift_mm"):
        planning.meet(planned[0], shifted(pelvis[1], 30, 0, 0))
    with pytest.raises(InputError, match="target_volume_change"):
        planning.meet(planned[0], {**pelvis[1], "ctv": grow(pelvis[1]["ctv"], Margin.uniform(6))})


def test_an_organ_that_can_be_spared_is_reason_enough_to_adapt(pelvis, planned):
    aside = pelvis[1] | {"rectum": pelvis[1]["rectum"].moved(np.array([14.0, 0, 0]))}
    adaptation = planning.adapt(planned[0], planning.meet(planned[0], aside))
    assert all(score.acceptable for score in adaptation.scheduled.scorecard.goals)
    assert (adaptation.recommended, adaptation.reason[:43]) == (
        "adapted",
        "Adapting lowers the mean dose of 'rectum' b",
    )


def test_each_part_of_the_objective_does_what_it_says(pelvis):
    def figures(objective):
        delivered = planning.plan(
            *pelvis, parse_protocol(f"{QUICK}[objective]\n{objective}"), load_machine()
        )[1].delivered
        return (
            delivered.scorecard.dvhs["rectum"].mean_gy,
            np.count_nonzero(delivered.dose_gy > 39),
            delivered.plan.monitor_units,
        )

    usual = figures("")
    for index, change in enumerate(["sparing.rectum = 0", "fall_off = 0"]):
        assert figures(change)[index] > 1.08 * usual[index]
    assert figures("monitor_units = 20")[2] < 0.85 * usual[2]


def test_a_day_starts_from_the_reference_leaves_and_so_resembles_them(pelvis, planned):
    adapted = planning.adapt(
        planned[0], planning.meet(planned[0], shifted(pelvis[1], 0, 0, 5))
    ).adapted.delivered.plan
    today, reference = (
        np.concatenate([beam.mu[:3] for beam in plan.beams]) for plan in (adapted, planned[0].reference)
    )
    assert np.corrcoef(today, reference)[0, 1] > 0.8
