import numpy as np
import pytest
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.evaluate.uncertainty import DayDose, Error, smallest_margin_mm, summed_gy

GRID = Grid.covering(np.full(3, -20.0), np.full(3, 20.0), (2, 2.5, 4))


def test_the_sum_reads_each_fraction_at_its_own_place():
    rng = np.random.default_rng(0)
    days = [DayDose(GRID, rng.random(GRID.size, np.float32), rng.uniform(-8, 8, (5, 3))) for _ in range(2)]
    days[1].points_mm[3] = np.nan
    errors_mm, unseen_gy = rng.normal(0, 2, (3, 4, 3)), np.full(5, 7.0)

    def plainly(day, error_mm):
        places = GRID.position(np.nan_to_num(day.points_mm) + error_mm).T[::-1]
        gy = ndimage.map_coordinates(day.course_gy.reshape(GRID.shape), places, order=1, mode="nearest")
        return np.where(np.isnan(day.points_mm[:, 0]), 7, gy)

    expected = [
        np.mean([plainly(days[n // 2], mm) for n, mm in enumerate(each)], axis=0) for each in errors_mm
    ]
    assert summed_gy(days, errors_mm, unseen_gy) == pytest.approx(np.array(expected), rel=1e-5)


def test_errors_have_their_sizes_and_add_in_quadrature():
    error = Error.combined([Error((3, 0, 1), (0, 6, 0)), Error((4, 0, 0), (0, 8, 2))])
    assert error == Error((5, 0, 1), (0, 10, 2))
    drawn_mm = error.draw_mm(400, 100, seed=1)
    assert drawn_mm.mean(axis=1).std(axis=0) == pytest.approx([5, 1, 1.02], rel=0.1)
    assert drawn_mm.std(axis=1).mean(axis=0) == pytest.approx([0, 10, 2], rel=0.03, abs=1e-9)


def test_van_herks_formula_is_near_its_short_form():
    assert Error((2, 2, 2), (3, 3, 3)).van_herk_mm() == pytest.approx([2.5 * 2 + 0.7 * 3] * 3, abs=0.2)


@pytest.mark.parametrize(
    ("coverage", "expected"),
    [([90, 94, 98], 4.5), ([96, 97, 98], -np.inf), ([80, 90, 94], np.inf), ([96, 93, 97], 5)],
)
def test_a_margin_is_the_one_from_which_on_all_cover(coverage, expected):
    assert smallest_margin_mm(np.array([2, 4, 6]), np.array(coverage, float)[:, None], 95) == expected
