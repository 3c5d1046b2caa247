import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import reopt


def test_the_lps_fluence_gives_the_target_its_prescription(case):
    matrix, grid = case.dose_matrix(), case.reference.grid
    assert isinstance(matrix, LinearOperator)
    dose_gy = (matrix @ matrix.fluence_mu).reshape(grid.shape)
    target = case.anatomy.structures["ctv"].mask(grid)
    assert dose_gy[target].mean() == pytest.approx(case.reference.dose_gy[target].mean(), rel=0.05)


def test_the_transpose_is_the_adjoint(case):
    matrix, rng = case.dose_matrix(), np.random.default_rng(0)
    by_voxel, fluence = (rng.random(size) for size in matrix.shape)
    assert by_voxel @ (matrix @ fluence) == pytest.approx((matrix.T @ by_voxel) @ fluence, rel=1e-4)
    assert not (matrix.T @ (0 * by_voxel)).any()


def test_a_beamlet_lies_where_its_table_says(case):
    matrix = case.dose_matrix()
    for column in np.flatnonzero(matrix.beamlets["gantry_deg"] == 0)[[0, 11, -1]]:
        dose = matrix @ (np.arange(matrix.shape[1]) == column)
        places = case.reference.grid.centres_mm() - case.reference.isocenter_mm
        core = (np.abs(places[:, 1]) < 6) & (dose > 0.1 * dose.max())
        x, _, z = np.average(places[core], axis=0, weights=dose[core])
        assert (x, z) == pytest.approx(matrix.beamlets[["x_mm", "y_mm"]][column].tolist(), abs=2)


def test_a_sparse_matrix_has_the_entries_over_its_threshold(case):
    matrix = case.dose_matrix()
    cut = matrix.to_sparse(0.02)
    assert cut.shape == matrix.shape
    for column in 0, 40, matrix.shape[1] - 1:
        unit = np.arange(matrix.shape[1]) == column
        whole, kept = matrix @ unit, cut @ unit
        clear = np.abs(whole / whole.max() - 0.02) > 1e-5
        assert kept[clear] == pytest.approx(np.where(whole > 0.02 * whole.max(), whole, 0)[clear], rel=1e-3)
    with pytest.raises(reopt.InputError, match="from 0 to under 1"):
        matrix.to_sparse(5)
