"""Goals as terms of an augmented Lagrangian (Powell 1969): stiffness x max(excess + shift, 0)^2.

After some steps of descent each shift grows by the excess that is left, until none is. Dose is in % of the
prescription, and is that of the voxels that the descent follows.
"""

from dataclasses import dataclass, field

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Integers, lottery
from reopt.evaluate.dvh import Dvh
from reopt.kernels import kernel

NEAR = 3.0  # voxels this near to a bound are followed
GUARDED = 30.0  # and those that are followed anyway are held from here
MOST_VOXELS = 12_000
TAIL = 0.08  # of a structure
WORST_POINTS, RIM_POINTS, BULK_POINTS = 600, 2400, 1600
RAMP = 0.8  # half the width over which a point goes from counted to not counted


@dataclass
class EachVoxel:
    """A min or a max."""

    sign: int
    stiffness: float
    voxels: Integers
    bounds: Floats
    margin: float = 0.0
    shifts: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.shifts = np.zeros(len(self.voxels), np.float32)

    def follow(self, dose: Floats, true_value: float) -> Integers:
        """The voxels that it needs, at this dose on the whole grid."""
        self.nearness = self.sign * (dose[self.voxels] - self.bounds) + self.shifts
        near = np.flatnonzero(self.nearness > -NEAR)
        return self.voxels[
            near[np.argpartition(-self.nearness[near], MOST_VOXELS)[:MOST_VOXELS]]
            if len(near) > MOST_VOXELS
            else near
        ]

    def bind(self, places: Integers, dose: Floats) -> None:
        """`places` has each voxel's among those followed, or -1."""
        self.own = np.flatnonzero((places[self.voxels] >= 0) & (self.nearness > -GUARDED))
        self.places = places[self.voxels[self.own]]
        self.aim()

    def add(self, dose: Floats, pull: Floats) -> float:
        return squared_excess(dose, self.places, self.sign, self.levels, self.prices, pull)

    def shift(self, dose: Floats) -> None:
        self.shifts[self.own] = np.maximum(self.sign * dose[self.places] - self.levels, 0)
        self.aim()

    def stiffen(self, factor: float) -> None:
        self.stiffness, self.shifts = factor * self.stiffness, self.shifts / np.float32(factor)

    def aim(self) -> None:
        self.prices = np.full(len(self.own), self.stiffness, np.float32)
        self.levels = (self.sign * self.bounds[self.own] - self.margin - self.shifts[self.own]).astype(
            np.float32
        )


@dataclass
class Scalar:
    """A bound on one number."""

    sign: int
    stiffness: float
    bound: float
    margin: float = 0.0
    shifted: float = 0.0
    wish: float = 0.0  # the goal's own bound, where `bound` is what the LP could reach
    price: float = 0.0  # of each % by which that is missed

    def cost(self, value: float) -> tuple[float, float]:
        """With its slope."""
        over, unmet = self._over(value), max(self.sign * (value - self.wish) + self.margin, 0.0)
        slope = 2 * self.stiffness * over + self.price * (unmet > 0)
        return self.stiffness * over**2 + self.price * unmet, self.sign * slope

    def shift_to(self, value: float) -> None:
        self.shifted = self._over(value)

    def stiffen(self, factor: float) -> None:
        self.stiffness, self.shifted = factor * self.stiffness, self.shifted / factor

    def _over(self, value: float) -> float:
        return max(self.sign * (value - self.bound) + self.margin + self.shifted, 0.0)


