"""How much memory a protocol will take on a patient, told before any of it is spent."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from reopt.anatomy.structure import Structures, extent_mm
from reopt.dose.arcs import CONTROL_DEG, LATTICE_MM, SECTOR_DEG, VIEWS_EACH
from reopt.dose.beams import PENUMBRA_MM, room_mm
from reopt.errors import InputError
from reopt.machine.machine import Machine
from reopt.protocol.patient import targets_of
from reopt.protocol.schema import Protocol

# Bytes at the peak of planning. `python -m benchmarks.memory` sets the estimate beside what is used.
PROGRAM = 700e6
EACH_VOXEL = 100  # of the grid: densities, masks and doses
EACH_TRACED_VOXEL = 12  # for each view: its four factors, and the optimizer's copy of some
EACH_BEAMLET = 40_000  # its column of the LP's dense working rows, and their copies
USABLE = 0.8  # of the machine's memory
MARGIN_MM = 10.0  # about that of a PTV, which is not grown yet
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_memory(structures: Structures, protocol: Protocol, machine: Machine) -> None:
    if (needed := planning_bytes(structures, protocol, machine)) > (usable := USABLE * machine_bytes()):
        raise InputError(
            f"This protocol would take about {needed / 1e9:.1f} GB of memory on this patient, and "
            f"{usable / 1e9:.1f} GB can be used. Raise its voxel_mm ({protocol.voxel_mm:g}) or beamlet_mm "
            f"({protocol.beams.beamlet_mm:g}), or use fewer beams."
        )


def planning_bytes(structures: Structures, protocol: Protocol, machine: Machine) -> float:
    body, targets, voxel_mm = structures["body"], targets_of(structures, protocol), protocol.voxel_mm
    (low, high), room = extent_mm(targets), MARGIN_MM + room_mm(protocol.daily_limits.target_shift_mm)
    body_mm = body.box_mm[1] - body.box_mm[0]
    length_mm = voxel_mm if protocol.single_slice else body_mm[2]
    is_coplanar = not any(couch for *_, couch in protocol.beams.angles)
    traced_mm = min(1.2 * (high - low + 2 * room), length_mm) if is_coplanar else length_mm
    traced = 1000 * body.volume_cc / body_mm[2] * traced_mm / voxel_mm**3

    turned_deg = sum(abs(arc.span_deg) for arc in protocol.beams.arcs)
    beams = len(protocol.beams.angles) + turned_deg / SECTOR_DEG
    arc_views = VIEWS_EACH * turned_deg / CONTROL_DEG * min(voxel_mm / LATTICE_MM[0][1], 1) ** 2

    boxes = np.array([each.box_mm for each in targets])
    field_mm = np.ptp(boxes, axis=(0, 1)) + 2 * (MARGIN_MM + PENUMBRA_MM)
    rows = 1 if protocol.single_slice else field_mm[2] / np.diff(machine.mlc.boundaries_mm).min()
    beamlets = beams * rows * field_mm[:2].mean() / protocol.beams.beamlet_mm
    return float(
        PROGRAM
        + EACH_VOXEL * body_mm[0] * body_mm[1] * length_mm / voxel_mm**3
        + EACH_TRACED_VOXEL * traced * (beams + arc_views)
        + EACH_BEAMLET * beamlets
    )


def machine_bytes() -> int:
    """The computer's memory, or less if a container or `ulimit -v` allows less."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # there is none, or it says "max"
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(each for each in limits if each > 0))
