"""Judging a fitted beam: each curve by gamma, and the whole against its nominal energy."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.machine.fitting import BUILD_UP_MM, BeamData, Curve, Fit
from reopt.machine.machine import PencilBeam

DOSE_PERCENT, DISTANCE_MM, LOWEST, PASS_PERCENT = 2.0, 2.0, 0.1, 95.0
USUAL_FIELDS_MM = 30, 200  # a curve that fails outside these only narrows the sizes that are served
# By nominal MV, flattened: the dose 20 cm deep over that 10 cm deep, both at the isocentre; and the depth of
# the maximum. An unflattened beam is softer by up to UNFLATTENED.
TYPICAL = {4: (0.625, 11), 6: (0.675, 15), 10: (0.735, 23), 15: (0.76, 28), 18: (0.78, 32), 25: (0.8, 36)}
QUALITY, UNFLATTENED, MAXIMUM_SHARE = 0.03, 0.045, 0.25
GY_PER_MU = 0.007, 0.015


@dataclass(frozen=True)
class Judged:
    curve: Curve
    model: Floats  # in the measurement's units
    passes: Floats  # 1 or 0 at each point, and NaN where it is not judged

    @property
    def pass_percent(self) -> float:
        return 100 * float(np.nanmean(self.passes))

    @property
    def passed(self) -> bool:
        return self.pass_percent >= PASS_PERCENT


@dataclass(frozen=True)
class Commissioning:
    curves: list[Judged]
    failures: list[str]
    fields_mm: tuple[float, float] | None  # the sides of the square fields that it serves


def commission(data: BeamData, fit: Fit, energy_mv: float) -> Commissioning:
    curves = [_judged(curve, fit) for curve in data.curves]
    curves = [each for each in curves if not np.isnan(each.passes).all()]
    failed = [each for each in curves if not each.passed]
    failures = [
        f"The {each.curve} fails: {each.pass_percent:.0f}% of its points pass "
        f"{DOSE_PERCENT:g}%/{DISTANCE_MM:g} mm."
        for each in failed
        if USUAL_FIELDS_MM[0] <= each.curve.side_mm <= USUAL_FIELDS_MM[1]
    ]
    failures += _against_energy(data, fit.beam, energy_mv)
    below = max((each.curve.side_mm for each in failed if each.curve.side_mm < 100), default=0)
    above = min((each.curve.side_mm for each in failed if each.curve.side_mm >= 100), default=np.inf)
    # Only a dose on the common scale shows a field's output.
    sides = [c.side_mm for c in data.curves if not c.is_relative and below < c.side_mm < above]
    if not (sides or failures):
        failures.append("No field size passes.")
    return Commissioning(curves, failures, None if failures else (min(sides), max(sides)))


def calibrated(
    beam: PencilBeam, gy_per_mu: float, depth_mm: float | None, ssd_mm: float | None
) -> PencilBeam:
    """To give so much for 10 x 10 cm under a site's reference conditions.

    By default those are the depth of the maximum, and the point at the isocentre.
    """
    depths = np.arange(0.0, 60, 0.25) if depth_mm is None else np.array([depth_mm])
    distances = 0 * depths + beam.sad_mm if ssd_mm is None else ssd_mm + depths
    at_maximum = beam.gy_per_mu * gy_per_mu / float(_on_axis(beam, depths, distances).max())
    if (depth_mm or ssd_mm) and not GY_PER_MU[0] <= at_maximum <= GY_PER_MU[1]:
        raise InputError(
            f"Those reference conditions mean {100 * at_maximum:.2f} cGy/MU at the maximum, at the "
            "isocentre, where linacs give 0.7 to 1.5. Check their units."
        )
    return beam.model_copy(update={"gy_per_mu": float(f"{at_maximum:.4g}")})


def _on_axis(beam: PencilBeam, depths_mm: Floats, distances_mm: Floats) -> Floats:
    zero = 0 * depths_mm
    return Curve("depth dose", (100, 100), zero, zero, depths_mm, distances_mm, zero).predicted(beam)


def _judged(curve: Curve, fit: Fit) -> Judged:
    """Gamma (Low et al. 1998) along the curve, with its maximum as 100%. The build-up is left out."""
    model, places = curve.modelled(fit.beam, fit.scale), curve.places_mm
    shifts = np.linspace(-1, 1, 41)[:, None]
    apart = (np.interp(places + DISTANCE_MM * shifts, places, model) - curve.dose) / curve.dose.max()
    passes = np.hypot(shifts, 100 * apart / DOSE_PERCENT).min(axis=0) <= 1
    is_judged = (curve.dose > LOWEST * curve.dose.max()) & (
        (curve.kind != "depth dose") | (places >= BUILD_UP_MM)
    )
    return Judged(curve, model, np.where(is_judged, passes, np.nan))


def _against_energy(data: BeamData, beam: PencilBeam, energy_mv: float) -> list[str]:
    """A fit follows a mislabelled beam, or a tank whose zero is off the surface, as well as a right one."""
    quality, maximum_mm = (
        np.interp(energy_mv, list(TYPICAL), each) for each in zip(*TYPICAL.values(), strict=True)
    )
    shallow, deep = _on_axis(beam, np.array([100.0, 200]), np.full(2, beam.sad_mm))
    failures = []
    if not quality - QUALITY - UNFLATTENED * (not data.flattened) <= deep / shallow <= quality + QUALITY:
        failures.append(
            f"The beam's TPR20,10 is {deep / shallow:.3f}, where {energy_mv:g} MV has about {quality:.2f}. "
            "Check the energy, the filter and the SSD."
        )
    for curve in data.curves:
        if curve.kind == "depth dose" and 40 <= curve.side_mm <= 150 and curve.depth_mm[0] < maximum_mm:
            found_mm = float(curve.depth_mm[curve.dose >= 0.997 * curve.dose.max()].mean())
            if abs(found_mm / maximum_mm - 1) > MAXIMUM_SHARE:
                failures.append(
                    f"The {curve} has its maximum {found_mm:.0f} mm deep, where {energy_mv:g} MV has it at "
                    f"about {maximum_mm:.0f}. Check the tank's zero, and the energy."
                )
    return failures
