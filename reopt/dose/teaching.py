"""Two dose models from the literature, and a machine for a single slice. None of them is calibrated.

Each model is a pencil beam of one term, so the factored matrix serves it too.
"""

from dataclasses import replace

import numpy as np

from reopt.arrays import Floats
from reopt.dose.factored import FactoredMatrix
from reopt.dose.raytrace import DEPTH_STEP_MM, DEPTH_STEPS, OUTPUT_ONE
from reopt.errors import InputError
from reopt.machine.machine import UNCALIBRATED, Machine

SLICE_FIELD_MM = 300.0  # the height of the one leaf pair, and twice its travel
_DEPTHS_MM = DEPTH_STEP_MM * np.arange(DEPTH_STEPS)


def uncalibrated(machine: Machine, dose_model: str, single_slice: bool) -> Machine:
    """The geometric model has no off-axis factor, and edges as sharp as the tables allow."""
    beam, mlc = machine.beam, machine.mlc
    if dose_model == "geometric":
        sharp = beam.terms[0].model_copy(update={"sigma_mm": 1.0})
        beam = beam.model_copy(update={"terms": (sharp, sharp, sharp), "off_axis": ((0, 1),)})
    if single_slice:
        mlc = mlc.model_copy(update={"leaves": ((1, SLICE_FIELD_MM),), "max_span_mm": SLICE_FIELD_MM})
    return machine.model_copy(update={"name": UNCALIBRATED, "beam": beam, "mlc": mlc})


def geometric(matrix: FactoredMatrix) -> FactoredMatrix:
    """Khalaji (2013): the fluence, by the inverse square law, with neither attenuation nor scatter."""
    return _one_term(matrix, np.ones(DEPTH_STEPS))


def nizin(matrix: FactoredMatrix, machine: Machine, beamlet_mm: float) -> FactoredMatrix:
    """As Acosta et al. (2008) use it: each beamlet is a narrow round beam, with the machine's penumbra."""
    if not machine.nizin:
        raise InputError("The machine file has no constants for Nizin's formula. `reopt fit` writes them.")
    return _one_term(matrix, machine.nizin.dose(_DEPTHS_MM, beamlet_mm / np.sqrt(np.pi)))


def _one_term(matrix: FactoredMatrix, by_depth: Floats) -> FactoredMatrix:
    weights = np.zeros_like(matrix.depth_weights)
    weights[:, 0] = by_depth / by_depth.max() * matrix.model.gy_per_mu / OUTPUT_ONE
    return replace(matrix, depth_weights=weights)
