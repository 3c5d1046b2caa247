"""One day's anatomy, with everything that a protocol derives from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from reopt.anatomy.build_up import with_deep_part
from reopt.anatomy.grid import Grid
from reopt.anatomy.region import Region
from reopt.anatomy.structure import Structure, Structures
from reopt.anatomy.tissue import Tissue, sample
from reopt.arrays import Floats, Integers, Mask
from reopt.errors import InputError
from reopt.kernels import on_all_cores
from reopt.protocol.schema import Protocol


@dataclass(frozen=True)
class Patient:
    structures: Structures  # those drawn, and the derived ones that have outlines
    tissues: Mapping[str, Tissue]
    target_voxels: Integers
    centre_mm: Floats  # of the first target, as it was drawn
    warnings: tuple[str, ...] = ()  # about its contours; `reopt.planning` fills them in

    @property
    def target_mm(self) -> Floats:
        return self.tissues["body"].grid.centres_mm(self.target_voxels)


def targets_of(drawn: Structures, protocol: Protocol) -> list[Structure]:
    return [drawn[role] for role in protocol.drawn_targets(drawn)]


def centre_of(drawn: Structures, protocol: Protocol) -> Floats:
    """Of the first target. Refuses structures that the protocol cannot work with."""
    for role in (*protocol.roles, "body"):
        if role not in drawn:
            raise InputError(f"The role '{role}' is missing. The protocol {protocol.name!r} needs it.")
    for role, structure in drawn.items():
        if structure.volume_cc <= 0:
            raise InputError(f"The structure for the role '{role}' is empty. Draw it, or name another.")
    return drawn[protocol.main_target(drawn)].centroid_mm


def derive(drawn: Structures, protocol: Protocol, grid: Grid, in_body: Mask) -> Patient:
    """A drawn structure takes the place of the protocol's recipe of the same name."""
    centre_mm = centre_of(drawn, protocol)
    regions = {role: Region(structure) for role, structure in drawn.items()}
    waiting = {name: recipe for name, recipe in protocol.structures.items() if name not in drawn}
    order = [*regions, *waiting]
    while waiting:  # in waves, of the recipes that need none of the others
        ready = [name for name, recipe in waiting.items() if not waiting.keys() & {*recipe.inputs}]
        recipes = [waiting.pop(name) for name in ready]
        regions |= zip(ready, on_all_cores(methodcaller("build", regions), recipes), strict=True)
    regions = {
        name: Region(regions[name].solid) if name in protocol.target_doses_gy else regions[name]
        for name in order
    }
    may_be_empty = protocol.planning_volumes - drawn.keys() - protocol.target_doses_gy.keys()

    body = drawn["body"]
    sampled = on_all_cores(
        lambda each: sample(each, grid, in_body if each.outer is body else None), regions.values()
    )
    tissues = dict(zip(regions, sampled, strict=True))
    for name, tissue in tissues.items():
        if not len(tissue.voxels) and grid.shape[0] == 1:
            raise InputError(
                f"The slice at z = {grid.origin_mm[2]:g} mm misses '{name}'. Choose another, "
                "with beams.isocenter_mm."
            )
        if not len(tissue.voxels) and (tissue.off_grid_cc or name not in may_be_empty):
            cause = "lies outside the patient" if tissue.off_grid_cc else "is empty"
            raise InputError(f"The structure '{name}' {cause}. Check that the contours belong to this image.")
    for name in protocol.target_doses_gy:
        if tissues[name].off_grid_cc > 0.001 * tissues[name].cc:
            raise InputError(
                f"{tissues[name].off_grid_cc:.1f} cc of the target '{name}' lies off the image or outside "
                "the patient. Use a scan that covers it, or correct its contours."
            )
    for name in {goal.structure for goal in protocol.coverage_goals} & tissues.keys():
        tissues[name] = with_deep_part(tissues[name], in_body)
    return Patient(
        structures={
            name: each.outer for name, each in regions.items() if not each.removed and tissues[name].cc
        },
        tissues=tissues,
        target_voxels=np.unique(np.concatenate([tissues[name].voxels for name in protocol.target_doses_gy])),
        centre_mm=centre_mm,
    )
