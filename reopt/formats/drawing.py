"""Named outlines, as somebody drew them, and which of them play the protocol's roles."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from reopt.anatomy.image import Assigned
from reopt.anatomy.roles import candidates, match_roles
from reopt.anatomy.structure import ON_SLICE_MM, Structure, by_plane, own_planes
from reopt.arrays import Floats, Point
from reopt.errors import InputError
from reopt.findings import Finding

_Kind = Literal["tissue", "bolus", "couch"]
_OUTSIDE: dict[str, _Kind] = {"SUPPORT": "couch", "FIXATION": "couch", "BOLUS": "bolus"}
_WORDS: dict[str, _Kind] = {"couch": "couch", "bolus": "bolus"}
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
    kinds: Mapping[str, str] = field(
        default_factory=dict
    )  # as DICOM types them: CTV, SUPPORT, BOLUS and so on
    densities: Mapping[str, float] = field(default_factory=dict)  # of electrons, relative to water
    points_mm: Mapping[str, Point] = field(default_factory=dict)  # the structures that are one point
    heights_mm: Callable[[], Floats] = lambda: np.empty(0)  # of all outlines of tissue
    doubts: Mapping[str, Sequence[Finding]] = field(default_factory=dict)  # about a structure's file

    def __post_init__(self) -> None:
        if len(self.contours) + len(self.empty) > MAX_STRUCTURES:
            raise InputError(f"The structure set is past the limit of {MAX_STRUCTURES} structures.")

    @property
    def names(self) -> tuple[str, ...]:
        return *self.contours, *self.empty

    def findings(self, names: Iterable[str]) -> list[Finding]:
        """About the structures that are used."""
        return list(dict.fromkeys(each for name in names for each in self.doubts.get(name, ())))

    @cached_property
    def planes_mm(self) -> Floats:
        """Those that tissue is drawn on. A structure with few outlines has its slabs from the others'."""
        z = self.heights_mm()
        return _planes(z[np.abs(z) < 1e4])

    @property
    def isocenters_mm(self) -> tuple[Point, ...]:
        """Where the machine's isocentre lay, as the structure set that comes with a cone-beam CT marks it."""
        named = [name for name in self.points_mm if "acq" in name.lower()]
        typed = [name for name in self.points_mm if self.kinds.get(name) in ("ISOCENTER", "ACQ_ISOCENTER")]
        only = (
            []
            if self.contours
            else [name for name in self.points_mm if name in typed or "iso" in name.lower()]
        )
        found = named or [name for name in typed if self.kinds[name] == "ACQ_ISOCENTER"] or only
        return tuple(self.points_mm[name] for name in found)

    def is_drawn_on(self, frame_uid: str, series_uid: str) -> bool:
        """As far as it says."""
        return set(self.frames.values()) <= {"", frame_uid} and self.series_uid in ("", series_uid)

    def assigned(self, slices_mm: Floats) -> tuple[Assigned, ...]:
        """A bolus without a density of its own is water."""
        found = []
        for name in self.contours:
            kind = kind_of(name, self.kinds.get(name, ""))
            density = self.densities.get(name, 1.0 if kind == "bolus" else None)
            if density is not None and not 0 <= density <= 25:
                raise InputError(
                    f"The structure {name!r} is given a density of {density:g}, which nothing has."
                )
            if (density is not None or kind != "tissue") and (
                structure := self.structure(name, slices_mm)
            ).volume_cc > 0:
                found.append(Assigned(name, structure, density, kind))
        return tuple(found)

    def structure(self, name: str, slices_mm: Floats | None) -> Structure:
        contours = self.contours[name]()
        try:
            if sum(map(len, contours)) > MAX_POINTS:
                raise InputError(f"it is past the limit of {MAX_POINTS:,} points")
            z = np.array([contour[0, 2] for contour in contours if len(contour)])
            on_slices = (
                slices_mm is not None and (np.abs(z[:, None] - slices_mm).min(axis=1) <= ON_SLICE_MM).all()
            )
            if not on_slices and len(self.planes_mm) > 1:
                own = _planes(z)
                even = len(own) > 4 and np.ptp(np.diff(own)) < 0.1 * np.diff(own).min()
                slices_mm = own_planes(own if even else self.planes_mm, None)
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


def kind_of(name: str, dicom_type: str) -> _Kind:
    by_name = (kind for word, kind in _WORDS.items() if name.lower().startswith(word))
    return _OUTSIDE.get(dicom_type) or next(by_name, "tissue")


def distinct(names: Mapping[int, str]) -> dict[int, str]:
    """A name that occurs twice gets its number, so that either can be chosen."""
    counts = Counter(names.values())
    return {n: name if name and counts[name] == 1 else f"{name} {n}".strip() for n, name in names.items()}


def joined(drawings: Sequence[Drawing]) -> Drawing | None:
    """Files that each hold part of one set of masks; None if they repeat a name, or differ in image."""
    names = [name for each in drawings for name in each.names]
    if len(set(names)) < len(names) or len({(each.patient_id, each.series_uid) for each in drawings}) != 1:
        return None
    return replace(
        drawings[0],
        contours={name: value for each in drawings for name, value in each.contours.items()},
        empty=tuple(name for each in drawings for name in each.empty),
        frames={name: value for each in drawings for name, value in each.frames.items()},
        doubts={name: value for each in drawings for name, value in each.doubts.items()},
    )


def _planes(z_mm: Floats) -> Floats:
    return np.array([np.median(z_mm[plane]) for plane in by_plane(z_mm)])
