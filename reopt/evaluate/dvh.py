"""The cumulative dose-volume histogram."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Integers
from reopt.kernels import kernel

BINS = 8192


@dataclass(frozen=True)
class Dvh:
    dose_gy: Floats  # rising, from the lowest sample to the highest
    volume_cc: Floats  # that receives at least each dose
    mean_gy: float

    @classmethod
    def of(cls, tissue: Tissue, dose: Floats) -> "Dvh":
        if not tissue.cc:
            return EMPTY
        if tissue.sample_cc is None:
            return cls._counted(*_histogram_of_voxels(dose, tissue.voxels), tissue.cc)
        return cls.from_samples(tissue.doses(dose), tissue.sample_cc, tissue.cc)

    @classmethod
    def from_samples(cls, doses: Floats, sample_cc: Floats | None, cc: float) -> "Dvh":
        """Without `sample_cc`, all stand for the same volume."""
        if not cc:
            return EMPTY
        low = float(doses.min())
        width = max((float(doses.max()) - low) / BINS, 1e-12)
        weights = np.ones(len(doses)) if sample_cc is None else sample_cc
        return cls._counted(*_histogram(doses, weights, low, width), low, width, cc)

    @classmethod
    def _counted(cls, counts: Floats, total: float, low: float, width: float, cc: float) -> "Dvh":
        above = np.append(counts[::-1].cumsum()[::-1], 0)
        return cls(low + width * np.arange(BINS + 1), above * (cc / above[0]), float(total / above[0]))

    @property
    def cc(self) -> float:
        return float(self.volume_cc[0])

    @property
    def differential(self) -> tuple[Floats, Floats]:
        """The dose and the volume of each bin that has any."""
        doses_gy, cc = (self.dose_gy[1:] + self.dose_gy[:-1]) / 2, -np.diff(self.volume_cc)
        return doses_gy[cc > 0], cc[cc > 0]

    def dose_at(self, cc: float) -> float:
        """The least dose in the hottest `cc`."""
        return float(np.interp(-cc, -self.volume_cc, self.dose_gy))

    def dose_at_percent(self, percent: float) -> float:
        return self.dose_at(self.cc * percent / 100)

    def volume_at(self, gy: float) -> float:
        return float(np.interp(gy, self.dose_gy, self.volume_cc))


EMPTY = Dvh(np.zeros(2), np.zeros(2), 0.0)  # of an overlap, say, that is not there today


@kernel
def _histogram(doses: Floats, weights: Floats, low: float, width: float) -> tuple[Floats, float]:
    """With the weighted sum. A kernel because numpy needs three passes."""
    counts, total = np.zeros(BINS), 0.0
    for n in range(len(doses)):
        counts[min(max(int((doses[n] - low) / width), 0), BINS - 1)] += weights[n]
        total += weights[n] * doses[n]
    return counts, total


@kernel
def _histogram_of_voxels(dose: Floats, voxels: Integers) -> tuple[Floats, float, float, float]:
    """With the sum, the lowest and the bins' width. A kernel because a body has millions of voxels."""
    low = high = dose[voxels[0]]
    for voxel in voxels:
        value = dose[np.uint64(voxel)]
        if not low <= value <= high:
            low, high = np.minimum(low, value), np.maximum(high, value)
    width, counts, total = max(float(high - low) / BINS, 1e-12), np.zeros(BINS, np.int32), 0.0
    for voxel in voxels:
        value = dose[np.uint64(voxel)]
        counts[min(np.uint64(np.int64((value - low) * np.float32(1 / width))), np.uint64(BINS - 1))] += 1
        total += value
    return counts.astype(np.float64), total, float(low), width
