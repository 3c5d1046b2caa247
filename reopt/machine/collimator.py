"""Jaws and a multileaf collimator whose leaves travel along X. Sizes are at the isocentre.

A *row* is a strip of the field, and a *pair* is two opposed leaves. With one layer of leaves the two are the
same. Two layers are staggered: each leaf covers two rows, and row k lies behind the pairs k and k + 1. So the
pairs are counted along Y, and belong to the layers by turns.
"""

from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reopt.arrays import Floats
from reopt.datafile import Section

Overtravel = Annotated[float, Field(ge=0, le=400)]  # past the axis


class Collimator(Section):
    leaves: tuple[tuple[Annotated[int, Field(ge=1, le=501)], Annotated[float, Field(ge=1)]], ...]  # the rows
    layers: Literal[1, 2] = 1
    width_mm: float | None = Field(None, ge=20, le=600)  # of the largest field; by default its length
    transmission: float = Field(ge=0, le=0.1)  # of one layer
    min_gap_mm: float = Field(ge=0, le=10)
    max_span_mm: float = Field(ge=20)  # between the foremost and the hindmost leaf of one bank
    moving_carriage: bool = True  # if not, that span holds over all of an arc or a sliding window
    min_mu: float = Field(ge=0, le=20)
    min_area_cm2: float = Field(ge=0, le=25)
    position_step_mm: float = Field(0.1, ge=0.01, le=1)
    mu_step: float = Field(0.1, ge=0.001, le=1)
    moving_gap_mm: float = Field(0.5, ge=0, le=20)  # between opposed leaves, while they move under the beam
    overtravel_mm: Overtravel | None = None  # of a leaf; by default to the field's edge
    jaw_overtravel_mm: tuple[Overtravel, Overtravel] = (400, 400)  # of the X and of the Y jaws
    interdigitation: bool = True  # whether a leaf may pass the neighbours of its opposite
    dosimetric_gap_mm: float = Field(0, ge=0, le=5)  # by which rounded leaf ends widen every opening
    x_jaws: bool = True
    y_jaws: bool = True

    @property
    def boundaries_mm(self) -> Floats:
        """The sides of the rows, from (count, width) runs, centred on the axis."""
        return _boundaries_mm(self.leaves)

    @property
    def pairs(self) -> int:
        return len(self.boundaries_mm) - 2 + self.layers

    @property
    def travel_mm(self) -> float:
        return self.width_mm / 2 if self.width_mm else float(self.boundaries_mm[-1])

    @property
    def largest_field_mm(self) -> Floats:
        """X1, X2, Y1, Y2."""
        return np.r_[-self.travel_mm, self.travel_mm, self.boundaries_mm[[0, -1]]]

    @property
    def past_axis_mm(self) -> float:
        return min(self.travel_mm, np.inf if self.overtravel_mm is None else self.overtravel_mm)

    @property
    def leakage(self) -> float:
        """What passes all layers."""
        return self.transmission**self.layers

    def gap_mm(self, moving: bool) -> float:
        return max(self.min_gap_mm, self.moving_gap_mm * moving)

    def span_holds_throughout(self, moving: bool) -> bool:
        """For a beam whose leaves move while it is on, or do not."""
        return moving and not self.moving_carriage

    def rows_of(self, leaves_mm: Floats) -> Floats:
        """From (..., pair, bank) to (..., row, bank): the opening that all layers leave."""
        if self.layers == 1:
            return leaves_mm
        left = np.maximum(leaves_mm[..., :-1, 0], leaves_mm[..., 1:, 0])
        right = np.minimum(leaves_mm[..., :-1, 1], leaves_mm[..., 1:, 1])
        return np.stack([left, np.maximum(left, right)], axis=-1)

    def pairs_of(self, tips_mm: Floats) -> Floats:
        """The reverse, for any run of rows: each leaf stands back as far as one of its rows asks.

        So a row's tip cannot stand out past both its neighbours'.
        """
        if self.layers == 1:
            return tips_mm
        padded = np.concatenate([tips_mm[..., :1, :], tips_mm, tips_mm[..., -1:, :]], axis=-2)
        left = np.minimum(padded[..., :-1, 0], padded[..., 1:, 0])
        return np.stack([left, np.maximum(padded[..., :-1, 1], padded[..., 1:, 1])], axis=-1)

    def openings(self, leaves_mm: Floats) -> list[tuple[float, Floats]]:
        """Shares of the beam, each with the tips by row between which it passes, as radiation sees them.

        With the `leakage`, which passes everywhere, they sum to the fluence. The first is the aperture.
        """
        tips, passed = leaves_mm + np.array([-0.5, 0.5]) * self.dosimetric_gap_mm, self.transmission
        aperture = (1 - passed) ** self.layers, self.rows_of(tips)
        behind_one = (tips[..., :-1, :], tips[..., 1:, :]) if self.layers == 2 else ()
        return [aperture, *((passed * (1 - passed), each) for each in behind_one)]

    @property
    def devices(self) -> dict[str, tuple[slice, Floats]]:
        """By DICOM's name, each layer's pairs and the sides of its leaves."""
        sides = self.boundaries_mm
        if self.layers == 1:
            return {"MLCX": (slice(None), sides)}
        sides = np.r_[2 * sides[0] - sides[1], sides, 2 * sides[-1] - sides[-2]]
        return {"MLCX1": (slice(1, None, 2), sides[1::2]), "MLCX2": (slice(0, None, 2), sides[::2])}

    @model_validator(mode="after")
    def _two_layers_move_freely(self) -> Self:
        if self.layers == 2 and not (self.interdigitation and self.max_span_mm >= 2 * self.travel_mm):
            raise ValueError("two layers need interdigitation, and a max_span_mm of the field's whole width")
        return self


@lru_cache(16)
def _boundaries_mm(leaves: tuple[tuple[int, float], ...]) -> Floats:
    counts, widths_mm = zip(*leaves, strict=True)
    sides = np.append(0.0, np.repeat(widths_mm, counts)).cumsum()
    return sides - sides[-1] / 2
