"""What a reference plan's LP leaves for later days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats, Point
from reopt.dose.beams import Beam, Field, as_maps, as_vector
from reopt.dose.projection import moments_of, projection
from reopt.fluence.problem import Start


@dataclass(frozen=True)
class WarmStart:
    fields: tuple[Field, ...]
    start: Start
    centre_mm: Floats  # of the target
    isocenter_mm: Point

    def carried(
        self,
        beams: Sequence[Beam],
        fields: Sequence[Field],
        centre_mm: Floats,
        targets_mm: tuple[Floats, Floats] | None = None,
    ) -> Start:
        """Moved along with the target, onto today's fields.

        With the points of the planned and of today's target, it is also stretched and sheared as they are.
        """
        shift_mm, maps = centre_mm - self.centre_mm, []
        moments: list[tuple[Floats, Floats]] = [(self.centre_mm, np.eye(3)), (centre_mm, np.eye(3))]
        moments = list(map(moments_of, targets_mm)) if targets_mm else moments
        planned = zip(self.fields, as_maps(self.fields, self.start.fluence), strict=True)
        for beam, new, (old, values) in zip(beams, fields, planned, strict=True):
            (u0, v0, width0, height0, shear0), (u, v, width, height, shear) = (
                projection(beam.axes[None, :2], centre - isocentre, spread)
                for (centre, spread), isocentre in zip(
                    moments, (self.isocenter_mm, beam.isocenter_mm), strict=True
                )
            )
            x, y = np.meshgrid(_middles(new.x_edges_mm), _middles(new.y_edges_mm))
            y0 = v0 + (y - v) * height0 / height
            x0 = u0 + shear0 * (y0 - v0) + (x - u - shear * (y - v)) * width0 / width
            places = [
                np.interp(at, _middles(edges), np.arange(len(edges) - 1))
                for at, edges in ((y0, old.y_edges_mm), (x0, old.x_edges_mm))
            ]
            maps.append(ndimage.map_coordinates(values, places, order=1, mode="nearest"))
        binding = {name: places + shift_mm for name, places in self.start.binding_mm.items()}
        return Start(as_vector(fields, maps), binding)


def _middles(edges_mm: Floats) -> Floats:
    return (edges_mm[1:] + edges_mm[:-1]) / 2
