"""Fits the collapsed cone's point kernel to Monte Carlo in slabs, and prints it beside the one in use.

Air and bone are ompMC's, on the axis. Lung is pyRadMC's, at every point. No patient enters.
"""

from collections.abc import Callable
from dataclasses import astuple
from functools import cache
from itertools import islice, product

import numpy as np
from scipy.optimize import least_squares

from benchmarks.phantoms import DENSITIES, LAYERS, MACHINE, Phantom, on_axis, tabulated
from reopt.arrays import Floats
from reopt.checks.monte_carlo.transport import batches
from reopt.dose.collapsed_cone import primary_kerma, superposed
from reopt.dose.point_kernel import Component, components

LUNGS = [
    Phantom(25, 0.25, (30, 110), 0, 32),
    Phantom(30, 0.2, (30, 110), 20, 32),
    Phantom(50, 0.3, (30, 110), 0, 32),
]
PRIOR = 0.01  # towards the kernel in use, which settles what the slabs leave open
Misfit = Callable[[Floats], Floats]  # of a dose, as a share of that on the axis in water


@cache
def monte_carlo(phantom: Phantom) -> Floats:
    medium = phantom.medium
    return np.mean(
        list(islice(batches(phantom.plan, MACHINE, medium.grid, medium.density, lung=True), 3)), axis=(0, 1)
    )


def folded(dose: Floats) -> Floats:
    """In cubes of two voxels, averaged over the square's symmetries, up to 20 mm outside the field."""
    dose = sum(np.rot90(each, turns, (0, 2)) for each in (dose, dose[::-1]) for turns in range(4)) / 8
    half = len(dose) // 2
    count = half // 2 - 3
    quarter = dose[half : half + 2 * count, :, half : half + 2 * count]
    return quarter.reshape(count, 2, -1, 2, count, 2).mean(axis=(1, 3, 5))[:, 4:]


def in_lung(phantom: Phantom) -> Misfit:
    theirs, ours = (
        folded(monte_carlo(water := Phantom(phantom.field_mm, layers=phantom.layers))),
        folded(water.pencil_beam),
    )
    scale, axis = ours[:2, :, :2].sum() / theirs[:2, :, :2].sum(), ours[:1, :, :1]
    wanted = ours + scale * (folded(monte_carlo(phantom)) - theirs)
    return lambda dose: ((folded(dose) - wanted) / axis).ravel() * 2 / len(ours)


def in_slab(material: str, field_mm: float) -> Misfit:
    """Not within the slab, where ompMC scores dose to its material."""
    wanted, water = tabulated(material, field_mm), on_axis(Phantom(field_mm).pencil_beam)
    return lambda dose: (on_axis(dose) / water - wanted)[np.r_[6:10, 16:LAYERS]]


def main() -> None:
    slabs = product(("air", "bone"), (20, 50, 100))
    cases = [(Phantom(mm, DENSITIES[material]), in_slab(material, mm)) for material, mm in slabs]
    cases += [(phantom, in_lung(phantom)) for phantom in LUNGS]
    kermas = []
    for phantom, _ in cases:
        setup, (field, fluence) = phantom.setup, phantom.plan.beams[0].fluence(MACHINE.mlc)
        kermas.append(primary_kerma(setup.matrix, None, setup.medium, setup.beams, [field], [fluence]))
    used = components(MACHINE.beam)

    def point_kernel(logs: Floats) -> list[Component]:
        pairs = zip(used, np.exp(logs).reshape(-1, 3), strict=True)
        return [
            Component(*(astuple(each)[:3] * factors).tolist(), *astuple(each)[3:]) for each, factors in pairs
        ]

    def misfits(logs: Floats) -> list[Floats]:
        return [
            misfit(phantom.pencil_beam + superposed(kerma, phantom.medium, point_kernel(logs)))
            for (phantom, misfit), kerma in zip(cases, kermas, strict=True)
        ]

    def residuals(numbers: Floats) -> Floats:
        return np.concatenate([*misfits(numbers - 10), PRIOR * (numbers - 10)])

    # From ten, because the solver's finite differences are relative.
    found = least_squares(residuals, np.full(3 * len(used), 10.0), diff_step=0.003, max_nfev=4).x - 10
    for name, logs in ("In use", 0 * found), ("Fitted", found):
        print(name, *point_kernel(logs), sep="\n  ")
        print("  misfit in %:", np.round([100 * np.sqrt(np.mean(each**2)) for each in misfits(logs)], 2))


if __name__ == "__main__":
    main()
