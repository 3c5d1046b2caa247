from dataclasses import replace

import numpy as np
import pytest

from reopt.anatomy.grid import Grid
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.errors import InputError
from reopt.evaluate.overlap import agreement
from reopt_registration import deformable, register, simulate_day
from reopt_registration.by_contours import match_contours
from reopt_registration.deformation import Deformation
from reopt_registration.motion import Motion
from reopt_registration.organ_shifts import organ_shifts
from reopt_registration.simulate import as_cone_beam

MOTION = Motion((4, -3, 5), (1, 0, -1), (1, -6, 3), (8, 0, 0), bladder_volume=1.5, rectum_area=1.3, fat_mm=-3)
SOFT = ("ctv", "rectum", "bladder")


@pytest.fixture(scope="module")
def day(pelvis):
    return simulate_day(*pelvis, motion=MOTION)


def dice(found, truth):
    return np.array([agreement(found[role], truth[role], 1.5)[0] for role in SOFT])


def test_a_simulated_day_is_invertible_with_rigid_bone_and_the_motion_asked_for(pelvis, day):
    structures, deformation = pelvis[1], day.deformation
    points = np.random.default_rng(0).uniform(-60, 60, (500, 3))
    assert deformation.least_jacobian() > 0
    assert deformation.to_planning(deformation.to_today(points)) == pytest.approx(points, abs=0.05)
    hip = structures["femur_left"].centroid_mm + points / 6
    assert deformation.to_today(hip) == pytest.approx(Deformation(deformation.rigid).to_today(hip), abs=0.1)
    assert day.structures["ctv"].centroid_mm == pytest.approx([5, -9, 8], abs=0.7)
    assert day.structures["bladder"].volume_cc > 1.25 * structures["bladder"].volume_cc
    assert (
        day.structures["body"].box_mm[1][0] - day.structures["body"].box_mm[0][0]
        < np.ptp(np.array(structures["body"].box_mm)[:, 0]) - 3
    )


@pytest.mark.parametrize(("cone_beam", "density"), [(False, "daily image"), (True, "deformed planning CT")])
def test_contours_are_carried_better_than_bone_alone_can(pelvis, day, cone_beam, density):
    day = as_cone_beam(day, np.array([5.0, 10, -5])) if cone_beam else day
    found = register(*pelvis, day.image)
    rigid = {
        role: Deformation(found.deformation.rigid).carry(pelvis[1][role], day.image.slices_mm)
        for role in SOFT
    }
    assert (found.method, found.density, found.warnings) == ("deformable", density, ())
    assert dice(rigid, day.structures).max() < 0.88 < dice(found.structures, day.structures).min()
    assert found.structures["body"].volume_cc > 0.8 * day.structures["body"].volume_cc


def test_a_pure_shift_comes_back_in_any_frame(pelvis):
    image, shift = pelvis[0], np.array([213.3, -87.1, 510.7])
    today = replace(
        image,
        grid=replace(image.grid, origin_mm=image.grid.origin_mm + shift),
        slices_mm=image.slices_mm + shift[2],
    )
    assert register(*pelvis, today).structures["ctv"].centroid_mm - pelvis[1][
        "ctv"
    ].centroid_mm == pytest.approx(shift, abs=0.5)


def cut(image, first, end):
    grid = replace(
        image.grid,
        origin_mm=(*image.grid.origin_mm[:2], image.slices_mm[first]),
        shape=(end - first, *image.grid.shape[1:]),
    )
    return replace(image, hu=image.hu[first:end], grid=grid, slices_mm=image.slices_mm[first:end])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda image: synthetic_pelvis(seed=3, pixel_mm=3)[0], "another patient"),
        (lambda image: cut(image, 38, 72), "misses"),
        (lambda image: cut(image, 52, 72), "misses"),
        (lambda image: replace(image, hu=np.full_like(image.hu, -1000)), "blank"),
        (lambda image: replace(image, hu=np.zeros_like(image.hu)), "blank"),
        (lambda image: replace(image, position="HFP"), "lies HFP today"),
    ],
)
def test_the_wrong_image_is_refused(pelvis, spoil, cause):
    with pytest.raises(InputError, match=cause):
        register(*pelvis, spoil(pelvis[0]))


def test_a_field_that_folds_gives_way_to_the_rigid_match(pelvis, day, monkeypatch):
    monkeypatch.setattr(deformable, "LEVELS", ((6.0, 20, 0.1), (4.0, 20, 0.1), (2.5, 10, 0.1)))
    found = register(*pelvis, day.image)
    assert found.method == "rigid"
    assert "folds tissue" in found.warnings[0]
    assert found.structures["bladder"].volume_cc == pytest.approx(pelvis[1]["bladder"].volume_cc, rel=0.02)


def test_a_small_fold_is_smoothed_away():
    grid, field = Grid((0, 0, 0), (2.5, 2.5, 2.5), (11, 11, 11)), np.zeros((11, 11, 11, 3), np.float32)
    field[5, 5, 5, 0] = 8
    folded = Deformation(grid=grid, displacement_mm=field)
    assert folded.least_jacobian() < 0 < deformable._unfolded(folded).least_jacobian()


def test_an_organ_partly_out_of_view_is_a_warning(pelvis):
    assert any(
        "of 'bladder' is out of today's view" in w for w in register(*pelvis, cut(pelvis[0], 0, 57)).warnings
    )


def test_soft_tissue_that_is_not_the_planned_one_is_doubted(pelvis):
    image = pelvis[0]
    soft = (image.hu < 150) & (image.hu > -300)
    mirrored = np.where(soft & soft[::-1, ::-1], image.hu[::-1, ::-1], image.hu)
    assert register(*pelvis, replace(image, hu=mirrored)).warnings


def test_contours_alone_give_a_deformation_that_maps_them(pelvis, day):
    found = match_contours(pelvis[1], day.structures)
    assert (
        dice({role: found.carry(pelvis[1][role], day.image.slices_mm) for role in SOFT}, day.structures).min()
        > 0.9
    )


def test_the_nine_anatomies_of_the_thesis(pelvis):
    days, planned = organ_shifts(pelvis[1]), pelvis[1]
    day = days["rectum anterior, bladder larger"]
    assert len(days) == 9
    assert day["rectum"].centroid_mm - planned["rectum"].centroid_mm == pytest.approx([0, -5, 0], abs=0.01)
    assert np.diff(day["bladder"].box_mm, axis=0) - np.diff(
        planned["bladder"].box_mm, axis=0
    ) == pytest.approx(np.array([[0, 5, 0]]))
