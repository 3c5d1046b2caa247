"""A treatment machine as data: its beam in water, its CT-number table and its collimator."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.special import erf

from reopt import datafile
from reopt.arrays import Floats
from reopt.datafile import Section
from reopt.machine.collimator import Collimator
from reopt.machine.couch import Couch

FOLDER = Path(__file__).parent / "machines"
UNCALIBRATED = "uncalibrated"  # the name of a machine whose plans have no MU


def _rising(table: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if any(a[0] >= b[0] for a, b in pairwise(table)) or any(value < 0 for _, value in table):
        raise ValueError("a table's first column must rise, and its second must not be negative")
    return table


Table = Annotated[tuple[tuple[float, float], ...], Field(min_length=1), AfterValidator(_rising)]


class Term(Section):
    """One Gaussian of the pencil beam, with a weight that depends on the radiological depth d:

    (amplitude + growth d + (surface - amplitude) exp(-d / buildup)) exp(-attenuation d)
    """

    sigma_mm: float = Field(ge=1, le=150)
    amplitude: float = Field(ge=0)
    growth_per_mm: float = Field(ge=0)
    surface: float = Field(ge=0)
    buildup_mm: float = Field(gt=0)
    attenuation_per_mm: float = Field(gt=0)

    def weight(self, depth_mm: Floats) -> Floats:
        buildup = (self.surface - self.amplitude) * np.exp(-depth_mm / self.buildup_mm)
        return (self.amplitude + self.growth_per_mm * depth_mm + buildup) * np.exp(
            -self.attenuation_per_mm * depth_mm
        )

    def below(self, edge_mm: Floats | float, position_mm: Floats) -> Floats:
        """The share of the Gaussian around a position that falls below an edge, less a half."""
        return 0.5 * erf((edge_mm - position_mm) / (self.sigma_mm * np.sqrt(2)))


class PencilBeam(Section):
    """Lateral distances are measured in the isocentre plane, so the beam diverges with the field."""

    sad_mm: float = Field(1000, ge=600, le=2000)
    gy_per_mu: float = Field(gt=0, le=0.1)  # the weights are 1 for 10 x 10 cm at the depth of the maximum
    max_field_mm: float = Field(gt=0, le=400)  # the largest side that the fit vouches for
    max_depth_mm: float = Field(gt=0, le=600)  # and the deepest target
    terms: tuple[Term, Term, Term]  # penumbra, near scatter, far scatter
    off_axis: Table = ((0, 1),)  # (radius in mm, factor)

    def output(self, u_mm: Floats, v_mm: Floats, distance_mm: Floats) -> Floats:
        """Gy/MU before depth and field shape: inverse square along the axis, and the off-axis factor."""
        off_axis = np.interp(np.hypot(u_mm, v_mm), *np.transpose(self.off_axis))
        return self.gy_per_mu * off_axis * (self.sad_mm / distance_mm) ** 2


class Nizin(Section):
    """The dose on the axis of a round beam of radius r, at a depth d beyond the maximum's m (Nizin 1993):

    primary exp(-attenuation (d - m)) (1 - exp(-equilibrium r)) + r d (scatter - scatter_fall ln d) / (r + m)

    Lengths are in cm there. From the surface to m, the dose rises evenly from 60%.
    """

    primary: float = Field(gt=0)
    attenuation_per_cm: float = Field(gt=0)
    equilibrium_per_cm: float = Field(gt=0)
    scatter: float = Field(ge=0)
    scatter_fall: float = Field(ge=0)
    maximum_cm: float = Field(1.5, gt=0)

    def dose(self, depth_mm: Floats, radius_mm: Floats | float) -> Floats:
        m, r, d = self.maximum_cm, radius_mm / 10, np.maximum(depth_mm / 10, self.maximum_cm)
        primary = (
            self.primary
            * np.exp(-self.attenuation_per_cm * (d - m))
            * -np.expm1(-self.equilibrium_per_cm * r)
        )
        scatter = r * d * np.maximum(self.scatter - self.scatter_fall * np.log(d), 0) / (r + m)
        return (primary + scatter) * np.minimum(0.6 + 0.04 * depth_mm / m, 1)


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= pair[0] < pair[1]:
        raise ValueError("give the least and the most, in that order")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_ordered)]


class Motion(Section):
    """The gantry slows down wherever the leaves or the dose rate cannot keep up with it."""

    leaf_mm_per_s: float = Field(25, ge=1, le=500)
    gantry_deg_per_s: Range = (0.5, 6)
    mu_per_min: float = Field(600, ge=10, le=10_000)
    mu_per_deg: Range = (0.1, 20)

    @property
    def most_mu_per_deg(self) -> float:
        return min(self.mu_per_deg[1], self.mu_per_min / 60 / max(self.gantry_deg_per_s[0], 1e-9))

    def seconds(self, degrees: Floats, mu: Floats, travel_mm: Floats) -> Floats:
        """For steps in which all three go on at once."""
        return np.max(
            [degrees / self.gantry_deg_per_s[1], 60 * mu / self.mu_per_min, travel_mm / self.leaf_mm_per_s],
            axis=0,
        )


class Collision(Section):
    """Gantry and couch ranges that must not occur together. A range runs upwards and may pass 0."""

    gantry_deg: tuple[float, float]
    couch_deg: tuple[float, float]

    def occurs(self, gantry_deg: float, couch_deg: float) -> bool:
        pairs = (gantry_deg, self.gantry_deg), (couch_deg, self.couch_deg)
        return all(
            end - start >= 360 or (a - start) % 360 <= (end - start) % 360 for a, (start, end) in pairs
        )


# Those that Ali and Rogers (2012) give.
Spectrum = Literal[
    "varian-4mv",
    "varian-6mv",
    "varian-10mv",
    "varian-15mv",
    "varian-18mv",
    "elekta-6mv",
    "elekta-25mv",
    "siemens-6mv",
    "siemens-18mv",
]


class Machine(Section):
    format: Literal[1] = 1
    name: str = Field(pattern=r"^[\x20-\x5b\x5d-\x7e]{1,16}$")  # what DICOM allows for a machine's name
    source: str = ""  # the measurements behind the fit
    commissioning: Literal["fitted", "generic", "failed"] = "fitted"  # the last two are findings of each plan
    energy_mv: float = Field(gt=0, le=30)
    flattened: bool = True  # false for a beam without a flattening filter
    spectrum: Spectrum | None = None  # for Monte Carlo; by default the one nearest to the energy
    tolerance_table: str | None = Field(None, max_length=16)
    max_beam_mu: float | None = Field(None, ge=100)
    high_dose_mu: float | None = Field(None, gt=0)  # a beam with more must be flagged as a high-dose one
    beam: PencilBeam
    nizin: Nizin | None = None
    density: Table  # (CT number, electron density relative to water)
    saturated_density: float = Field(3.73, ge=1, le=15)  # where CT numbers end; this is titanium's
    mlc: Collimator
    motion: Motion = Motion()
    couch: Couch = Couch()
    collisions: tuple[Collision, ...] = ()

    @property
    def most_beam_mu(self) -> float:
        return self.max_beam_mu or np.inf

    @model_validator(mode="after")
    def _water_is_water(self) -> Self:
        water = np.interp(0, *np.transpose(self.density))
        if not 0.9 <= water <= 1.1:
            raise ValueError(f"the density table gives {water:.2f} at CT number 0, where water has 1")
        return self


def load_machine(name_or_path: str | Path = "generic-6mv") -> Machine:
    return datafile.load(Machine, name_or_path, FOLDER)


def parse_machine(text: str | bytes) -> Machine:
    return datafile.parse(Machine, text, FOLDER, "The machine")
