import numpy as np
import pytest

from reopt.delivery.techniques import set_up
from reopt.errors import InputError
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from tests.models.plain import cylinder

Y_MM = np.array([-60.0, -20, 20, 60])  # along the axis of a beam from the front; the surface is at -100


def along_the_axis(dose_model, **changes):
    beams = {"gantry_deg": [0], "isocenter_mm": [0, 0, 0], "beamlet_mm": 10}
    protocol = load_protocol("cylinder").changed({"dose_model": dose_model, "beams": beams} | changes, "")
    setup, patient = set_up(*cylinder("square"), protocol, load_machine())
    matrix = setup.aimed_at(patient.target_mm, 10)
    dose = matrix.dose(np.ones(matrix.fields[0].open.sum()))
    assert not setup.is_calibrated
    return setup.medium.grid.interpolate(dose, np.column_stack([0 * Y_MM, Y_MM, 0 * Y_MM]))


@pytest.mark.parametrize("single_slice", [True, False])
def test_the_geometric_dose_is_the_inverse_square_alone(single_slice):
    dose = along_the_axis("geometric", single_slice=single_slice, voxel_mm=4) * (1000 + Y_MM) ** 2
    assert dose / dose[0] == pytest.approx(1, abs=0.003)


def test_nizin_s_dose_falls_as_his_formula_says():
    k, depth, radius = load_machine().nizin, (100 + Y_MM) / 10, 1 / np.sqrt(np.pi)
    primary = (
        k.primary
        * np.exp(-k.attenuation_per_cm * (depth - 1.5))
        * (1 - np.exp(-k.equilibrium_per_cm * radius))
    )
    scatter = radius * depth * (k.scatter - k.scatter_fall * np.log(depth)) / (radius + 1.5)
    ratio = along_the_axis("nizin") * (1000 + Y_MM) ** 2 / (primary + scatter)
    assert ratio / ratio[0] == pytest.approx(1, abs=0.01)


def test_a_slice_that_misses_a_structure_is_refused():
    with pytest.raises(InputError, match="z = 50 mm misses"):
        along_the_axis("geometric", beams={"isocenter_mm": [0, 0, 50]})
