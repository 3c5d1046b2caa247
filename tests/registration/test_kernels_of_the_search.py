"""Each kernel beside plain numpy."""

from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reopt.anatomy.grid import Grid
from reopt_registration import affine, search
from reopt_registration.deformation import Deformation, translation
from reopt_registration.working_image import CHANNELS, FLAT_HU2, WorkingImage, box_sum, mind_descriptors

RNG = np.random.default_rng(0)
OURS, THEIRS = RNG.random((2, CHANNELS, 8, 10, 12), np.float32)


def test_a_box_sum_is_a_uniform_filter():
    inner = np.s_[1:-1, 1:-1, 1:-1]
    assert box_sum(OURS[0])[inner] == pytest.approx(27 * ndimage.uniform_filter(OURS[0], 3)[inner], rel=1e-5)


def test_pulling_is_linear_interpolation():
    field = RNG.normal(0, 2, (3, 8, 10, 12)).astype(np.float32)
    places = np.indices(OURS[0].shape) + field[::-1]
    expected = ndimage.map_coordinates(OURS[0], places, order=1, mode="nearest")
    assert search.warped(OURS[0], field) == pytest.approx(expected, abs=3e-3)


def test_the_cost_of_a_move_is_the_squared_distance_of_descriptors():
    moves, weight = np.indices((3, 3, 3)).reshape(3, -1).T - 1, RNG.random(OURS[0].shape, np.float32)
    padded = np.pad(THEIRS, [(0, 0)] + [(1, 1)] * 3, "edge")
    for (x, y, z), found in zip(moves + 1, search._costs(OURS, THEIRS, weight, moves), strict=True):
        apart = ((OURS - padded[:, z : z + 8, y : y + 10, x : x + 12]) ** 2).sum(axis=0)
        assert found == pytest.approx(box_sum(apart * weight) / 27, rel=1e-5)


def test_each_cell_takes_its_cheapest_move():
    costs, moves, near = (RNG.random(shape, np.float32) for shape in ((20, 50), (20, 3), (3, 50)))
    expected = (costs + 0.7 * ((moves[:, :, None] - near) ** 2).sum(axis=1)).argmin(axis=0)
    assert np.array_equal(search._cheapest(costs, moves, near, 0.7), expected)


def test_the_polishing_step_solves_the_local_least_squares():
    weight = np.pad(np.ones((6, 8, 10), np.float32), 1)
    gradients = np.array(np.gradient((OURS + THEIRS) / 2, axis=(3, 2, 1)))[..., 2:4, 2:4, 2:4].reshape(3, -1)
    expected = np.linalg.lstsq(gradients.T, (OURS - THEIRS)[:, 2:4, 2:4, 2:4].ravel())[0]
    found = search._solved(search._normal_equations(OURS, THEIRS, weight), 1e-6)
    assert found[:, 1, 1, 1] == pytest.approx(expected, abs=1e-3)


def test_the_affine_match_reads_descriptors_and_their_gradients_at_its_points():
    todays, planned = np.ascontiguousarray(np.moveaxis(THEIRS, 0, -1)), RNG.random((5, CHANNELS), np.float32)
    voxels = RNG.integers(1, 6, (5, 3))
    residuals = planned - todays[*voxels.T]
    gradients = np.stack(np.gradient(todays, axis=(2, 1, 0)), axis=-2)[*voxels.T]
    (shifted,) = affine._ssd(planned, todays, voxels - [3, 2, 1], np.array([[1, 2, 3]]))
    products, pulls, unlike = affine._linearized(planned, todays, 1.0 * voxels[:, ::-1])
    assert shifted == pytest.approx((residuals**2).sum(axis=1), rel=1e-5)
    assert unlike == pytest.approx((residuals**2).sum(axis=1), rel=1e-4)
    assert products == pytest.approx(gradients @ gradients.transpose(0, 2, 1), abs=1e-5)
    assert pulls == pytest.approx(np.einsum("nac,nc->na", gradients, residuals), abs=1e-5)


def test_the_inverse_of_a_deformation_undoes_it():
    rng, grid = np.random.default_rng(0), Grid((-9, 4, 20), (2, 2.5, 3), (12, 14, 16))
    field_mm = 40 * ndimage.gaussian_filter(rng.standard_normal((*grid.shape, 3)), (3, 3, 3, 0))
    deformation = Deformation(translation(np.array([3.0, -2, 1])), grid, field_mm.astype(np.float32))
    points_mm = rng.uniform(*grid.box_mm, (500, 3))
    assert np.abs(field_mm).max() > 2
    assert deformation.to_planning(deformation.to_today(points_mm)) == pytest.approx(points_mm, abs=0.03)


def test_descriptors_compare_the_neighbours_that_lie_at_right_angles():
    hu = RNG.normal(0, 30, (8, 9, 10)).astype(np.float32)
    around = [sign * axis for axis in np.eye(3, dtype=int) for sign in (1, -1)]
    apart = np.array(
        [
            ndimage.uniform_filter((np.roll(hu, a, (0, 1, 2)) - np.roll(hu, b, (0, 1, 2))) ** 2, 3)
            for a, b in combinations(around, 2)
            if not a @ b
        ]
    )
    apart -= apart.min(axis=0)
    expected, inner = np.exp(-apart / (apart.mean(axis=0) + FLAT_HU2)), np.s_[:, 2:-2, 2:-2, 2:-2]
    assert np.sort(mind_descriptors(hu)[inner], 0) == pytest.approx(np.sort(expected[inner], 0), abs=2e-3)


def test_resampling_reads_each_value_where_the_deformation_points():
    source, target = Grid((-9, 4, 20), (2, 2.5, 3), (8, 10, 12)), Grid((-6, 8, 24), (3, 3, 2), (7, 6, 9))
    rigid = translation(np.array([1.0, -2, 1]))
    rigid[:3, :3] = Rotation.from_rotvec([0.03, -0.02, 0.05]).as_matrix()
    deformation = Deformation(rigid, target, RNG.normal(0, 1, (*target.shape, 3)).astype(np.float32))
    places = source.position(deformation.to_planning(target.centres_mm())).T[::-1]
    expected = ndimage.map_coordinates(OURS[0], places, order=1, mode="nearest")
    expected[((places < -0.5) | (np.subtract(source.shape, 0.5) <= places.T).T).any(axis=0)] = -1
    assert (expected == -1).any()
    assert deformation.pull(OURS[0], source, target, -1).ravel() == pytest.approx(expected, abs=1e-4)


def test_a_step_that_scores_worse_is_not_taken(monkeypatch):
    grid, everywhere = Grid((0, 0, 0), (2.5, 2.5, 2.5), (12, 12, 18)), np.ones((12, 12, 18), bool)
    hu = 300 * ndimage.gaussian_filter(RNG.normal(size=grid.shape), 1).astype(np.float32)
    planning, today = (WorkingImage(grid, each, everywhere, everywhere) for each in (np.roll(hu, 2, 2), hu))
    assert np.median(search.search(planning, today, lambda: None)[0]) == pytest.approx(
        2, abs=1
    )  # to a cell's half
    monkeypatch.setattr(search, "_coupled", lambda costs, *_: -np.ones((3, *costs.shape[1:]), np.float32))
    assert not search.search(today, today, lambda: None).any()
