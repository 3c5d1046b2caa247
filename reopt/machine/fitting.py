"""Fitting the pencil beam to doses measured in water."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize

from reopt.arrays import Floats
from reopt.machine.machine import Nizin, PencilBeam, Term

# For each term: sigma, amplitude, growth, surface, build-up length, attenuation. The fit is drawn
# gently towards these typical megavoltage values, which settles what sparse data leaves open.
_TYPICAL = np.array(
    [[2.6, 0.95, 1e-4, 0.35, 4.5, 0.0053], [12, 0.08, 8e-4, 0.02, 10, 0.005], [50, 0.10, 2e-3, 0.2, 6, 0.004]]
)
# The fluence's rise at 10 cm off the axis, flattened and not, where profiles have to show it.
_TYPICAL_HORNS = {True: 0.06, False: -0.25}
_TYPICAL_NIZIN = np.array([0.9, 0.05, 3, 0.05, 0.012])
_PRIOR = 0.004
BUILD_UP_MM = 20  # chambers disagree in the build-up region, so it counts for less


@dataclass(frozen=True)
class Curve:
    """Doses in water under one rectangular field. All positions are in the isocentre plane."""

    kind: Literal["depth dose", "output factor", "profile"]
    field_mm: tuple[float, float]
    u_mm: Floats
    v_mm: Floats
    depth_mm: Floats
    distance_mm: Floats  # from the source, along the axis
    dose: Floats  # in any unit that all curves share
    is_relative: bool = False  # or else in one of its own, so that only its shape counts

    @property
    def side_mm(self) -> float:
        """Of the equivalent square."""
        return 2 * self.field_mm[0] * self.field_mm[1] / sum(self.field_mm)

    @property
    def ssd_mm(self) -> float:
        return float(self.distance_mm[0] - self.depth_mm[0])

    @property
    def places_mm(self) -> Floats:
        """Along the curve."""
        return self.u_mm + self.v_mm if self.kind == "profile" else self.depth_mm

    def __str__(self) -> str:
        field = "{:g} x {:g} mm".format(*self.field_mm)
        if self.kind != "profile":
            return f"{self.kind} of {field}"
        way = "inplane" if np.ptp(self.v_mm) else "crossplane"
        return f"{way} profile of {field} at {self.depth_mm[0]:g} mm"

    def predicted(self, beam: PencilBeam) -> Floats:
        """Gy/MU."""
        half_u, half_v = np.divide(self.field_mm, 2)
        lateral = sum(
            term.weight(self.depth_mm)
            * (term.below(half_u, self.u_mm) - term.below(-half_u, self.u_mm))
            * (term.below(half_v, self.v_mm) - term.below(-half_v, self.v_mm))
            for term in beam.terms
        )
        return lateral * beam.output(self.u_mm, self.v_mm, self.distance_mm)

    def modelled(self, beam: PencilBeam, scale: float) -> Floats:
        """In its own units. A relative curve is matched near the axis, or beyond the build-up."""
        gy = self.predicted(beam)
        if not self.is_relative:
            return scale * gy
        matched = (
            self.dose > 0.9 * self.dose.max() if self.kind == "profile" else self.depth_mm >= BUILD_UP_MM
        )
        return gy * self.dose[matched].sum() / gy[matched].sum()

    def errors(self, beam: PencilBeam, scale: float) -> Floats:
        """Relative to the local dose along the axis, and to the centre's dose across a profile."""
        reference = self.dose.max() if self.kind == "profile" else self.dose
        return (self.modelled(beam, scale) - self.dose) / reference


@dataclass(frozen=True)
class BeamData:
    curves: Sequence[Curve]
    sad_mm: float = 1000.0
    off_axis: tuple[tuple[float, float], ...] | None = None  # fitted where it was not measured
    penumbra_sigma_mm: float | None = None  # used where no profile shows the penumbra
    energy_mv: float | None = None
    flattened: bool = True
    notes: tuple[str, ...] = ()  # what was mended, assumed or left out


@dataclass(frozen=True)
class Fit:
    beam: PencilBeam
    scale: float  # the measurements' units for 1 Gy/MU


