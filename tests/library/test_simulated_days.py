import numpy as np
import pytest

import reopt
from reopt.anatomy.synthetic_neck import synthetic_neck
from reopt_registration import follow, simulate_day, simulate_fraction
from reopt_registration.motion import PROSTATE_TURN_DEG, course_motion, deform


def test_follow_takes_a_simulated_cone_beam_as_it_is(case):
    simulated = simulate_fraction(case, seed=1, day=12, cone_beam=True)
    found = follow(case, simulated)
    assert found.origin.frame_uid != case.anatomy.origin.frame_uid
    assert found.imaged_at_mm == pytest.approx(simulated.isocenter_mm, abs=0.1)
    true_mm = simulated.structures["ctv"].centroid_mm
    assert np.linalg.norm(found.structures["ctv"].centroid_mm - true_mm) < 2.5


def test_a_target_that_is_not_there_is_named(pelvis):
    with pytest.raises(reopt.InputError, match=r"no structure 'gtv'.*ctv"):
        simulate_day(*pelvis, target="gtv")


def test_half_of_a_glands_turning_is_common_to_a_course(pelvis):
    turns = np.array(
        [[course_motion(pelvis[1], seed, day, 0.5).target_turn_deg for day in (1, 2)] for seed in range(400)]
    )
    assert turns.std(axis=(0, 1)) == pytest.approx(PROSTATE_TURN_DEG, rel=0.1)
    assert np.corrcoef(turns[..., 0].T)[0, 1] == pytest.approx(0.5, abs=0.1)


def test_a_neck_shrinks_over_the_weeks_and_its_bones_do_not():
    image, planned = synthetic_neck(pixel_mm=3)
    ratios = []
    for day in 1, 18, 35:
        deformation = deform(image, planned, course_motion(planned, 0, day, day / 35), "ptv70")
        assert deformation.least_jacobian() > 0
        today = {
            role: deformation.carry(planned[role], image.slices_mm) for role in planned if role != "body"
        }
        ratios.append({role: each.volume_cc / planned[role].volume_cc for role, each in today.items()})
    for role in "ptv70", "parotid_left", "parotid_right":
        first, middle, last = (each[role] for each in ratios)
        assert first == pytest.approx(1, abs=0.07)
        assert 0.45 < last < middle - 0.04 < first - 0.08
    assert ratios[-1]["spinal_cord"] == pytest.approx(1, abs=0.1)
    apart = [
        np.ptp([each[f"parotid_{side}"].centroid_mm[0] for side in ("left", "right")])
        for each in (planned, today)
    ]
    assert apart[1] < apart[0] - 3
