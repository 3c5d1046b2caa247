"""How far a fluence is from the goals, as a smooth number that leaves and weights can descend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Integers, distinct, thinned
from reopt.dose.matrix import DoseMatrix
from reopt.kernels import kernel

# Voxels this near to their aim, in % of the prescription, are all followed. Of those further off a sample
# stands guard, or the leaves would be free to put hot and cold spots there.
NEAR, GUARDED = 2.0, 25.0
GUARD_EVERY = 8
TAIL_SAMPLES = 4000


@dataclass(frozen=True)
class VoxelAim:
    """The squared excess of each voxel, but for the `exempt` worst."""

    sign: int
    level: float
    weight: float
    voxels: Integers
    exempt: int
    shares: Floats | None = None  # where `voxels` has a row for each sample, whose dose is a blend of theirs


@dataclass(frozen=True)
class MeanAim:
    sign: int
    level: float
    weight: float
    row: Floats


class Penalty:
    """Holds for fluences near the given one, whose true `dose` also corrects what `matrix` leaves out."""

    def __init__(
        self,
        aims: Sequence[VoxelAim],
        means: Sequence[MeanAim],
        matrix: DoseMatrix,
        fluence: Floats,
        dose: Floats,
    ) -> None:
        self.aims, self.means = (
            [
                part
                for aim in aims
                for part in (_narrowed(aim, dose) if aim.shares is None else [aim])
                if len(part.voxels)
            ],
            means,
        )
        voxels, places = distinct(
            np.concatenate([np.zeros(1, int), *(aim.voxels.ravel() for aim in self.aims)]), len(dose)
        )
        self.places = np.split(places[1:], np.cumsum([aim.voxels.size for aim in self.aims]))[:-1]
        self.matrix = matrix.restrict(voxels)
        self.correction = dose[voxels] - self.matrix.dose(fluence)

    def __call__(self, fluence: Floats) -> tuple[float, Floats]:
        """The penalty, and its gradient."""
        dose = self.matrix.dose(fluence) + self.correction
        total, pull = 0.0, np.zeros(len(dose))
        for aim, places in zip(self.aims, self.places, strict=True):
            shares = np.empty((0, 0)) if aim.shares is None else aim.shares
            terms = aim.sign, float(aim.level), aim.exempt, float(aim.weight)
            total += _squared_excess(dose, places, shares, terms, pull)
        pulled = np.flatnonzero(pull != 0)
        gradient = self.matrix.mean_row(pulled, pull[pulled])
        for mean in self.means:
            if (over_mean := mean.sign * float(mean.row @ fluence - mean.level)) > 0:
                total += mean.weight * over_mean**2
                gradient += 2 * mean.weight * mean.sign * over_mean * mean.row
        return total, gradient


@kernel
def _squared_excess(
    dose: Floats, places: Integers, shares: Floats, aim: tuple[int, float, int, float], pull: Floats
) -> float:
    """One aim's penalty; its slope is added to `pull`. A kernel because numpy needs a dozen passes."""
    (sign, level, exempt, weight), blended = aim, len(shares) > 0
    each = shares.shape[1] if blended else 1
    over, excess, count = np.empty(len(places) // each, np.int64), np.empty(len(places) // each), 0
    for n in range(len(over)):
        read = 0.0
        for k in range(each):
            read += dose[np.uint64(places[each * n + k])] * (shares[n, k] if blended else 1.0)
        over[count], excess[count] = n, sign * (read - level)
        count += excess[count] > 0
    if count <= exempt:
        return 0.0
    total = 0.0
    for m in (
        np.argpartition(excess[:count], count - exempt - 1)[: count - exempt] if exempt else np.arange(count)
    ):
        total += weight * excess[m] ** 2
        for k in range(each):
            share = shares[over[m], k] if blended else 1.0
            pull[places[each * over[m] + k]] += 2 * weight * sign * excess[m] * share
    return total


def _narrowed(aim: VoxelAim, dose: Floats) -> tuple[VoxelAim, VoxelAim]:
    """The voxels near the aim, and the guards. Those far past the aim stay exempt, and are not followed."""
    excess = aim.sign * (dose[aim.voxels] - aim.level)
    near, exempt = excess > -NEAR, aim.exempt
    guards = thinned(aim.voxels[~near & (excess > -GUARDED)], 1 / GUARD_EVERY)
    if np.count_nonzero(near) <= exempt:
        near[:] = False
        guards = guards[: len(guards) * (exempt < len(guards))]
    elif exempt:
        cut = np.partition(excess[near], -exempt)[-exempt]
        far = excess > max(cut, 0) + 2 * NEAR
        near, exempt = near & ~far, exempt - int(np.count_nonzero(far))
    return replace(aim, voxels=aim.voxels[near], exempt=exempt), replace(aim, voxels=guards, exempt=0)


def on_samples(aim: VoxelAim, tissue: Tissue, dose: Floats) -> VoxelAim:
    """An aim at a histogram's tail, moved to the samples: the tail lies at the surface, between voxels."""
    excess = aim.sign * (tissue.doses(dose) - aim.level)
    denser = len(excess) / len(tissue.voxels)
    exempt = int(aim.exempt * denser)
    count = min(len(excess), 2 * exempt + TAIL_SAMPLES)
    voxels, shares = tissue.corners(np.argpartition(-excess, count - 1)[:count])
    return VoxelAim(aim.sign, aim.level, aim.weight / denser, voxels, exempt, shares)
