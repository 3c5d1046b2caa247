import numpy as np

from reopt.anatomy.grid import Grid
from reopt.dose.medium import Medium


def test_a_pocket_of_gas_takes_its_rim_and_leaves_lung_and_fat():
    """Otherwise the correction would jump from nothing to its largest between two voxels."""
    grid = Grid((0, 0, 0), (5, 5, 5), (20, 20, 40))
    density = np.ones(grid.shape, np.float32)
    density[:, :, 25:] = 0.3
    density[:, :, 24] = 0.7
    density[10, 10, 4:9] = 0.92, 0.1, 0.6, 1, 0.6
    body = np.ones(grid.shape, bool)
    found = Medium(grid, density, body, ~body).gas_among(np.arange(grid.size))
    assert np.transpose(np.unravel_index(found, grid.shape)).tolist() == [[10, 10, 5], [10, 10, 6]]
