"""What a reference plan's LP leaves for later days."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Point
from reopt.dose.beams import Beam, Field, as_maps, as_vector
from reopt.fluence.problem import Start


@dataclass(frozen=True)
class WarmStart:
    fields: tuple[Field, ...]
    start: Start
    centre_mm: Floats  # of the target
    isocenter_mm: Point

    def carried(self, beams: Sequence[Beam], fields: Sequence[Field], centre_mm: Floats) -> Start:
        """Moved along with the target, onto today's fields."""
        shift_mm, maps = centre_mm - self.centre_mm, []
        planned = zip(self.fields, as_maps(self.fields, self.start.fluence), strict=True)
        for beam, new, (old, values) in zip(beams, fields, planned, strict=True):
            u, v, _ = beam.axes @ (shift_mm - np.subtract(beam.isocenter_mm, self.isocenter_mm))
            rows, columns = (
                _nearest(old.y_edges_mm + v, new.y_edges_mm),
                _nearest(old.x_edges_mm + u, new.x_edges_mm),
            )
            maps.append(values[np.ix_(rows, columns)])
        binding = {name: places + shift_mm for name, places in self.start.binding_mm.items()}
        return Start(as_vector(fields, maps), binding)


def _nearest(old_edges_mm: Floats, new_edges_mm: Floats) -> Integers:
    centres = (new_edges_mm[1:] + new_edges_mm[:-1]) / 2
    return np.clip(old_edges_mm.searchsorted(centres) - 1, 0, len(old_edges_mm) - 2)
