"""Dose summed over fractions, in tissue that moves between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, thinned
from reopt.evaluate.dvh import Dvh

POINTS = 15_000  # in each structure


def sample_points(tissue: Tissue) -> tuple[Floats, Floats]:
    """Points of the planning anatomy, and the volume that each stands for."""
    points = tissue.grid.centres_mm(tissue.voxels) if tissue.samples_mm is None else tissue.samples_mm
    cc = np.ones(len(points)) if tissue.sample_cc is None else tissue.sample_cc
    kept = thinned(np.arange(len(points)), POINTS / len(points))
    return points[kept], cc[kept] * tissue.cc / cc[kept].sum()


def sample_points_by_dose(tissue: Tissue, dose_gy: Floats) -> tuple[Floats, Floats]:
    """Of a structure as large as the body, whose goals are about its hot spots."""
    hot = dose_gy[tissue.voxels] > 0.55 * dose_gy.max()
    strata = (tissue.voxels[hot], 3 * POINTS), (tissue.voxels[~hot], POINTS / 2)
    kept = [(thinned(voxels, most / len(voxels)), len(voxels)) for voxels, most in strata if len(voxels)]
    cc = [np.full(len(voxels), count * tissue.grid.voxel_cc / max(len(voxels), 1)) for voxels, count in kept]
    return tissue.grid.centres_mm(np.concatenate([voxels for voxels, _ in kept])), np.concatenate(cc)


def mapped_dose(
    points_mm: Floats, to_today: Callable[[Floats], Floats], grid: Grid, dose_gy: Floats
) -> Floats:
    """One day's dose at planning points; NaN where that day's grid does not reach."""
    today_mm, (low, high) = to_today(points_mm), grid.box_mm
    x, y, z = ((today_mm >= low - grid.spacing_mm) & (today_mm <= high + grid.spacing_mm)).T
    return np.where(x & y & z, grid.interpolate(dose_gy, today_mm), np.nan)


@dataclass
class Accumulation:
    """Physical dose, and the dose in 2 Gy fractions with the same linear-quadratic effect (Fowler 1989)."""

    point_cc: Mapping[str, Floats]
    alpha_beta_gy: Mapping[str, float]
    planned_gy: Mapping[str, Floats]  # of one fraction; it stands in where a day's image does not reach
    incomplete: set[str] = field(default_factory=set)  # structures of which some day missed a part
    _gy: dict[str, Floats] = field(default_factory=dict)
    _eqd2_gy: dict[str, Floats] = field(default_factory=dict)

    def add(self, fraction_gy: Mapping[str, Floats]) -> None:
        for name, dose in fraction_gy.items():
            if (unseen := np.isnan(dose)).any():
                self.incomplete.add(name)
            dose = np.where(unseen, self.planned_gy[name], dose).astype(float)
            self._gy[name] = self._gy.get(name, 0) + dose
            self._eqd2_gy[name] = self._eqd2_gy.get(name, 0) + self._eqd2(name, dose)

    def doses_gy(self, times: float, planned: int) -> dict[str, Floats]:
        """So many times the sum, and so many more fractions as planned."""
        return {name: times * gy + planned * self.planned_gy[name] for name, gy in self._gy.items()}

    def eqd2_gy(self, name: str, times: float, planned: int) -> Floats:
        """Likewise, of one structure."""
        return times * self._eqd2_gy[name] + planned * self._eqd2(name, self.planned_gy[name])

    def _eqd2(self, name: str, fraction_gy: Floats) -> Floats:
        return fraction_gy * (fraction_gy + self.alpha_beta_gy[name]) / (2 + self.alpha_beta_gy[name])

    def dvhs(self, eqd2: bool = False) -> dict[str, Dvh]:
        return self.histograms(self._eqd2_gy if eqd2 else self._gy)

    def histograms(self, doses_gy: Mapping[str, Floats]) -> dict[str, Dvh]:
        return {
            name: Dvh.from_samples(dose, self.point_cc[name], float(self.point_cc[name].sum()))
            for name, dose in doses_gy.items()
        }
