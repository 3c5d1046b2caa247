"""Bones that repeat, that move apart, and that contrast passes for."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.cone_beam import cropped, dice, pancreas
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image, outline_body
from reopt.errors import InputError
from reopt_registration import register, simulate_day
from reopt_registration.motion import Motion
from tests.shapes import reviews, sphere

GRID = Grid.covering(np.array([-130.0, -100, -150]), np.array([130.0, 100, 150]), 3.0)
X, Y, Z = np.meshgrid(*GRID.axes_mm[::-1], indexing="ij", sparse=True)[::-1]
NOISE = np.random.default_rng(0).normal(size=(3, *GRID.shape))
ORGANS = 400 * ndimage.gaussian_filter(NOISE[0], 2)


def ball(centre_mm, radius_mm):
    x, y, z = centre_mm
    return (X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2 < radius_mm**2


def trunk(soft_hu, scan=1, bones=0):
    """Its vertebrae and ribs are all alike, 30 mm apart."""
    radius = np.hypot(X / 1.3, Y)
    vertebrae = (np.hypot(X, Y - 40) < 18) & (Z % 30 < 21)
    ribs = (np.abs(radius - 70) < 4) & (Z % 30 < 9) & (Y > 0)
    hu = np.where(radius < 88, soft_hu + 600 * (vertebrae | ribs) + bones, -1000) + 5 * NOISE[scan]
    return Image(hu.astype(np.int16), GRID, GRID.axes_mm[2])


def planned(image, **others):
    return image, {"ctv": sphere(15), **others, "body": outline_body(image)}


def test_soft_tissue_chooses_the_vertebra_though_the_frames_suggest_the_next():
    today = cropped(trunk(ORGANS, 2), -50, 50, np.array([0.0, 0, 30]))
    found = register(*planned(trunk(ORGANS)), today)
    assert found.deformation.rigid[:3, 3] == pytest.approx([0, 0, -30], abs=1)
    assert "Another match" not in reviews(found)


def test_where_nothing_tells_vertebrae_apart_the_image_is_refused():
    with pytest.raises(InputError, match=r"Another match of the bones, \d+ mm away, is as good"):
        register(*planned(trunk(0)), cropped(trunk(0, 2), -50, 50, np.zeros(3)))


def test_a_bone_and_a_second_target_are_each_followed_on_their_own():
    def patient(bone_mm, node_mm, scan):
        hollow = 900 * ball(bone_mm, 13) - 600 * ball(bone_mm, 8)
        return trunk(np.where(ball(node_mm, 10), 130, ORGANS), scan, hollow)

    bone_mm, node_mm = np.array([[55.0, -35, 10], [-55, -20, -20]])
    before = planned(
        patient(bone_mm, node_mm, 1), bone=sphere(13).moved(bone_mm), node=sphere(10).moved(node_mm)
    )
    bone_mm, node_mm = np.array([[55.0, -35, 3], [-55, -25, -14]])
    found = register(*before, patient(bone_mm, node_mm, 2), other_targets=["node"]).structures
    assert found["bone"].centroid_mm == pytest.approx(bone_mm, abs=1)
    assert found["node"].centroid_mm == pytest.approx(node_mm, abs=1.5)
    assert found["ctv"].centroid_mm == pytest.approx([0, 0, 0], abs=1)


@pytest.mark.parametrize("at_planning", [True, False])
def test_contrast_in_the_bladder_is_no_bone(pelvis, at_planning):
    def with_contrast(image, structures):
        return replace(image, hu=np.where(structures["bladder"].mask(image.grid), image.hu + 400, image.hu))

    day = simulate_day(*pelvis, motion=Motion(bladder_volume=1.6))
    image = with_contrast(*pelvis) if at_planning else pelvis[0]
    found = register(image, pelvis[1], with_contrast(day.image, day.structures))
    assert dice(found.structures["bladder"], day.structures["bladder"], day.image.grid) > 0.9
    assert found.deformation.rigid == pytest.approx(day.deformation.rigid, abs=0.5)
    assert "bones" not in reviews(found)


@pytest.mark.parametrize(("bottom_mm", "shift_mm"), [(222, (0, 0, 0)), (276, (20, -20, -40))])
def test_a_short_real_cone_beam_ct_is_matched_on_the_right_vertebra(data, bottom_mm, shift_mm):
    """The clinic aligned it on markers in the target."""
    (planning, structures, today, truth), shift_mm = pancreas(), np.array(shift_mm, float)
    image = cropped(today, bottom_mm, bottom_mm + 100, shift_mm)
    found = register(planning, structures, image)
    assert found.checks.bone_correlation > 0.8
    assert found.structures["ctv"].centroid_mm == pytest.approx(
        structures["ctv"].centroid_mm + shift_mm, abs=5
    )
    assert dice(found.structures["stomach"], truth["stomach"].moved(shift_mm), image.grid) >= 0.7
