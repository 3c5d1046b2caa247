"""Named outlines, as somebody drew them, and which of them play the protocol's roles."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from reopt.anatomy.roles import candidates, match_roles
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats
from reopt.errors import InputError

MAX_STRUCTURES = 500
MAX_POINTS = 5_000_000  # in one structure


@dataclass(frozen=True)
class Drawing:
    contours: Mapping[str, Callable[[], list[Floats]]]  # parsed on demand: most structures are never needed
    empty: tuple[str, ...] = ()
    external: tuple[str, ...] = ()  # those typed as the patient's outline
    frames: Mapping[str, str] = field(default_factory=dict)  # each structure's frame of reference, if stated
    patient_id: str | None = None
    series_uid: str = ""
    image_uids: frozenset[str] = frozenset()  # the slices that it was drawn on

    def __post_init__(self) -> None:
        if len(self.contours) + len(self.empty) > MAX_STRUCTURES:
            raise InputError(f"The structure set is past the limit of {MAX_STRUCTURES} structures.")

    def structure(self, name: str, slices_mm: Floats | None) -> Structure:
        contours = self.contours[name]()
        try:
            if sum(map(len, contours)) > MAX_POINTS:
                raise InputError(f"it is past the limit of {MAX_POINTS:,} points")
            return Structure.from_contours(contours, slices_mm)
        except InputError as error:
            raise InputError(f"The structure {name!r} cannot be used: {error}.") from None

    def structures(self, names: Mapping[str, str], slices_mm: Floats | None) -> dict[str, Structure]:
        """By role."""
        structures = {role: self.structure(name, slices_mm) for role, name in names.items()}
        for role, structure in structures.items():
            if structure.volume_cc <= 0:
                raise InputError(
                    f"The structure {names[role]!r} for the role '{role}' is empty. Draw it, or name another."
                )
        return structures

    def other_frame(self, names: Mapping[str, str], frame_uid: str) -> str | None:
        frames = {self.frames.get(name) or frame_uid for name in names.values()}
        if len(frames) > 1:
            raise InputError("The structures lie in several frames of reference. Export those of one image.")
        return next(iter(frames - {frame_uid}), None)

    def has(self, role: str) -> bool:
        return bool(candidates(role, [*self.contours, *(self.empty if role != "body" else ())]))

    def skins(self, named: str | None = None) -> list[str]:
        """The structures that may be the patient's outline, the likeliest first."""
        return [
            name
            for name in (named, *self.external, *candidates("body", self.contours))
            if name and name in self.contours
        ]

    def match(self, roles: Collection[str], chosen: Mapping[str, str], body: bool = True) -> dict[str, str]:
        """A name for each role, and for the body if it is wanted and was drawn."""
        if (
            "body" not in chosen
            and len(typed := [name for name in self.external if name in self.contours]) == 1
        ):
            chosen = {**chosen, "body": typed[0]}
        skin = ["body"] if body and ("body" in chosen or self.has("body")) else []
        return match_roles(dict.fromkeys([*roles, *skin]), self.contours, self.empty, chosen)
