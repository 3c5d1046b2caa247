"""A goal on a gEUD or a mean EQD2, which is a smooth function of every point's dose."""

import numpy as np

from reopt.arrays import Mask, lottery
from reopt.delivery.apertures.sample import Sample
from reopt.delivery.apertures.terms import INACTIVE, Gradient, Iterate, ScalarTerm
from reopt.delivery.sequencing import Estimate

POINTS = 2500


class UniformDoseTerm(ScalarTerm):
    """It is computed on a sample of points, and offset to agree with the whole histogram."""

    def value(self, at: Iterate) -> float:
        assert self.constraint.uniform
        doses = np.einsum("ij,ij->i", at.dose[self.places], self.shares)
        value, self.by_point = self.constraint.uniform.with_gradient(doses, self.volumes)
        return value + self.offset

    def add_gradient(self, factor: float, gradient: Gradient) -> None:
        by_corner = factor * self.by_point[:, None] * self.shares
        gradient.dose += np.bincount(self.places.ravel(), by_corner.ravel(), len(gradient.dose))

    def select(self, near: Estimate, sampled: Mask) -> bool:
        """Half of the points are drawn by their volume, and half by what they now count for."""
        constraint, tissue = self.constraint, self.constraint.tissue
        assert constraint.uniform
        if self.sign * (near.value(constraint) - constraint.bound) < -INACTIVE and not self.multiplier:
            return False
        volumes = tissue.point_cc
        _, by_point = constraint.uniform.with_gradient(tissue.doses(near.dose), volumes)
        chances = np.minimum(POINTS / 2 * (volumes / volumes.sum() + by_point / by_point.sum()), 1)
        points = np.flatnonzero(lottery(len(chances)) < chances)
        self.volumes = volumes[points] / chances[points]
        self.voxels, self.shares = tissue.corners(points)
        sampled[self.voxels.ravel()] = True
        return True

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:
        self.places, self.offset = sample.places[self.voxels], 0.0
        there = Iterate(at.fluence, at.weight, near.dose[sample.voxels])
        self.offset = near.value(self.constraint) - self.value(there)
