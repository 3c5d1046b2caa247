import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import outline_body
from reopt.anatomy.margins import Margin, grow, shrink
from reopt.anatomy.resample import average
from reopt.anatomy.roles import match_roles
from reopt.anatomy.structure import Structure
from reopt.anatomy.warp import warp
from reopt.errors import InputError
from tests.shapes import sphere, square


def ball_cc(radius):
    return 4 / 3 * np.pi * radius**3 / 1000


@given(st.integers(0, 10_000))
def test_filling_agrees_with_matplotlib_on_any_polygon(seed):
    corners = np.random.default_rng(seed).uniform(-20, 20, (9, 2))
    x, y = np.arange(-21.3, 21, 1.1), np.arange(-21.7, 21, 0.9)
    structure = Structure.from_contours([np.c_[corners, np.zeros(9)]], np.array([0.0, 1.0]))
    points = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    assert np.array_equal(structure.section(x, y, 0).ravel(), Polygon(corners).contains_points(points))


def test_a_contour_inside_another_is_a_hole():
    tube = Structure.from_contours([square(half, z) for half in (20, 10) for z in (0, 2, 4)])
    assert tube.volume_cc == pytest.approx((40**2 - 20**2) * 6 / 1000, rel=0.005)


@pytest.mark.parametrize("slice_mm", [1, 2.5])
def test_a_margin_adds_its_width_to_the_radius(slice_mm):
    assert grow(sphere(20, slice_mm), Margin.uniform(5)).volume_cc == pytest.approx(ball_cc(25), rel=0.02)
    assert shrink(sphere(20, slice_mm), Margin.uniform(3)).volume_cc == pytest.approx(ball_cc(17), rel=0.02)


def test_each_direction_has_its_own_margin():
    low, high = grow(
        sphere(20), Margin(right=2, left=8, anterior=10, posterior=3, inferior=6, superior=0)
    ).box_mm
    assert np.r_[low, high] == pytest.approx([-22, -30, -26, 28, 23, 20], abs=0.6)


def test_warping_by_a_shift_moves_the_centroid_and_keeps_the_volume():
    shift = np.array([3.0, -7, 4.4])
    moved = warp(sphere(20, 2), lambda p: p - shift, lambda p: p + shift, np.arange(-40, 40, 2.5))
    assert moved.centroid_mm == pytest.approx(shift, abs=0.15)
    assert moved.volume_cc == pytest.approx(ball_cc(20), rel=0.02)


def test_interpolation_agrees_with_scipy():
    rng, grid = np.random.default_rng(0), Grid((5, -3, 2), (1, 2, 3), (4, 5, 6))
    values, points = rng.random(grid.shape), rng.uniform(-5, 15, (200, 3))
    expected = ndimage.map_coordinates(values, grid.position(points).T[::-1], order=1, mode="nearest")
    assert grid.interpolate(values, points) == pytest.approx(expected, abs=1e-6)


def test_averaging_to_a_coarser_grid_gives_block_means():
    values = np.random.default_rng(0).random((4, 6, 8))
    coarse = average(
        values, Grid((0, 0, 0), (1, 1, 1), values.shape), Grid((0.5, 0.5, 0.5), (2, 2, 2), (2, 3, 4))
    )
    assert coarse == pytest.approx(values.reshape(2, 2, 3, 2, 4, 2).mean(axis=(1, 3, 5)), abs=1e-6)


def test_the_skin_is_found_in_the_image(pelvis):
    assert outline_body(pelvis[0]).volume_cc == pytest.approx(pelvis[1]["body"].volume_cc, rel=0.01)


@pytest.mark.parametrize(
    ("role", "names"),
    {
        "ctv": ["CTV", " prostate ", "Prostata", "Prostaat", "Próstata", "CTV_7800"],
        "rectum": ["RECTUM", "Retto", "Rektum", "Recto", "Endeldarm"],
        "bladder": ["Bladder", "Vescica", "Harnblase", "Vessie", "Vejiga", "Blaas"],
        "femur_left": ["Femur_Head_L", "Lt Femoral Head", "femur left", "Hüftkopf li", "Tête fémorale G"],
    }.items(),
)
def test_usual_spellings_match_and_helper_structures_do_not(role, names):
    for name in names:
        assert match_roles([role], [name, "optRectum", "Rectum-PTV", "Femur_Head_R"], [], {}) == {role: name}


@pytest.mark.parametrize(
    ("drawn", "empty", "cause"),
    [
        (["Rectum", "Rectum_DL"], [], "ambiguous.*'Rectum', 'Rectum_DL'.*roles="),
        (["optRectum"], [], "missing.*'optRectum'"),
        (["Bladder"], ["Rectum"], "'Rectum'.*is empty"),
    ],
)
def test_a_role_is_never_guessed(drawn, empty, cause):
    with pytest.raises(InputError, match=cause):
        match_roles(["rectum"], drawn, empty, {})
