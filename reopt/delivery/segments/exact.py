"""The exact sequence with the least MU, as a yardstick for the few segments that are really used."""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.technique import Apertures
from reopt.dose.beams import Field


def sweep(field: Field, fluence: Floats) -> Apertures:
    """Both banks move one way (Bortfeld et al. 1994), which reaches the bound of Engel (2005).

    A column is uncovered once the falls up to it have been given, and covered again after the rises. The
    machine's limits are ignored: a smooth map takes hundreds of apertures, most of them tiny.
    """
    steps = np.diff(fluence, prepend=0)
    covered_at, uncovered_at = steps.clip(0).cumsum(axis=1), (-steps).clip(0).cumsum(axis=1)
    times = np.unique(np.r_[0, covered_at.ravel(), uncovered_at.ravel()])
    times = times[np.r_[True, np.diff(times) > 1e-12 * times[-1]]]
    during = (times[1:] + times[:-1])[:, None, None] / 2
    columns = np.stack([(covered_at < during).sum(axis=2), (uncovered_at < during).sum(axis=2)], axis=-1)
    return Apertures(np.diff(times), field.x_edges_mm[columns])
