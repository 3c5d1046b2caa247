"""The cumulative dose-volume histogram."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats
from reopt.kernels import kernel

BINS = 8192


@dataclass(frozen=True)
class Dvh:
    dose_gy: Floats  # rising, from the lowest sample to the highest
    volume_cc: Floats  # that receives at least each dose
    mean_gy: float

    @classmethod
    def of(cls, tissue: Tissue, dose: Floats) -> "Dvh":
        return cls.from_samples(tissue.doses(dose), tissue.sample_cc, tissue.cc)

    @classmethod
    def from_samples(cls, doses: Floats, sample_cc: Floats | None, cc: float) -> "Dvh":
        low = float(doses.min())
        width = max((float(doses.max()) - low) / BINS, 1e-12)
        counts, total = _histogram(doses, np.empty(0) if sample_cc is None else sample_cc, low, width)
        above = np.r_[counts[::-1].cumsum()[::-1], 0] * cc / counts.sum()
        return cls(low + width * np.arange(BINS + 1), above, float(total / counts.sum()))

    @property
    def cc(self) -> float:
        return float(self.volume_cc[0])

    def dose_at(self, cc: float) -> float:
        """The least dose in the hottest `cc`."""
        return float(np.interp(-cc, -self.volume_cc, self.dose_gy))

    def dose_at_percent(self, percent: float) -> float:
        return self.dose_at(self.cc * percent / 100)

    def volume_at(self, gy: float) -> float:
        return float(np.interp(gy, self.dose_gy, self.volume_cc))


@kernel
def _histogram(doses: Floats, weights: Floats, low: float, width: float) -> tuple[Floats, float]:
    """With the weighted sum; no weights means equal ones. A kernel because a body has millions of samples."""
    counts, total = np.zeros(BINS), 0.0
    for n in range(len(doses)):
        weight = weights[n] if len(weights) else 1.0
        counts[min(max(int((doses[n] - low) / width), 0), BINS - 1)] += weight
        total += weight * doses[n]
    return counts, total
