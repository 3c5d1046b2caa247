"""Doses of equal effect: EQD2 (Fowler 1989), and the generalized equivalent uniform dose (Niemierko 1999)."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats

LEAST_DOSE = 1e-3  # a negative power of no dose is infinite


def eqd2_gy(gy: float, fractions: int, alpha_beta_gy: float) -> float:
    return gy * (gy / fractions + alpha_beta_gy) / (2 + alpha_beta_gy)


def physical_gy(eqd2: float, fractions: int, alpha_beta_gy: float) -> float:
    """The inverse of `eqd2_gy`."""
    return _root(eqd2 * (1 + 2 / alpha_beta_gy), fractions * alpha_beta_gy)


@dataclass(frozen=True)
class UniformDose:
    """The one dose whose effect e(d) = d + d^2 / k is a structure's mean effect, (sum v e^a)^(1 / a).

    `k` is the fractions times alpha/beta, in the unit of the doses. If it is infinite, this is gEUD itself.
    """

    a: float
    k: float = np.inf

    def of(self, doses: Floats, volumes: Floats) -> float:
        return self.with_gradient(doses, volumes)[0]

    def with_gradient(self, doses: Floats, volumes: Floats) -> tuple[float, Floats]:
        doses = np.maximum(doses, LEAST_DOSE, dtype=float)
        effects = doses * (1 + doses / self.k)
        scale = effects.max() if self.a > 0 else effects.min()  # so that no power overflows
        powers = volumes * (effects / scale) ** self.a
        mean = float(scale * (powers.sum() / volumes.sum()) ** (1 / self.a))
        uniform = _root(mean, self.k)
        by_effect = powers / powers.sum() * mean / effects
        return uniform, by_effect * (1 + 2 * doses / self.k) / (1 + 2 * uniform / self.k)


def _root(effect: float, k: float) -> float:
    """Of d + d^2 / k = effect."""
    return float(2 * effect / (1 + np.sqrt(1 + 4 * effect / k)))
