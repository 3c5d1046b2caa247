"""The gamma index of Low et al. (1998), with a global dose criterion."""

from collections.abc import Callable

import numpy as np

from reopt.arrays import Floats

REACH = 2  # the search ends at this many distance criteria, and larger indices are reported as this


def gamma(
    points_mm: Floats,
    reference: Floats,
    evaluated: Callable[[Floats], Floats],
    dose_gy: float,
    distance_mm: float,
    enough: float = 0.0,
) -> Floats:
    """The index at each reference point, in any number of dimensions. It passes at 1 or less.

    `evaluated` gives the other dose at any points; `dose_gy` and `distance_mm` are the two criteria.
    With `enough`, only which side of that an index lies on is exact, which is far quicker.
    """
    dimensions = points_mm.shape[1]
    steps = np.linspace(-REACH, REACH, 401 if dimensions == 1 else 33)
    offsets = np.stack(np.meshgrid(*[steps] * dimensions), axis=-1).reshape(-1, dimensions)
    squared = np.full(len(points_mm), float(REACH**2))
    undecided = np.arange(len(points_mm))
    for offset in offsets[np.argsort((offsets**2).sum(axis=1))]:
        undecided = undecided[squared[undecided] > max(offset @ offset, enough**2)]
        if not len(undecided) or 0 < enough**2 < offset @ offset:
            break
        difference = (evaluated(points_mm[undecided] + distance_mm * offset) - reference[undecided]) / dose_gy
        squared[undecided] = np.minimum(squared[undecided], difference**2 + offset @ offset)
    return np.sqrt(squared)
