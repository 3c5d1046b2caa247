"""Kernels and other short cuts, each beside the plain way."""

import io

import numpy as np
import pydicom
import pytest
from scipy import linalg, ndimage

from reopt.anatomy.distance import distance_mm
from reopt.anatomy.grid import Grid
from reopt.anatomy.resample import gaussian
from reopt.anatomy.tissue import Tissue
from reopt.evaluate.dvh import Dvh
from reopt.fluence import step
from reopt.fluence.band import forward_substitute, solve_band
from reopt.formats.dicom.origin import item
from reopt.formats.dicom.packed import _decimals, packed, unpacked

GRID = Grid((-3, 2, 10), (2, 2.5, 3), (9, 12, 14))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("sigma", "truncate"), [(1.5, 3), ((0, 0.5, 0.5), 4), (6, 2.5)])
def test_smoothing_by_matrices_is_scipys(rng, sigma, truncate):
    values = rng.random((2, *GRID.shape))
    expected = np.array([ndimage.gaussian_filter(each, sigma, truncate=truncate) for each in values])
    assert gaussian(values, sigma, truncate) == pytest.approx(expected, abs=1e-5)


def test_distances_are_scipys_up_to_the_reach():
    outside = np.ones(GRID.shape, bool)
    outside[1, 5, 6] = outside[3, 4, 9] = False
    box, found = distance_mm(GRID, np.flatnonzero(~outside), 7)
    expected = ndimage.distance_transform_edt(outside, GRID.spacing_mm[::-1]).clip(0, 7)
    assert found == pytest.approx(expected[box], abs=1e-5)
    assert np.count_nonzero(found < 7) == np.count_nonzero(expected < 7)


def test_corners_and_shares_give_the_samples_doses_and_their_mean(rng):
    low, high = GRID.box_mm
    points, cc, dose = rng.uniform(low, high, (1500, 3)), rng.random(1500), rng.random(GRID.size)
    tissue, places = Tissue(GRID, np.arange(5), points, cc), (points - GRID.origin_mm) / GRID.spacing_mm
    expected = ndimage.map_coordinates(dose.reshape(GRID.shape), places.T[::-1], order=1, mode="nearest")
    voxels, shares = tissue.corners(np.arange(1500))
    assert GRID.position(points) == pytest.approx(places)
    assert (dose[voxels] * shares).sum(axis=1) == pytest.approx(expected, abs=1e-5)
    assert dose[tissue.shares[0]] @ tissue.shares[1] == pytest.approx(np.average(expected, weights=cc), 1e-5)


def test_the_histogram_of_voxels_has_numpys_quantiles(rng):
    dose, voxels = rng.normal(0, 9, GRID.size).astype(np.float32), np.arange(0, GRID.size, 2)
    dvh = Dvh.of(Tissue(GRID, voxels), dose)
    assert dvh.dose_gy[[0, -1]] == pytest.approx([dose[voxels].min(), dose[voxels].max()])
    assert dvh.mean_gy == pytest.approx(dose[voxels].mean(), abs=1e-4)
    assert dvh.volume_at(3) == pytest.approx(np.count_nonzero(dose[voxels] >= 3) * GRID.voxel_cc, rel=0.01)


def test_the_bands_kernels_solve_as_dense_algebra_does(rng):
    blocks, width = np.array([0, 23, 30, 70]), 7
    lower = linalg.block_diag(*(np.triu(np.tril(rng.random((n, n))), 1 - width) for n in np.diff(blocks)))
    lower += 3 * np.eye(70)
    band = np.column_stack([np.pad(np.diag(lower, -k), (0, k)) for k in range(width)])
    rows, half = rng.random((5, 70)).astype(np.float32), np.empty((47, 5))
    assert solve_band(band, blocks, rows[0]) == pytest.approx(np.linalg.solve(lower @ lower.T, rows[0]))
    forward_substitute(band, rows, 23, half)
    assert half == pytest.approx(np.linalg.solve(lower, rows.T)[23:])


def test_a_direction_changes_the_products_as_asked_and_a_corrector_pulls_them_in(rng):
    change, primal, dual = rng.uniform(0.01, 2, (3, 30))
    on_primal, on_dual = step._completed(change, primal, dual, dx := rng.random(12), dy := rng.random(18))
    assert dual * on_primal + primal * on_dual == pytest.approx(change)
    assert np.r_[on_primal[:12], on_dual[12:]] == pytest.approx(np.r_[dx, dy])
    products = (primal + 0.5 * on_primal) * (dual + 0.2 * on_dual)
    expected = np.maximum(products.clip(0.01, 1) - products, -1)
    assert step._correction(primal, dual, on_primal, on_dual, 0.5, 0.2, 0.1) == pytest.approx(expected)


def test_decimals_are_written_as_python_writes_them(rng):
    numbers = np.r_[0, -0.0, -1e-9, 1e-6, -0.05, 10, -100.5, 99999999.9, rng.normal(0, 300, 500).round(6)]
    expected = "\\".join(f"{round(n, 6) + 0.0:.6f}".rstrip("0").rstrip(".") for n in numbers)
    assert _decimals(numbers).tobytes().decode() == expected + " " * (len(expected) % 2)
    with pytest.raises(ValueError, match="not finite"):
        _decimals(np.array([np.nan]))


def test_a_packed_sequence_is_read_as_pydicom_reads_it_unless_it_breaks_off():
    keyword = "BeamLimitingDevicePositionSequence"
    mm, pitch = np.array([-1.5, 20]), [np.float32(2.5).tobytes()]
    device = packed(RTBeamLimitingDeviceType="ASYMX", LeafJawPositions=mm, TableTopPitchAngle=pitch)
    pydicom.dcmwrite(file := io.BytesIO(), item(**{keyword: [device] * 2}), implicit_vr=True)
    dataset = pydicom.dcmread(io.BytesIO(file.getvalue()), force=True)
    wanted = "RTBeamLimitingDeviceType", "LeafJawPositions", "TableTopPitchAngle"
    for _ in "packed", "as pydicom's objects":
        found = [[*map(each.get, wanted)] for each in unpacked(dataset, keyword, wanted)]
        assert [(kind, list(mm), deg) for kind, mm, deg in found] == [("ASYMX", [-1.5, 20], 2.5)] * 2
        assert [list(each.LeafJawPositions) for each in dataset[keyword]] == [[-1.5, 20]] * 2
    with pytest.raises(ValueError, match="breaks off"):
        unpacked(item(**{keyword: [device[:-2]]}), keyword, wanted)
