"""A dose-volume goal as a smooth function: the dose that a share of a structure passes."""

import numpy as np

from reopt.arrays import Floats, Integers, Mask, lottery
from reopt.delivery.apertures.sample import Sample
from reopt.delivery.apertures.terms import INACTIVE, MAX_VOXELS, Gradient, Iterate, ScalarTerm
from reopt.delivery.sequencing import Estimate
from reopt.evaluate.dvh import Dvh
from reopt.kernels import kernel

TAIL = 0.08  # a share under this is decided at the structure's surface, between the voxels
WORST_POINTS, RIM_POINTS, BULK_POINTS = 600, 2400, 1600
SMALL_VOXELS = 8000  # a larger structure gets more points, or the leaves would learn to miss the others
RAMP = 0.8  # half the width over which a point goes from counted to not counted


class DoseVolumeTerm(ScalarTerm):
    """It is computed on a stratified sample of points, and offset to agree with the whole histogram."""

    def value(self, at: Iterate) -> float:
        return self._smoothed(at.dose) + self.offset

    def add_gradient(self, factor: float, gradient: Gradient) -> None:
        _add_gradient(self.places, self.shares, self.by_point, self.sign * factor, gradient.dose)

    def select(self, near: Estimate, sampled: Mask) -> bool:
        tissue, excess = (
            self.constraint.tissue,
            self.sign * (near.value(self.constraint) - self.constraint.bound),
        )
        if excess < -INACTIVE and not self.multiplier:
            return False
        self._choose_points(tissue.doses(near.dose) if self._is_between_voxels else near.dose[tissue.voxels])
        sampled[tissue.shares[0] if self._is_coverage else self.voxels.ravel()] = True
        return True

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:
        self._offset_to(near.value(self.constraint), sample, near.dose[sample.voxels])

    def correct(self, sample: Sample, at: Iterate) -> None:
        """A target's cold tail changes its shape as the leaves close in, so its points are chosen again."""
        if self._is_coverage:
            tissue, on_grid = self.constraint.tissue, np.zeros(len(sample.places), np.float32)
            on_grid[sample.voxels] = at.dose
            self._choose_points(doses := tissue.doses(on_grid))
            dvh = Dvh.from_samples(doses, tissue.sample_cc, tissue.cc)
            self._offset_to(dvh.dose_at_percent(100 * (1 - self.constraint.share)), sample, at.dose)

    @property
    def _is_between_voxels(self) -> bool:
        return self.constraint.share < TAIL and self.constraint.tissue.samples_mm is not None

    @property
    def _is_coverage(self) -> bool:
        return self.sign < 0 and self._is_between_voxels

    def _choose_points(self, doses: Floats) -> None:
        """All the worst, many on the rim, and a few others."""
        tissue, share, signed, count = (
            self.constraint.tissue,
            self.constraint.share,
            self.sign * doses,
            len(doses),
        )
        tail = min(int(1.5 * share * count) + WORST_POINTS, count - 1, MAX_VOXELS) if share < TAIL else 0
        worst = signed > (np.partition(signed, -tail - 1)[-tail - 1] if tail else np.inf)
        rim = tissue.rim & ~worst if self._is_between_voxels else np.zeros(count, bool)
        more = max(len(tissue.voxels) / SMALL_VOXELS, 1) ** 2 if self._is_coverage else 1
        bulk = more * BULK_POINTS / (4 if tail else 1)
        strata = (worst, np.inf), (rim, more * RIM_POINTS), (~(worst | rim), bulk)
        sizes, draw = [int(np.count_nonzero(members)) for members, _ in strata], lottery(count)
        kept = [
            np.flatnonzero(members & (draw < np.float32(most / max(size, 1))))
            for (members, most), size in zip(strata, sizes, strict=True)
        ]
        points, counts = np.concatenate(kept), np.array([len(each) for each in kept])
        self.weights = np.repeat(np.divide(sizes, count * counts.clip(1)).astype(np.float32), counts)
        if self._is_between_voxels:
            self.voxels, shares = tissue.corners(points)
        else:
            self.voxels, shares = tissue.voxels[points, None], np.ones((len(points), 1))
        self.shares = (self.sign * shares).astype(np.float32)

    def _offset_to(self, value: float, sample: Sample, dose: Floats) -> None:
        self.places, self.level = sample.places[self.voxels], self.sign * value
        self.offset = value - self._smoothed(dose)

    def _smoothed(self, dose: Floats) -> float:
        share = min(float(self.constraint.share), 0.9999)
        self.level, self.by_point = smooth_quantile(
            dose, self.places, self.shares, self.weights, share, float(self.level)
        )
        return self.sign * self.level


@kernel
def smooth_quantile(
    dose: Floats, places: Integers, shares: Floats, weights: Floats, share: float, level: float
) -> tuple[float, Floats]:
    """The level that this share of the points passes, each counted by a cubic ramp; and its gradient.

    By Newton's method within a bracket. A kernel because that is several passes at every step of L-BFGS.
    """
    values, by_point, one = (
        np.empty(len(places), np.float32),
        np.empty(len(places), np.float32),
        np.float32(1),
    )
    for n in range(len(places)):
        value = np.float32(0)
        for k in range(places.shape[1]):
            value += shares[n, k] * dose[np.uint64(places[n, k])]
        values[n] = value
    low, high, density = -1e4, 1e4, np.float32(0)
    for _ in range(60):
        passing, density, at, steep = np.float32(0), np.float32(0), np.float32(level), np.float32(1 / RAMP)
        for n in range(len(values)):
            t = (values[n] - at) * steep
            t = one if t > one else -one if t < -one else t
            passing += weights[n] * (np.float32(0.5) + t * (np.float32(0.75) - np.float32(0.25) * t * t))
            by_point[n] = weights[n] * (one - t * t)
            density += by_point[n]
        low, high = (level, high) if passing > share else (low, level)
        step = float((passing - share) / (0.75 / RAMP * density + 1e-12))
        if abs(step) < 2e-3 and density > 0:
            level += step
            break
        level = level + min(max(step, -4.0), 4.0)
        level = level if low < level < high else (low + high) / 2
    return level, by_point / max(density, np.float32(1e-12))


@kernel
def _add_gradient(
    places: Integers, shares: Floats, by_point: Floats, factor: float, gradient: Floats
) -> None:
    for n in range(len(places)):
        if by_point[n] > 0:
            for k in range(places.shape[1]):
                gradient[places[n, k]] += factor * by_point[n] * shares[n, k]
