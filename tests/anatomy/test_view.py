from dataclasses import replace

import numpy as np
import pytest

from reopt.anatomy.view import find_view


@pytest.mark.parametrize(("padding", "noise"), [(-1000, 0), (-980, 0), (-900, 20), (-3024, 0), (0, 0)])
def test_the_edge_of_the_view_is_found_whatever_lies_beyond_it(pelvis, padding, noise):
    image, (x, y, _) = pelvis[0], pelvis[0].grid.axes_mm
    beyond = padding + noise * np.random.default_rng(0).standard_normal(image.hu.shape)
    hu = np.where(np.hypot(x - 10, y[:, None] + 5) < 125, image.hu, beyond).astype(np.int16)
    view = find_view(replace(image, hu=hu))
    assert view.centre_mm == pytest.approx([10, -5], abs=3)
    assert view.radii_mm == pytest.approx(125, abs=4)


def test_the_skin_of_a_whole_patient_is_not_taken_for_an_edge(pelvis):
    image, structures = pelvis
    assert find_view(image).mask(image.grid, 5)[structures["body"].mask(image.grid)].all()
