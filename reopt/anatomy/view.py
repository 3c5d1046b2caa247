"""Where an image really sees. Beyond that it is padded, and padding often looks just like air.

So the view is found by its shape. Skin curves away from any line or circle that touches it. The edge of a
view cuts through tissue: as much tissue lies along it as a little further in.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.arrays import Floats, Mask

PIXEL_MM = 2.0
MATTER_HU = -750  # even fat in a badly shaded cone-beam CT is above this
FURTHER_IN_MM = 6.0
SHORTEST_CUT_MM, BLUNT = 50.0, 0.75  # along the edge; and that length over the length further in
FEWEST_CUT_SLICES = 5
RADII_MM = (40.0, 280.0)  # a larger circle would pass for a flat couch


@dataclass(frozen=True)
class View:
    """A box, and within it a circle on each slice."""

    low_mm: Floats
    high_mm: Floats
    centre_mm: Floats  # (x, y)
    slices_mm: Floats
    radii_mm: Floats  # zero for a blank slice
    padding_hu: float

    def sees(self, x_mm: Floats, y_mm: Floats, z_mm: Floats, rim_mm: float = 0.0) -> Mask:
        """Whether places, whose coordinates broadcast, lie at least `rim_mm` inside within their slice."""
        nearest = np.rint(np.interp(z_mm, self.slices_mm, np.arange(len(self.slices_mm)))).astype(int)
        radius = np.where((z_mm > self.low_mm[2]) & (z_mm < self.high_mm[2]), self.radii_mm[nearest], 0)
        (left, front), (right, back) = self.low_mm[:2] + rim_mm, self.high_mm[:2] - rim_mm
        boxed = (x_mm > left) & (x_mm < right) & (y_mm > front) & (y_mm < back)
        away = np.where(boxed, np.hypot(x_mm - self.centre_mm[0], y_mm - self.centre_mm[1]), np.inf)
        return away < radius - rim_mm

    def mask(self, grid: Grid, rim_mm: float = 0.0) -> Mask:
        x, y, z = grid.axes_mm
        return self.sees(x, y[:, None], z[:, None, None], rim_mm)

    def cleared(self, image: Image) -> Image:
        """With air for padding."""
        if self.padding_hu < MATTER_HU:
            return image
        seen = self.mask(image.grid, PIXEL_MM)
        return replace(image, hu=np.where(seen, image.hu, np.int16(AIR_HU)))


def find_view(image: Image) -> View:
    thin = image.thinned(PIXEL_MM)
    (x, y, z), pixel_mm = thin.grid.axes_mm, thin.grid.spacing_mm[:2]
    content, padding_hu = _content(thin.hu)
    low, high = image.grid.box_mm
    filled = content.sum(axis=(1, 2)) * np.prod(pixel_mm) > SHORTEST_CUT_MM**2 / 4
    radii = np.where(filled, np.inf, 0)
    centre: Floats = np.zeros(2)
    if not filled.any():
        return View(low, high, centre, z, radii, padding_hu)

    # Where slices of padding were added, those beside them are blends of the two.
    radii[~ndimage.minimum_filter(filled, 3, mode="nearest")] = 0
    rows, columns = np.nonzero(np.count_nonzero(content, axis=0) >= min(2, filled.sum()))
    shadow, inside = np.column_stack([x[columns], y[rows]]), content[:, rows, columns]
    for axis in 0, 1:
        for sign, corner in (-1, low), (1, high):
            along = sign * shadow[:, axis]
            depths = along.max() - along + pixel_mm[axis] / 2
            if _is_cut(inside, depths, pixel_mm, pixel_mm[axis]).mean() > filled.mean() / 2:
                corner[axis] = sign * (along.max() + pixel_mm[axis] / 2)

    if circle := _hugging_circle(shadow, low, high, max(pixel_mm)):
        centre, radius = circle
        away = np.hypot(*(shadow - centre).T)
        if np.count_nonzero(_is_cut(inside, radius - away, pixel_mm, max(pixel_mm))) >= FEWEST_CUT_SLICES:
            radii = np.minimum(radii, radius)
            for k in np.flatnonzero(radii):  # a cone-beam's view narrows towards its ends
                own = float(away[inside[k]].max(initial=0))
                if own < radius - 3 and _is_cut(inside[k : k + 1], own - away, pixel_mm, max(pixel_mm))[0]:
                    radii[k] = own
    return View(low, high, centre, z, radii, padding_hu)


def _content(hu: np.ndarray) -> tuple[Mask, float]:
    """What is neither padding nor the air around it; and the padding, which is what fills the corners."""
    corners = np.array([hu[:, rows, columns].ravel() for rows in _ENDS for columns in _ENDS], np.float32)
    levels = np.median(corners, axis=1)
    padding = float(np.median(levels)) if np.ptp(levels) < 30 else AIR_HU
    noise = 1.5 * float(np.median(np.abs(corners - levels[:, None])))
    if padding + 5 * noise < MATTER_HU:
        return hu > MATTER_HU, padding
    smooth = ndimage.uniform_filter(hu.astype(np.float32), 3)
    apart = smooth - padding if padding < MATTER_HU else np.abs(smooth - padding)
    differs = apart > max(noise, MATTER_HU - padding, 15)
    return ndimage.minimum_filter(differs, (1, 3, 3), mode="nearest"), padding  # as smoothing had spread it


def _is_cut(inside: Mask, depths_mm: Floats, pixel_mm: tuple[float, float], band_mm: float) -> Mask:
    """For each slice, whether an edge cuts its content. `depths_mm` is how far inside it each pixel is."""
    at_edge, further_in = (
        np.count_nonzero(inside[:, (depths_mm > start) & (depths_mm <= start + band_mm)], axis=1)
        for start in (band_mm / 4, band_mm / 4 + FURTHER_IN_MM)
    )
    return (at_edge * np.prod(pixel_mm) / band_mm > SHORTEST_CUT_MM) & (at_edge > BLUNT * further_in)


def _hugging_circle(
    points_mm: Floats, low_mm: Floats, high_mm: Floats, pixel_mm: float
) -> tuple[Floats, float] | None:
    """Of the circles around all points, the one that has most of them on its rim."""
    if len(points_mm) < 100 or not np.ptp(points_mm, axis=0).all():
        return None
    hull = ConvexHull(points_mm)
    depths = -(points_mm @ hull.equations[:, :2].T + hull.equations[:, 2]).max(axis=1)
    unboxed = ((points_mm > low_mm[:2] + 2 * pixel_mm) & (points_mm < high_mm[:2] - 2 * pixel_mm)).all(axis=1)
    rim, vertices = points_mm[unboxed & (depths < pixel_mm)], points_mm[hull.vertices]
    triples = vertices[np.random.default_rng(0).integers(len(vertices), size=(1500, 3))]
    sides = triples[:, 1:] - triples[:, :1]
    usable = np.abs(np.linalg.det(sides)) > 1
    offsets = np.linalg.solve(sides[usable], (sides[usable] ** 2).sum(axis=2, keepdims=True) / 2)[..., 0]
    centres, radii = triples[usable, 0] + offsets, np.hypot(*offsets.T)
    reach = np.abs(vertices @ [1, 1j] - (centres @ [1, 1j])[:, None]).max(axis=1, initial=0)
    around = (reach < radii + pixel_mm / 2) & (radii > RADII_MM[0]) & (radii < RADII_MM[1])
    rim = rim[:: 1 + len(rim) // 600]
    if not around.any():
        return None
    centres, reach = centres[around], reach[around]
    on_rim = np.abs(rim @ [1, 1j] - (centres @ [1, 1j])[:, None]) > reach[:, None] - pixel_mm
    best = int(on_rim.sum(axis=1).argmax())
    return centres[best], float(reach[best])


_ENDS = (slice(3), slice(-3, None))
