"""A protocol's beams: fixed ones, or arcs."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, field_validator, model_validator

from reopt.datafile import Section

Angle = Annotated[float, Field(ge=-180, le=360)]
LEAST_LIT_DEG = 10
_DIRECTIONS = {
    "cw": "clockwise",
    "cc": "counterclockwise",
    "ccw": "counterclockwise",
    "anticlockwise": "counterclockwise",
}
# A file that is based on one of these, and lists an angle for each of seven beams, means these beams.
_SEVEN_BEAMS = {"prostate-78": [0, 40, 80, 110, 250, 280, 320]}


class Arc(Section):
    start_deg: Angle
    stop_deg: Angle
    direction: Literal["clockwise", "counterclockwise"] = "clockwise"  # clockwise, the angle rises
    collimator_deg: Angle = 20  # turned, so that what leaks between leaves does not add up in planes
    couch_deg: Angle = 0
    avoid_deg: tuple[tuple[Angle, Angle], ...] = Field((), max_length=12)  # each upwards, and perhaps past 0

    @field_validator("direction", mode="before")
    @classmethod
    def _in_full(cls, word: Any) -> Any:
        plain = "".join(filter(str.isalpha, word.lower())) if isinstance(word, str) else word
        return _DIRECTIONS.get(plain, plain) if isinstance(word, str) else word

    @property
    def span_deg(self) -> float:
        """Negative if counterclockwise."""
        sign = 1 if self.direction == "clockwise" else -1
        return sign * (sign * (self.stop_deg - self.start_deg) % 360 or 360)

    @model_validator(mode="after")
    def _can_be_turned(self) -> Self:
        to_the_bottom = (180 - self.start_deg) * (1 if self.span_deg > 0 else -1) % 360
        if min(to_the_bottom, abs(self.span_deg) - to_the_bottom) > 5:
            raise ValueError(
                f"a gantry cannot turn through 180, as it would {self.direction} from "
                f"{self.start_deg:g} to {self.stop_deg:g}"
            )
        if abs(self.span_deg) < 20:
            raise ValueError(f"an arc spans 20 degrees or more, not {abs(self.span_deg):g}")
        return self

    @model_validator(mode="after")
    def _is_lit_somewhere(self) -> Self:
        angles = self.start_deg + np.sign(self.span_deg) * np.arange(0.05, abs(self.span_deg), 0.1)
        lit = np.ones(len(angles), bool)
        for low, high in self.avoid_deg:
            if not (dark := (angles - low) % 360 < (high - low) % 360).any():
                raise ValueError(f"the arc does not pass the avoided sector from {low:g} up to {high:g}")
            lit &= ~dark
        if not sliding_window_view(lit, 10 * LEAST_LIT_DEG).all(axis=1).any():
            raise ValueError(f"avoid_deg leaves the arc no stretch of {LEAST_LIT_DEG} degrees")
        return self


class Beams(Section):
    gantry_deg: tuple[Angle, ...] = Field((), max_length=180)
    collimator_deg: Angle | tuple[Angle, ...] = 0
    couch_deg: Angle | tuple[Angle, ...] = 0
    arcs: tuple[Arc, ...] = Field((), max_length=4)
    avoid_metal: bool = True
    beamlet_mm: float = Field(5, ge=1, le=20)
    isocenter_mm: tuple[float, float, float] | None = None  # by default the centre of the first target

    @model_validator(mode="after")
    def _lists_match(self) -> Self:
        if bool(self.gantry_deg) == bool(self.arcs):
            raise ValueError("give gantry_deg for fixed beams, or arcs, one of the two")
        for key in "collimator_deg", "couch_deg":
            if isinstance(getattr(self, key), tuple) and len(getattr(self, key)) != len(self.gantry_deg):
                raise ValueError(f"{key} must be one number, or one for each gantry angle")
        if len(set(self.angles)) < len(self.angles):
            raise ValueError("a beam is listed twice")
        return self

    @property
    def are_coplanar(self) -> bool:
        couch_deg = [couch for *_, couch in self.angles] + [arc.couch_deg for arc in self.arcs]
        return not any(angle % 180 for angle in couch_deg)

    @property
    def angles(self) -> list[tuple[float, float, float]]:
        """(gantry, collimator, couch) of each fixed beam, from 0 up to 360."""
        count = len(self.gantry_deg)
        lists = (a if isinstance(a, tuple) else (a,) * count for a in (self.collimator_deg, self.couch_deg))
        return [(g % 360, c % 360, t % 360) for g, c, t in zip(self.gantry_deg, *lists, strict=True)]


def inherited(base: Mapping[str, Any], changes: Any, based_on: str = "") -> dict[str, Any]:
    """What remains of a base's beams under changes: arcs and fixed beams replace each other."""
    kept = dict(base)
    if not isinstance(changes, Mapping):
        return kept
    if changes.get("arcs"):
        return {key: value for key, value in kept.items() if not key.endswith("_deg")}
    if changes.get("gantry_deg"):
        kept.pop("arcs", None)
    elif based_on in _SEVEN_BEAMS and any(
        isinstance(each, list) and len(each) == 7 for each in changes.values()
    ):
        kept["gantry_deg"] = _SEVEN_BEAMS[based_on]
    return kept