def fit_beam(data: BeamData, gy_per_mu: float = 0.01) -> Fit:
    """Least squares over all curves, then calibration to 10 x 10 cm at the depth of the maximum."""
    typical = _TYPICAL.copy()
    prior = np.full(typical.shape, _PRIOR)
    if not any(curve.kind == "profile" for curve in data.curves):
        typical[0, 0], prior[0, 0] = data.penumbra_sigma_mm or typical[0, 0], 1e3
    # Tables vouch for the fields that they hold; from a single small field, twice its size is a guess.
    largest_mm = min(max(*(max(curve.field_mm) for curve in data.curves), 100), 400)

    typical_horns = _TYPICAL_HORNS[data.flattened]

    def beam_of(numbers: Floats, horns: float = typical_horns) -> PencilBeam:
        terms = [Term(**dict(zip(Term.model_fields, map(float, row), strict=True))) for row in numbers]
        return PencilBeam(
            sad_mm=data.sad_mm,
            gy_per_mu=gy_per_mu,
            max_field_mm=largest_mm,
            max_depth_mm=min(max(float(curve.depth_mm.max()) for curve in data.curves) + 50, 600),
            terms=(terms[0], terms[1], terms[2]),
            off_axis=data.off_axis or _off_axis(float(horns), data.flattened),
        )

    absolute = [curve for curve in data.curves if not curve.is_relative]
    scale = float(np.median(np.concatenate([c.dose / c.predicted(beam_of(typical)) for c in absolute])))
    weights = [_weights(curve) for curve in data.curves]

    def misfits(logs: Floats) -> Floats:
        beam = beam_of(typical * np.exp(logs[:-1].reshape(typical.shape)), typical_horns * (1 + logs[-1]))
        misfit = [w * curve.errors(beam, scale) for curve, w in zip(data.curves, weights, strict=True)]
        return np.concatenate([*misfit, np.r_[prior.ravel(), 10 * _PRIOR] * logs])

    reach = np.r_[np.tile([0.9, 6, 6, 6, 2, 2], 3), 8 if data.flattened else 1]
    found = optimize.least_squares(misfits, 0 * reach, bounds=(-reach, reach)).x
    numbers, horns = (
        typical * np.exp(found[:-1]).reshape(3, 6),
        round(typical_horns * (1 + float(found[-1])), 4),
    )
    depths = np.arange(0.0, 60, 0.25)
    reference = Curve(
        "depth dose", (100, 100), 0 * depths, 0 * depths, depths, 0 * depths + data.sad_mm, depths
    )
    peak = reference.predicted(beam_of(numbers)).max() / gy_per_mu
    numbers[:, 1:4] /= peak
    return Fit(beam_of(np.vectorize(lambda value: float(f"{value:.5g}"))(numbers), horns), scale * peak)


def fit_nizin(data: BeamData, fit: Fit) -> tuple[Nizin | None, float | None]:
    """To the doses on the axis from 2 to 25 cm deep, and with its worst error there in %."""
    points = [
        (depth, np.sqrt(np.prod(curve.field_mm) / np.pi), dose * (distance / data.sad_mm) ** 2)
        for curve in data.curves
        if curve.kind != "profile" and max(curve.field_mm) <= 200
        for depth, distance, dose in zip(
            curve.depth_mm, curve.distance_mm, _on_common_scale(curve, fit), strict=True
        )
        if BUILD_UP_MM <= depth <= 250
    ]
    if not points:
        return None, None
    depths, radii, doses = np.transpose(points)

    def formula(logs: Floats) -> Nizin:
        numbers = [float(f"{value:.7g}") for value in _TYPICAL_NIZIN * np.exp(logs)]
        return Nizin(**dict(zip(Nizin.model_fields, numbers, strict=False)))

    def errors(logs: Floats) -> Floats:
        return formula(logs).dose(depths, radii) * fit.scale * fit.beam.gy_per_mu / doses - 1

    found = optimize.least_squares(
        lambda logs: np.r_[errors(logs), _PRIOR * logs], np.full(5, 0.1), diff_step=1e-3, bounds=(-5, 5)
    )
    return formula(found.x), 100 * float(np.abs(errors(found.x)).max())


def _off_axis(horns: float, flattened: bool) -> tuple[tuple[float, float], ...]:
    """An unflattened beam is round at its top, and then falls by the same share with each step."""
    if flattened:
        return (0, 1), (100, 1 + horns)
    radii = np.r_[0, 10, 20:201:20.0]
    factors = (1 + horns) ** ((np.hypot(radii, 30) - 30) / (np.hypot(100, 30) - 30))
    return tuple(zip(radii.tolist(), factors.tolist(), strict=True))


def _on_common_scale(curve: Curve, fit: Fit) -> Floats:
    return curve.dose * fit.scale * curve.predicted(fit.beam) / curve.modelled(fit.beam, fit.scale)


def _weights(curve: Curve) -> Floats:
    """Every curve counts alike, however densely it was sampled. Unusual fields count for less."""
    usual = 30 <= max(curve.field_mm) <= 200
    shallow = np.where((curve.depth_mm < BUILD_UP_MM) & (curve.kind != "profile"), 0.15, 1)
    if curve.kind == "profile":  # in the penumbra a millimetre counts like one percent elsewhere
        slope = np.gradient(curve.dose / curve.dose.max()) / np.gradient(curve.u_mm + curve.v_mm)
        shallow = shallow / np.hypot(1, slope / 0.01)
    return shallow * (1 if usual else 0.2) * np.sqrt(min(1, 30 / len(curve.dose)))


def residuals(data: BeamData, fit: Fit) -> list[dict[str, str | float]]:
    """For each curve, the model's error in %; along the axis, between 2 and 25 cm deep."""
    rows: list[dict[str, str | float]] = []
    for curve in data.curves:
        judged = (curve.kind == "profile") | ((curve.depth_mm >= BUILD_UP_MM) & (curve.depth_mm <= 250))
        if len(errors := 100 * curve.errors(fit.beam, fit.scale)[judged]):
            rows.append(
                {
                    "curve": curve.kind
                    + (f" at {curve.depth_mm[0]:g} mm" if curve.kind == "profile" else ""),
                    "field_mm": "{:g} x {:g}".format(*curve.field_mm),
                    "rms_percent": float(np.sqrt(np.mean(errors**2))),
                    "worst_percent": float(errors[np.abs(errors).argmax()]),
                }
            )
    return rows
