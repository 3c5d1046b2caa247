"""Structures that a protocol derives from drawn ones: unions, margins, walls, intersections, differences."""

import re
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from reopt.anatomy.boolean import between, combine
from reopt.anatomy.margins import Margin, grow, shrink
from reopt.anatomy.region import Region
from reopt.anatomy.structure import Structure
from reopt.datafile import Section

Millimetres = Annotated[float, Field(ge=-100, le=100)]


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
    """The union `of` some structures, grown by `margin_mm` or hollowed to `wall_mm`.

    Of that it keeps what lies `within` some others and outside those in `minus`, by at least `gap_mm`.
    """

    of: Role | tuple[Role, ...]
    margin_mm: Widths | None = None
    wall_mm: Widths | None = None
    within: tuple[Role, ...] = ()
    minus: tuple[Role, ...] = ()
    gap_mm: Widths = Widths()

    @field_validator("of", mode="before")
    @classmethod
    def _are_roles(cls, names: Any) -> Any:
        """Here, so that a bad name is reported once, and not for each form that `of` may take."""
        listed = [names] if isinstance(names, str) else names
        if not (isinstance(listed, list | tuple) and listed and all(isinstance(n, str) for n in listed)):
            raise ValueError("give the name of a structure, or a list of names")
        roles = tuple(dict.fromkeys(map(_as_role, listed)))
        return roles if len(roles) > 1 else roles[0]

    @field_validator("within", "minus", mode="before")
    @classmethod
    def _as_list(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @model_validator(mode="after")
    def _is_one_recipe(self) -> Self:
        if self.margin_mm and self.wall_mm:
            raise ValueError("give margin_mm or wall_mm, not both")
        if any(self.gap_mm.margin) and not (self.minus or self.within):
            raise ValueError("gap_mm is the distance from the structures in `minus` or `within`: name some")
        for key, widths in ("gap_mm", self.gap_mm), ("wall_mm", self.wall_mm):
            if widths and min(widths.margin) < 0:
                raise ValueError(f"{key} cannot be negative, as {min(widths.margin):g} is")
        return self

    @property
    def parts(self) -> tuple[str, ...]:
        return (self.of,) if isinstance(self.of, str) else self.of

    @property
    def inputs(self) -> tuple[str, ...]:
        return *self.parts, *self.within, *self.minus

    @property
    def shrinks(self) -> bool:
        return bool(self.margin_mm and min(self.margin_mm.margin) < 0)

    def without(self, gone: Collection[str]) -> "Derived | None":
        """None if nothing is left of it."""
        parts, minus = (tuple(n for n in names if n not in gone) for names in (self.parts, self.minus))
        if not parts or any(name in gone for name in self.within):
            return None
        gap_mm = self.gap_mm if minus or self.within else Widths()
        return self.model_copy(
            update={"of": parts if len(parts) > 1 else parts[0], "minus": minus, "gap_mm": gap_mm}
        )

    def build(self, regions: Mapping[str, Region]) -> Region:
        outer = combine([regions[name].solid for name in self.parts])
        if self.margin_mm:
            outer = grow(outer, Margin(*(max(mm, 0) for mm in self.margin_mm.margin)))
            outer = shrink(outer, Margin(*(max(-mm, 0) for mm in self.margin_mm.margin)))
        core = (shrink(outer, self.wall_mm.margin),) if self.wall_mm else ()
        if self.within and not outer.is_empty:
            outer = combine([outer], [self._inner(regions[name].solid, outer) for name in self.within])
        others = tuple(grow(regions[name].solid, self.gap_mm.margin) for name in self.minus)
        return Region(outer, core + others)

    def _inner(self, container: Structure, content: Structure) -> Structure:
        """Less the gap. Only the slices near the content are worked on, for a body has many more."""
        reach_mm = max(self.gap_mm.margin) + 2 * float(np.diff(container.edges_mm).max(initial=0))
        near = between(container, content.edges_mm[0] - reach_mm, content.edges_mm[-1] + reach_mm)
        return shrink(near, self.gap_mm.margin)
