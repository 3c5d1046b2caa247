from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from reopt.anatomy.margins import Margin, shrink
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.errors import InputError
from reopt.evaluate.overlap import agreement
from reopt_registration import deformable, register, simulate_day
from reopt_registration.by_contours import match_contours
from reopt_registration.deformation import Deformation, jacobians
from reopt_registration.motion import Motion
from reopt_registration.organ_shifts import organ_shifts
from reopt_registration.simulate import as_cone_beam
from tests.shapes import reviews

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
    assert (found.method, found.density, reviews(found)) == ("deformable", density, "")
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


def test_where_the_field_folds_the_target_is_still_matched_on_itself(pelvis, day, monkeypatch):
    def crumpled(theirs, ours, field):
        return field + 40 * np.sin(np.arange(field.shape[-1], dtype=np.float32) / 4)

    monkeypatch.setattr(deformable, "refine", crumpled)
    found = register(*pelvis, day.image)
    assert (found.method, "folds tissue" in reviews(found)) == ("rigid", True)
    assert found.checks.least_jacobian > 0
    assert found.structures["ctv"].centroid_mm == pytest.approx(day.structures["ctv"].centroid_mm, abs=1)


def test_a_small_fold_is_smoothed_away():
    field = np.zeros((3, 11, 11, 11), np.float32)
    field[0, 5, 5, 5] = 3
    assert jacobians(field).min() < 0 < jacobians(deformable._unfolded(field)[0]).min()


def test_only_what_is_out_of_view_is_said_to_be(pelvis):
    found = register(*pelvis, cut(pelvis[0], 0, 57))
    above = [role for role in SOFT if pelvis[1][role].box_mm[1][2] > pelvis[0].slices_mm[57]]
    assert [f.structure for f in found.findings if "out of today's view" in f.text] == above != list(SOFT)


def test_soft_tissue_that_is_not_the_planned_one_is_doubted(pelvis):
    image = pelvis[0]
    soft = (image.hu < 150) & (image.hu > -300)
    mirrored = np.where(soft & soft[::-1, ::-1], image.hu[::-1, ::-1], image.hu)
    assert "unlike the planning CT's" in reviews(register(*pelvis, replace(image, hu=mirrored)))


@pytest.mark.parametrize(
    "motion",
    [Motion(target_slide_mm=(0, 0, 10)), Motion(target_shift_mm=(0, -15, 0), rectum_area=2)],
    ids=["slides up", "pushed forward"],
)
def test_a_gland_that_moves_against_its_neighbours_is_followed(pelvis, motion):
    day = simulate_day(*pelvis, motion=motion)
    truth = day.structures["ctv"].centroid_mm
    assert np.linalg.norm(truth - pelvis[1]["ctv"].centroid_mm) > 8
    assert np.linalg.norm(register(*pelvis, day.image).structures["ctv"].centroid_mm - truth) < 2.5


def test_a_doubled_bladder_is_followed(pelvis):
    day = simulate_day(*pelvis, motion=Motion(bladder_volume=2))
    assert day.structures["bladder"].volume_cc > 1.75 * pelvis[1]["bladder"].volume_cc
    assert dice(register(*pelvis, day.image).structures, day.structures).min() > 0.88


def test_simulated_days_share_no_texture_with_the_planning_ct(pelvis):
    image, bladder = pelvis[0], pelvis[1]["bladder"]
    urine = shrink(bladder, Margin.uniform(9)).mask(image.grid)
    today = simulate_day(*pelvis, motion=Motion()).image
    grain = [(hu - ndimage.gaussian_filter(hu, 1))[urine] for hu in (1.0 * image.hu, 1.0 * today.hu)]
    assert abs(np.corrcoef(*grain)[0, 1]) < 0.15


def test_a_poor_image_of_the_right_patient_is_not_called_another(pelvis):
    image, x = pelvis[0], pelvis[0].grid.axes_mm[0]
    noise = 60 * np.random.default_rng(0).standard_normal(image.hu.shape)
    shaded = np.where(image.hu > -500, 0.7 * image.hu + 1.8 * x - 100 + noise, image.hu).astype(np.int16)
    found = register(*pelvis, replace(image, hu=shaded))
    assert (found.density, "another patient" in reviews(found)) == ("deformed planning CT", False)
    assert np.linalg.norm(found.structures["ctv"].centroid_mm - pelvis[1]["ctv"].centroid_mm) < 2.5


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
