"""The real cone-beam CT, cropped and moved, against the clinic's contours.

usage: python -m benchmarks.cone_beam
"""

from dataclasses import replace
from functools import cache

import numpy as np

import reopt
from benchmarks.patients import data_folder
from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.image import Image, outline_body
from reopt.anatomy.structure import Structure, Structures
from reopt.formats.intake import catalog_of, find_drawing
from reopt.formats.sources import read_sources
from reopt_registration import register

ORGANS = {"stomach": "Stomach_duo", "bowel": "Bowel_sm"}
LENGTH_MM = 100
# The lowest slice of each crop that holds the target, and how its frame is moved.
CROPS = {
    222: (0, 0, 0),
    231: (0, 0, 50),
    240: (-29, 29, -29),
    252: (0, 0, -50),
    264: (35, 35, 0),
    276: (0, 0, -30),
}


@cache
def pancreas() -> tuple[Image, Structures, Image, Structures]:
    """At planning, and on the day."""
    folder = data_folder() / "pancreas"
    planning = reopt.read(folder / "planning")
    names = {"ctv": "CTV"} | {role: f"{name}_planCT" for role, name in ORGANS.items()}
    planned = planning.drawing.structures(names, planning.image.slices_mm)
    drawing = find_drawing(catalog_of(read_sources(folder / "cone-beam-contours.dcm")))
    return (
        planning.image,
        {**planned, "body": outline_body(planning.image)},
        reopt.read_image(folder / "cone-beam").image,
        {role: drawing.structure(f"{name}_CBCT", None) for role, name in ORGANS.items()},
    )


def cropped(image: Image, low_mm: float, high_mm: float, shift_mm: np.ndarray) -> Image:
    kept = (image.slices_mm >= low_mm) & (image.slices_mm <= high_mm)
    hu, slices_mm = image.hu[kept], image.slices_mm[kept]
    origin_mm = as_point(np.r_[image.grid.origin_mm[:2], slices_mm[0]] + shift_mm)
    grid = Grid(origin_mm, image.grid.spacing_mm, hu.shape)
    return replace(image, hu=hu, grid=grid, slices_mm=slices_mm + shift_mm[2])


def dice(found: Structure, truth: Structure, within: Grid) -> float:
    a, b = found.mask(within), truth.mask(within)
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def main() -> None:
    planning, planned, today, truth = pancreas()
    low, high = today.grid.box_mm
    spans = [(low[2], high[2], (0, 0, 0)), *((z, z + LENGTH_MM, mm) for z, mm in CROPS.items())]
    for bottom, top, shift in spans:
        image = cropped(today, bottom, top, shift_mm := np.array(shift, float))
        found = register(planning, planned, image)
        whole = Grid.covering(low + shift_mm, high + shift_mm, 1.5)
        scores = {
            role: [
                round(dice(found.structures[role], each.moved(shift_mm), on), 2) for on in (image.grid, whole)
            ]
            for role, each in truth.items()
        }
        centre = np.r_[planned["ctv"].centroid_mm, 1]
        bones_mm = (np.linalg.solve(found.deformation.rigid, centre) - centre)[:3] - shift_mm
        print(
            f"z {bottom:.0f} to {top:.0f}, moved {shift}: bones {bones_mm.round()} mm, "
            f"correlation {found.checks.bone_correlation:.2f}; Dice in view and whole {scores}",
            flush=True,
        )


if __name__ == "__main__":
    main()
