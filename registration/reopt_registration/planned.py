"""The planning side of a registration. It is the same on every day, and so is worked out once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure, Structures
from reopt.anatomy.view import find_view
from reopt.arrays import Floats
from reopt_registration.body import PlannedBody
from reopt_registration.bones import Samples
from reopt_registration.deformable import RIM_MM, VOXEL_MM, is_compact
from reopt_registration.deformation import mapped
from reopt_registration.rigid import Skeleton
from reopt_registration.working_image import WorkingImage

BRIGHT_HU = 130  # a structure whose mean is above this is a bone, or holds contrast
BONE_TEXTURE = 0.6  # the usual range among a bone's neighbouring voxels, over its mean. A fluid is even
AROUND_TARGET_MM = 75.0  # soft tissue is registered no further from the targets' surfaces
APART_MM = 10.0  # from all other targets: such a one is matched on itself
INNER_POINTS, INNER_MM = 5000, 3.0
TURN_ROOM_MM = 12.0


class Planned:
    """The first of `targets` is the one that the match is centred on.

    `densities` fills in for dose what today's image does not show, and is by default `image`.
    """

    def __init__(
        self, image: Image, structures: Structures, targets: Sequence[str], densities: Image | None = None
    ) -> None:
        self.view = find_view(image)
        self.image, self.structures, self.targets = self.view.cleared(image), structures, tuple(targets)
        self.body = PlannedBody(densities or self.image, structures)
        self.inner = {role: _inner_points(each) for role, each in structures.items() if role != "body"}
        self.pieces = self._pieces()
        with_targets = {*targets, *(role for piece in self.pieces for role in piece)}
        organs = [role for role in self.inner if role not in with_targets]
        brightness = {role: _brightness(self.image, structures[role]) for role in organs}
        bright = [role for role, (mean_hu, _) in brightness.items() if mean_hu > BRIGHT_HU]
        bones = [role for role in bright if brightness[role][1] > BONE_TEXTURE * brightness[role][0]]
        self.soft = [role for role in self.inner if role not in bones]
        self.skeleton = Skeleton(
            (self.image, self.view),
            structures[targets[0]].centroid_mm,
            organs=[structures[role] for role in organs if role not in bones],
            bright=[structures[role] for role in bright if role not in bones],
        )
        self.bones: dict[str, Samples] = {role: self.skeleton.samples_of(structures[role]) for role in bones}

    @cached_property
    def working(self) -> WorkingImage:
        low, high = self.box_mm(np.eye(4))
        room_mm = RIM_MM + TURN_ROOM_MM
        return WorkingImage.of(self.image, self.view, Grid.covering(low - room_mm, high + room_mm, VOXEL_MM))

    def box_mm(self, to_today: Floats) -> tuple[Floats, Floats]:
        """Of the organs near the targets, with room for all of them to move."""
        targets_mm, organs_mm = (
            mapped(to_today, np.vstack([self.inner[role] for role in roles]))
            for roles in (self.targets, self.soft)
        )
        low, high = targets_mm.min(axis=0), targets_mm.max(axis=0)
        return (
            organs_mm.min(axis=0).clip(low - AROUND_TARGET_MM, low - 12) - 8,
            organs_mm.max(axis=0).clip(high + 12, high + AROUND_TARGET_MM) + 8,
        )

    def _pieces(self) -> list[list[str]]:
        """What moves as one: the first target's roles, and those of each compact one that lies by itself."""
        pieces = [self._moving_with(self.targets[0])]
        for target in self.targets[1:]:
            if is_compact(self.structures[target]) and not any(target in piece for piece in pieces):
                piece = self._moving_with(target)
                others = [self.inner[role] for role in self.targets if role not in piece]
                low, high = self.structures[target].box_mm
                if all(np.abs(mm - mm.clip(low, high)).max(axis=1).min() > APART_MM for mm in others):
                    pieces.append(piece)
        return pieces

    def _moving_with(self, target: str) -> list[str]:
        """The CTV first; then a margin that was drawn around it, and whatever lies within it."""
        structures, inner = self.structures, self.inner
        core = "ctv" if "ctv" in inner and _holds(structures[target], inner["ctv"]) else target
        within = (role for role in inner if _holds(structures[core], inner[role]))
        margins = (role for role in inner if role.startswith("ptv") and _holds(structures[role], inner[core]))
        snug = (role for role in margins if structures[role].volume_cc < 5 * structures[core].volume_cc)
        return list(dict.fromkeys([core, target, *within, *snug]))


def _inner_points(structure: Structure) -> Floats:
    apart_mm = max(INNER_MM, float(np.cbrt(1000 * structure.volume_cc / INNER_POINTS)))
    grid = Grid.covering(*structure.box_mm, (apart_mm, apart_mm, INNER_MM))
    voxels = structure.voxels(grid)
    return grid.centres_mm(voxels) if len(voxels) else structure.centroid_mm[None]


def _brightness(image: Image, structure: Structure) -> tuple[float, float]:
    """The mean CT number; and, if it is bright, the usual range among neighbouring voxels."""
    grid = Grid.covering(structure.box_mm[0] - INNER_MM, structure.box_mm[1] + INNER_MM, INNER_MM)
    hu, inside = average_hu(image, grid), structure.mask(grid)
    if (mean_hu := float(hu[inside].mean()) if inside.any() else 0.0) <= BRIGHT_HU:
        return mean_hu, 0.0
    return mean_hu, float(np.median(ndimage.morphological_gradient(hu, 3)[inside]))


def _holds(structure: Structure, points_mm: Floats) -> bool:
    grid = Grid.covering(structure.box_mm[0] - 3, structure.box_mm[1] + 3, 2.0)
    return float(grid.interpolate(structure.mask(grid).astype(np.float32), points_mm).mean()) > 0.8
