"""What the synthetic patients are made of: shapes as fields on a grid, and a CT painted with them.

A shape is roughly the distance to its surface in mm, negative inside. So the least of two is their union.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.anatomy.structure import Structure, trace
from reopt.arrays import Floats, Point

SLICE_MM = 2.5


class Solids:
    def __init__(self, half_size_mm: Point, pixel_mm: float) -> None:
        half_mm = np.array(half_size_mm, float)
        self.grid = Grid.covering(-half_mm, half_mm, (pixel_mm, pixel_mm, SLICE_MM))
        axes = (axis.astype(np.float32) for axis in self.grid.axes_mm[::-1])
        self.z, self.y, self.x = np.meshgrid(*axes, indexing="ij", sparse=True)

    def ellipsoid(self, centre: Point, radii: Point, scale: float = 1.0) -> Floats:
        along = zip((self.x, self.y, self.z), centre, radii, strict=True)
        return (np.sqrt(sum(((a - c) / (r * scale)) ** 2 for a, c, r in along)) - 1) * min(radii) * scale

    def both_sides(self, centre: Point, radii: Point) -> Floats:
        mirrored = -centre[0], centre[1], centre[2]
        return np.minimum(self.ellipsoid(centre, radii), self.ellipsoid(mirrored, radii))

    def tube(self, x_mm: Floats | float, y_mm: Floats | float, radius_mm: float) -> Floats:
        """From the feet to the head. Its axis may bend, as a function of `z`."""
        return np.hypot(self.x - x_mm, self.y - y_mm) - radius_mm + np.zeros_like(self.z)

    def between(self, shape: Floats, low_mm: float, high_mm: float) -> Floats:
        return np.maximum(shape, np.maximum(low_mm - self.z, self.z - high_mm))

    def image(self, body: Floats, layers: Iterable[tuple[Floats, float]], rng: np.random.Generator) -> Image:
        """Each layer, a shape and its CT number, covers those before it. Texture and noise are added."""
        grid = self.grid
        texture = ndimage.gaussian_filter(rng.standard_normal(grid.shape, np.float32), (2, 4, 4))
        hu = np.full(grid.shape, AIR_HU, np.float32)
        for shape, number in layers:
            hu += np.clip(0.5 - shape / grid.spacing_mm[0], 0, 1) * (number - hu)
        hu += (body < 0) * 8 * texture / texture.std() + 10 * rng.standard_normal(grid.shape, np.float32)
        return Image(np.rint(np.maximum(hu, -1024)).astype(np.int16), grid, grid.axes_mm[2])

    def structures(self, shapes: Mapping[str, Floats]) -> dict[str, Structure]:
        return {role: trace(shape, *self.grid.axes_mm) for role, shape in shapes.items()}