@dataclass(kw_only=True)
class Quantile(Scalar):
    """A dose-volume goal: the dose that a share of the tissue passes, smoothed and then offset."""

    tissue: Tissue
    share: float

    def follow(self, dose: Floats, true_value: float) -> Integers:
        between = self.share < TAIL and self.tissue.samples_mm is not None
        self._choose(self.tissue.doses(dose) if between else dose[self.tissue.voxels], between)
        self.true_value = true_value
        return self.tissue.shares[0] if self.is_edge else self.voxels.ravel()

    def _choose(self, doses: Floats, between: bool) -> None:
        """Points stand for the tissue: all the worst, many on its rim, and a few others.

        A tail lies at the rim, `between` voxels, so it is read at the tissue's samples.
        """
        tissue, signed = self.tissue, self.sign * doses
        count = len(signed)
        tail = (
            min(int(1.5 * self.share * count) + WORST_POINTS, count - 1, MOST_VOXELS)
            if self.share < TAIL
            else 0
        )
        worst = signed > (np.partition(signed, -tail - 1)[-tail - 1] if tail else np.inf)
        rim = tissue.rim & ~worst if between else np.zeros(count, bool)
        strata = (worst, np.inf), (rim, RIM_POINTS), (~(worst | rim), BULK_POINTS / (4 if tail else 1))
        sizes, luck = [int(np.count_nonzero(members)) for members, _ in strata], lottery(count)
        kept = [
            np.flatnonzero(members & (luck < np.float32(most / max(size, 1))))
            for (members, most), size in zip(strata, sizes, strict=True)
        ]
        points, counts = np.concatenate(kept), np.array([len(each) for each in kept])
        self.weights = np.repeat(np.divide(sizes, count * counts.clip(1)).astype(np.float32), counts)
        self.voxels, shares = (
            tissue.corners(points) if between else (tissue.voxels[points, None], np.ones((len(points), 1)))
        )
        self.shares = (self.sign * shares).astype(np.float32)

    @property
    def is_edge(self) -> bool:
        """The cold tail of a target. It is followed whole, for its shape changes as the leaves close in."""
        return self.sign < 0 and self.share < TAIL and self.tissue.samples_mm is not None

    def anchor(self, everywhere: Floats, places: Integers, dose: Floats) -> None:
        """Choose its points and make it true again, from the dose on the whole grid."""
        if self.is_edge:
            self._choose(doses := self.tissue.doses(everywhere), between=True)
            dvh = Dvh.from_samples(doses, self.tissue.sample_cc, self.tissue.cc)
            self.true_value = dvh.dose_at_percent(100 * (1 - self.share))
            self.bind(places, dose)

    def bind(self, places: Integers, dose: Floats) -> None:
        self.places, self.offset, self.guess = places[self.voxels], 0.0, self.sign * self.true_value
        self.offset = self.true_value - self._value(dose)

    def add(self, dose: Floats, pull: Floats) -> float:
        cost, slope = self.cost(self._value(dose))
        if slope:
            _pull_back(self.places, self.shares, self.slopes, self.sign * slope, pull)
        return cost

    def shift(self, dose: Floats) -> None:
        self.shift_to(self._value(dose))

    def _value(self, dose: Floats) -> float:
        self.guess, self.slopes = _quantile(
            dose, self.places, self.shares, self.weights, float(self.share), float(self.guess)
        )
        return self.sign * self.guess + self.offset


@kernel
def squared_excess(
    dose: Floats, places: Integers, sign: int, levels: Floats, prices: Floats, pull: Floats
) -> float:
    """sum(prices max(sign dose - levels, 0)^2). `pull` gains its slope. A kernel to spare temporaries."""
    total = 0.0
    for n in range(len(places)):
        place = np.uint64(places[n])
        over = max(np.float32(sign) * dose[place] - levels[n], np.float32(0))
        total += prices[n] * over * over
        pull[place] += np.float32(2 * sign) * prices[n] * over
    return total


@kernel
def _quantile(
    dose: Floats, places: Integers, shares: Floats, weights: Floats, share: float, level: float
) -> tuple[float, Floats]:
    """The level that this share of the points passes, each counted by a cubic ramp; and its slopes.

    By Newton's method within a bracket. A kernel because that is several passes at every step of the descent.
    """
    values, slopes, one = np.empty(len(places), np.float32), np.empty(len(places), np.float32), np.float32(1)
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
            slopes[n] = weights[n] * (one - t * t)
            density += slopes[n]
        low, high = (level, high) if passing > share else (low, level)
        step = float((passing - share) / (0.75 / RAMP * density + 1e-12))
        if abs(step) < 2e-3 and density > 0:
            level += step
            break
        level = level + min(max(step, -4.0), 4.0)
        level = level if low < level < high else (low + high) / 2
    return level, slopes / max(density, np.float32(1e-12))


@kernel
def _pull_back(places: Integers, shares: Floats, slopes: Floats, factor: float, pull: Floats) -> None:
    for n in range(len(places)):
        if slopes[n] > 0:
            for k in range(places.shape[1]):
                pull[places[n, k]] += factor * slopes[n] * shares[n, k]
