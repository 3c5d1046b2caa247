"""Structures that a protocol derives from drawn ones: margins, walls, rings and differences."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from reopt.anatomy.margins import Margin, grow, shrink
from reopt.anatomy.region import Region
from reopt.datafile import Section

Millimetres = Annotated[float, Field(ge=0, le=100)]


def _as_role(name: str) -> str:
    role = re.sub(r"[\s-]+", "_", name.strip().lower())
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", role):
        raise ValueError(
            f"{name[:50]!r} cannot name a role: "
            "use up to 32 letters, digits and underscores, like 'femur_left'"
        )
    return role


Role = Annotated[str, AfterValidator(_as_role)]


class Widths(Section):
    """One number, or a table of directions with a `default` for those left out."""

    default: Millimetres = 0
    right: Millimetres | None = None
    left: Millimetres | None = None
    anterior: Millimetres | None = None
    posterior: Millimetres | None = None
    inferior: Millimetres | None = None
    superior: Millimetres | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        return {"default": value} if isinstance(value, int | float) else value

    @property
    def margin(self) -> Margin:
        widths = (getattr(self, direction) for direction in Margin._fields)
        return Margin(*(self.default if width is None else width for width in widths))


class Derived(Section):
    """A structure, grown by `margin_mm` or hollowed to `wall_mm`, less what is within `gap_mm` of others."""

    of: Role
    margin_mm: Widths | None = None
    wall_mm: Widths | None = None
    minus: tuple[Role, ...] = ()
    gap_mm: Widths = Widths()

    @model_validator(mode="after")
    def _is_one_recipe(self) -> Self:
        if self.margin_mm and self.wall_mm:
            raise ValueError("give margin_mm or wall_mm, not both")
        if any(self.gap_mm.margin) and not self.minus:
            raise ValueError("gap_mm is the distance from the structures in `minus`, which names none")
        return self

    @property
    def is_solid(self) -> bool:
        return not (self.wall_mm or self.minus)

    def build(self, regions: Mapping[str, Region]) -> Region:
        source = regions[self.of]
        outer = grow(source.outer, self.margin_mm.margin) if self.margin_mm else source.outer
        core = (shrink(outer, self.wall_mm.margin),) if self.wall_mm else ()
        others = tuple(grow(regions[name].outer, self.gap_mm.margin) for name in self.minus)
        return Region(outer, core + others)
