"""What no image shows: errors of position between the dose and the patient, and the margin that they need.

An error moves the patient rigidly through a dose that stays as it is (van Herk et al. 2000). So one day's
plan serves any number of courses, each with errors of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from reopt.anatomy.grid import Grid, as_point, trilinear
from reopt.arrays import Floats, Integers, Point
from reopt.kernels import kernel

COVERED = 0.9  # of the courses
PENUMBRA_MM = 3.2  # the standard deviation for which van Herk's formula is usually quoted


@dataclass(frozen=True)
class Error:
    """Standard deviations along x, y and z. The systematic part is common to a course's fractions."""

    systematic_mm: Point = (0, 0, 0)
    random_mm: Point = (0, 0, 0)

    @classmethod
    def combined(cls, errors: Sequence["Error"]) -> "Error":
        """Of independent ones."""
        parts = np.array([(each.systematic_mm, each.random_mm) for each in errors], float).reshape(-1, 2, 3)
        return cls(*map(as_point, np.sqrt((parts**2).sum(axis=0))))

    def van_herk_mm(self, penumbra_mm: float = PENUMBRA_MM) -> Floats:
        """Along each axis, the margin at which the CTV's minimum is 95% in 90% of the courses."""
        blur_mm = np.hypot(self.random_mm, penumbra_mm) - penumbra_mm
        return 2.5 * np.array(self.systematic_mm) + 1.64 * blur_mm

    def draw_mm(self, courses: int, fractions: int, seed: int) -> Floats:
        """(course, fraction, axis). A seed gives any error the same draws, so that plans compare in pairs.

        The systematic parts decide a margin, and are a Halton sequence, which needs fewer courses.
        """
        rng = np.random.default_rng([seed, 7])
        common = ndtri(qmc.Halton(3, seed=rng).random(courses).clip(1e-9, 1 - 1e-9))
        return (
            common[:, None] * self.systematic_mm
            + rng.standard_normal((courses, fractions, 3)) * self.random_mm
        )


@dataclass(frozen=True)
class DayDose:
    grid: Grid
    course_gy: Floats  # if every fraction were this day's
    points_mm: Floats  # where the followed points lie on this day; NaN where the grid does not reach


def summed_gy(days: Sequence[DayDose], errors_mm: Floats, unseen_gy: Floats) -> Floats:
    """(course, point). Each day stands for an equal run of the fractions, which are at least as many."""
    courses, fractions, _ = errors_mm.shape
    total = np.zeros((len(unseen_gy), courses), np.float32)
    day_of = np.arange(fractions) * len(days) // fractions
    for number, day in enumerate(days):
        seen = np.isfinite(day.points_mm[:, 0])
        steps = np.ascontiguousarray(errors_mm[:, day_of == number] / day.grid.spacing_mm)
        places = day.grid.position(day.points_mm[seen].astype(float))
        _add_shifted(day.course_gy.reshape(day.grid.shape), places, steps, np.flatnonzero(seen), total)
        total[~seen] += steps.shape[1] * unseen_gy[~seen, None]
    return np.ascontiguousarray(total.T) / np.float32(fractions)


def smallest_margin_mm(margins_mm: Floats, coverage: Floats, limit: float) -> float:
    """From which on enough courses reach the limit. `coverage` is (margin, course), for rising margins.

    It is interpolated. -inf if the smallest margin already does, and inf if the largest does not.
    """
    spare = np.quantile(coverage, 1 - COVERED, axis=1) - limit
    if not (short := np.flatnonzero(spare < 0)).size:
        return -np.inf
    if (last := short[-1]) == len(margins_mm) - 1:
        return np.inf
    return float(np.interp(0, spare[last : last + 2], margins_mm[last : last + 2]))


@kernel
def _add_shifted(dose: Floats, places: Floats, steps: Floats, rows: Integers, total: Floats) -> None:
    """A kernel because every point is read for each fraction of hundreds of courses."""
    for n in range(len(places)):
        x, y, z = places[n, 0], places[n, 1], places[n, 2]
        for course in range(steps.shape[0]):
            gy = 0.0
            for k in range(steps.shape[1]):
                gy += trilinear(
                    dose, x + steps[course, k, 0], y + steps[course, k, 1], z + steps[course, k, 2]
                )
            total[rows[n], course] += gy
