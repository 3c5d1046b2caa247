"""How the time and memory of reading grow with ten times the slices, points or structures."""

import time
import tracemalloc

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structure
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.library.inspection import inspect_files
from reopt.protocol.schema import load_protocol

USUAL = {"slices": 60, "points": 100, "structures": 5}


def measure(slices: int, points: int, structures: int) -> tuple[float, float]:
    grid = Grid((-128, -128, 0), (1, 1, 200 / slices), (slices, 256, 256))
    image, angle = Image(np.zeros(grid.shape, np.int16), grid, grid.axes_mm[2]), np.linspace(0, 6.28, points)
    tube = Structure.from_contours(
        [np.c_[30 * np.cos(angle), 30 * np.sin(angle), z + 0 * angle] for z in image.slices_mm]
    )
    files, rtstruct = as_dicom(image, {f"tube{n}": tube for n in range(structures)}, synthetic_origin())
    began = time.process_time()
    inspect_files([*files, rtstruct], load_protocol())
    seconds = time.process_time() - began
    tracemalloc.start()
    inspect_files([*files, rtstruct], load_protocol())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    usual = [measure(**USUAL) for _ in range(2)][-1]
    print(f"{USUAL}: {usual[0]:.2f} s, {usual[1]:.0f} MB")
    for key, count in USUAL.items():
        time_, memory = np.divide(measure(**USUAL | {key: 10 * count}), usual)
        print(f"ten times the {key}: {time_:.1f} times the time, {memory:.1f} times the memory")
