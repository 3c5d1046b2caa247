"""What a protocol minimizes. docs/methods.md describes the models."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from reopt.datafile import Section
from reopt.protocol.derived import Role

Model = Literal[
    "l1",
    "l2",
    "l-half",
    "integral-dose",
    "minimax",
    "least-squares",
    "dose-volume-ramp",
    "dose-volume-mip",
    "min-max-organ",
    "worst-deviation",
    "elastic",
    "hard-bounds",
]
_WITH_PEAK = ("l1", "integral-dose", "minimax", "min-max-organ", "worst-deviation", "elastic")


class Objective(Section):
    model: Model = "l1"
    across_leaves: float = Field(0.5, ge=0, le=10)
    w_max: float = Field(4, ge=1, le=50)  # 1 is the open field's fluence at the prescription
    sparing: dict[Role, Annotated[float, Field(ge=0, le=200)]] | None = None  # see `Protocol.sparing`
    fall_off: float | None = Field(None, ge=0, le=100)
    monitor_units: float = Field(1, ge=0.01, le=100)
    narrow_openings: float = Field(1, ge=0, le=100)
    # The rest is for the other models.
    weights: dict[Role, Annotated[float, Field(gt=0, le=10_000)]] = Field(default_factory=dict)
    variation: float = Field(0.01, ge=1e-4, le=1)
    norm_weight: float = Field(2, gt=0, le=100)
    peak_to_mean: float | None = Field(None, gt=1, le=100)
    homogeneity: float = Field(0.07, gt=0, le=1)
    seconds: float = Field(60, gt=0, le=3600)

    @model_validator(mode="after")
    def _peak_is_heeded(self) -> Self:
        if self.peak_to_mean and self.model not in _WITH_PEAK:
            raise ValueError(f"peak_to_mean works with {', '.join(_WITH_PEAK)}, and not with {self.model}")
        return self
