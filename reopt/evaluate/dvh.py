"""The cumulative dose-volume histogram."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.evaluate.tissue import Tissue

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
        bins = np.minimum(((doses - low) / width).astype(np.intp), BINS - 1)
        counts = np.bincount(bins, sample_cc, BINS)
        above = np.r_[counts[::-1].cumsum()[::-1], 0] * cc / counts.sum()
        mean = doses.mean(dtype=float) if sample_cc is None else doses @ sample_cc / cc
        return cls(low + width * np.arange(BINS + 1), above, float(mean))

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
