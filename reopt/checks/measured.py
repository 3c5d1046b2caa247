"""A measured or independently computed dose beside ours on the phantom, by gamma (Low et al. 1998)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Mask, thinned
from reopt.checks.phantom import Phantom
from reopt.datafile import decode
from reopt.errors import InputError
from reopt.evaluate.gamma import gamma
from reopt.formats.intake import catalog_of, find_dose
from reopt.formats.sources import Source
from reopt.formats.tables import read_table

COLUMNS = (*(f"^{axis}(?![a-z])" for axis in "xyz"), "dose|^gy$")
SURFACE_MM = 10.0  # no detector lies nearer to the phantom's surface
MOST_POINTS, FEWEST_POINTS = 20_000, 10
HIGH = 0.5  # of the maximum: where the two doses' ratio is taken
OTHER_UNIT = 1.8  # a ratio past this is no fault of the delivery


@dataclass(frozen=True)
class Criteria:
    """By default those of TG-218 (Miften et al. 2018). Doses are in % of our maximum in the phantom."""

    dose_percent: float = 3.0
    distance_mm: float = 2.0
    threshold_percent: float = 10.0
    pass_percent: float = 95.0

    def __post_init__(self) -> None:
        ranges = {
            "dose_percent": (0.1, 20),
            "distance_mm": (0.1, 10),
            "threshold_percent": (0, 90),
            "pass_percent": (1, 100),
        }
        for name, (least, most) in ranges.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError(f"The criterion {name} is from {least:g} to {most:g}, not {value:g}.")


@dataclass(frozen=True)
class Comparison:
    """At the points that were judged."""

    criteria: Criteria
    points_mm: Floats
    measured_gy: Floats
    planned_gy: Floats
    passes: Mask

    @property
    def pass_percent(self) -> float:
        return 100 * float(np.mean(self.passes))

    @property
    def passed(self) -> bool:
        return self.pass_percent >= self.criteria.pass_percent

    @property
    def dose_ratio(self) -> float:
        """The median of measured over planned, in the high dose."""
        high = self.planned_gy >= HIGH * self.planned_gy.max()
        return float(np.median(self.measured_gy[high] / self.planned_gy[high].clip(1e-9)))

    @property
    def verdict(self) -> str:
        each = self.criteria
        return (
            f"QA {'passed' if self.passed else 'FAILED'}: {self.pass_percent:.1f}% of {len(self.passes):,} "
            f"points above {each.threshold_percent:g}% pass {each.dose_percent:g}%/{each.distance_mm:g} mm, "
            f"and {each.pass_percent:g}% must. "
            f"The high dose is {100 * (self.dose_ratio - 1):+.1f}% from the plan's."
        )


def read_measured(files: Sequence[Source]) -> tuple[Floats, Floats]:
    """Points in mm and their Gy: a table of x, y, z and dose, or the voxels of a dose file."""
    if len(files) != 1 or not files[0].name.lower().endswith((".csv", ".txt")):
        grid, gy, *_ = find_dose(catalog_of(files))
        voxels = np.flatnonzero(np.ones(grid.size, bool) if grid.size < 4e6 else gy.ravel() > 0)
        return grid.centres_mm(voxels), gy.ravel()[voxels]
    try:
        table, heading = read_table(decode(files[0].content), COLUMNS)
        if table.shape[1] != len(COLUMNS):
            raise ValueError(f"it has {table.shape[1]} columns, and no heading that names those four")
        if re.search(r"(?<![a-z])cm(?![a-z])", heading, re.IGNORECASE):
            raise ValueError("its heading speaks of cm")
    except ValueError as error:
        raise InputError(
            f"{files[0].name!r} is not a table of x, y and z in mm, and the dose in Gy: {error}."
        ) from None
    return table[:, :3], table[:, 3]


def compare(phantom: Phantom, points_mm: Floats, measured_gy: Floats, criteria: Criteria) -> Comparison:
    """The measurement gives the points. One counts where either dose is above the threshold."""
    if not (np.isfinite(points_mm).all() and np.isfinite(measured_gy).all()):
        raise InputError("The measurement holds something that is not a number.")
    grid, half_mm = phantom.medium.grid, phantom.body.box_mm[1] - SURFACE_MM

    def planned(mm: Floats) -> Floats:
        return grid.interpolate(phantom.dose_gy, mm)

    within = (np.hypot(*points_mm.T[:2]) <= half_mm[0]) & (np.abs(points_mm[:, 2]) <= half_mm[2])
    points_mm, measured_gy, most_gy = points_mm[within], measured_gy[within], float(phantom.dose_gy.max())
    judged: Integers = np.flatnonzero(
        np.maximum(planned(points_mm), measured_gy) > criteria.threshold_percent / 100 * most_gy
    )
    if len(judged) < FEWEST_POINTS:
        raise InputError(
            f"Only {len(judged)} measured points lie in the phantom's dose, and {FEWEST_POINTS} are needed. "
            "Give positions in mm from the phantom's centre."
        )
    judged = thinned(judged, MOST_POINTS / len(judged))
    points_mm, measured_gy = points_mm[judged], measured_gy[judged]
    indices = gamma(
        points_mm,
        measured_gy,
        planned,
        criteria.dose_percent / 100 * most_gy,
        criteria.distance_mm,
        enough=1.0,
    )
    found = Comparison(criteria, points_mm, measured_gy, planned(points_mm), indices <= 1)
    if found.dose_ratio > OTHER_UNIT:
        raise InputError(
            f"The measured dose is {found.dose_ratio:.3g} times the plan's. Give it in Gy, for one fraction."
        )
    return found
