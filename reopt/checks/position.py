"""Whether an approved plan still fits the patient, on a second image just before treatment.

Margins are there for this motion. So tissue is judged, and a goal on a margin is asked of what lies within.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from reopt.anatomy.distance import distance_mm
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structures
from reopt.evaluate.changes import POINT_CC, amount
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import Scorecard, score_goal
from reopt.protocol.patient import targets_of
from reopt.protocol.schema import Goal, Protocol

ACTION_LEVEL_MM = 2.0  # a smaller offset is not corrected, unless a goal needs it
# Of the prescription: by how much a goal that is missed must have become worse.
WORSE_PERCENT, WORSE_IF_MANDATORY_PERCENT = 2.0, 1.0
PUSHED_MM = 3.0  # the target, against the bones
NEAR_MM, GAS_HU = 20.0, -400
# A change in the gas near the targets that matters, if they were pushed too, and by itself.
SOME_GAS_CC, MUCH_GAS_CC = 3.0, 10.0
RESIZED = 0.25  # likewise, of an organ's volume


def on_tissue(protocol: Protocol, drawn: Collection[str]) -> Protocol:
    """With the goals that are asked on the second image."""
    volumes, goals = protocol.planning_volumes, dict[str, Goal]()
    targets = {name for target in protocol.target_doses_gy for name in protocol.drawn_sources(target, drawn)}
    for goal in protocol.optimized_goals:
        name, recipe = goal.structure, protocol.structures.get(goal.structure)
        if goal.criterion.is_ratio:
            continue
        if name not in volumes or name in drawn:
            names = [name]
        elif recipe and goal.criterion.sign < 0 and not recipe.minus and {*recipe.within} <= {"body"}:
            names = list(protocol.drawn_sources(name, drawn))
        elif recipe and not (recipe.wall_mm or recipe.minus or recipe.within) and goal.criterion.sign > 0:
            names = [each for each in protocol.drawn_sources(name, drawn) if each not in (*targets, "body")]
        else:
            names = [name] if name in protocol.target_doses_gy and goal.criterion.sign < 0 else []
        whole_gy = protocol.percent_gy(goal) if goal.criterion.dose.unit == "%" else None
        for each in names:
            asked = goal.model_copy(update={"structure": each, "percent_of": whole_gy})
            goals.setdefault(f"{asked} {whole_gy}", asked)
    return protocol.model_copy(update={"goals": tuple(goals.values())})


def dose_lost(now: Scorecard, approved: Mapping[str, Dvh], protocol: Protocol) -> Iterator[str]:
    """What the plan does worse than when it was approved, as far as it matters."""
    for each in now.goals:
        goal, name = each.goal, each.goal.structure
        if not each.acceptable:
            worse_gy = _dose_gy(goal, now.dvhs[name], protocol) - _dose_gy(goal, approved[name], protocol)
            least = WORSE_IF_MANDATORY_PERCENT if goal.mandatory else WORSE_PERCENT
            if 100 * goal.criterion.sign * worse_gy >= least * protocol.dose_gy:
                yield f"'{goal}' is missed with {amount(each)}"
    for name in protocol.sparing:
        before_gy, gy = approved[name].mean_gy, now.dvhs[name].mean_gy
        if (
            100 * (gy - before_gy)
            >= max(protocol.worthwhile_gain.organ_percent, WORSE_PERCENT) * protocol.dose_gy
        ):
            yield f"the mean dose of '{name}' rises from {before_gy:.1f} Gy to {gy:.1f} Gy"


def anatomy_changed(
    first: tuple[Image, Structures], second: tuple[Image, Structures], pushed_mm: float, protocol: Protocol
) -> Iterator[str]:
    """What no couch shift undoes, and what may go on changing while the beam is on."""
    gas_cc = _gas_cc(*second, protocol) - _gas_cc(*first, protocol)
    pushed = f"the target has moved {pushed_mm:.0f} mm against the bones"
    gas = f"there is {abs(gas_cc):.0f} cc {'more' if gas_cc > 0 else 'less'} gas near the target"
    if abs(gas_cc) >= (SOME_GAS_CC if pushed_mm > PUSHED_MM else MUCH_GAS_CC):
        yield f"{gas}, and {pushed}" if pushed_mm > PUSHED_MM else gas
    for role, before in first[1].items():
        ratio = second[1][role].volume_cc / before.volume_cc
        if pushed_mm > PUSHED_MM and role != "body" and abs(ratio - 1) >= RESIZED:
            yield f"'{role}' has {ratio:.0%} of its volume, and {pushed}"


def _dose_gy(goal: Goal, dvh: Dvh, protocol: Protocol) -> float:
    """One voxel's dose depends on the grid, so a small volume stands for it."""
    if goal.criterion.metric in ("min", "max"):
        return dvh.dose_at(POINT_CC if goal.criterion.sign > 0 else dvh.cc - POINT_CC)
    return score_goal(goal, dvh, protocol).dose_gy


def _gas_cc(image: Image, structures: Structures, protocol: Protocol) -> float:
    """On a grid that moves with the targets."""
    targets = targets_of(structures, protocol)
    corners_mm, centre_mm = np.vstack([each.box_mm for each in targets]), targets[0].centroid_mm
    reach_mm = 2 * np.ceil((np.abs(corners_mm - centre_mm).max(axis=0) + NEAR_MM) / 2)
    grid = Grid.covering(centre_mm - reach_mm, centre_mm + reach_mm, 2.0)
    box, apart_mm = distance_mm(grid, np.concatenate([each.voxels(grid) for each in targets]), NEAR_MM)
    gas = (average_hu(image, grid) < GAS_HU) & structures["body"].mask(grid)
    return int(np.count_nonzero(gas[box] & (apart_mm < NEAR_MM))) * grid.voxel_cc
