"""Photons and electrons through water of the patient's density, in Gy."""

import hashlib
import json
import threading
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from itertools import count
from pathlib import Path

import numpy as np
import pyradmc
import warp
from platformdirs import user_cache_path
from pyradmc.data import goudsmit_saunderson

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats
from reopt.checks.monte_carlo import head
from reopt.checks.monte_carlo.head import Head
from reopt.delivery.beams import Segments
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam
from reopt.kernels import on_all_cores, one_blas_thread
from reopt.machine.machine import Machine

HISTORIES, AT_ONCE = 400_000, 2  # in a batch; and batches, whatever the cores, so that a run repeats
CUT_MEV, CUT_IN_LUNG_MEV = 0.5, 0.2  # below these an electron goes less than 2 mm
CALIBRATION_BATCHES = 16
_ONE_AT_A_TIME = threading.Lock()  # Warp loads its kernels on first use, which only one thread may do

warp.config.log_level = warp.LOG_WARNING
# Once on each computer, the engine samples 2,300 tables of multiple scattering. With its own 2^19 samples
# each, that takes minutes. A table is scaled to its exact mean, so fewer only roughen its shape.
goudsmit_saunderson._RAW_SAMPLES = 1 << 16


def batches(
    plan: Plan, machine: Machine, grid: Grid, density: Floats, lung: bool = False
) -> Iterator[list[Floats]]:
    """Without end, a few independent estimates at a time of one fraction's dose, as (z, y, x)."""
    gy_per_unit = calibration(machine)
    return (
        [np.float32(gy_per_unit) * dose for dose in doses]
        for doses in _raw(plan, machine, grid, density, CUT_IN_LUNG_MEV if lung else CUT_MEV)
    )


def calibration(machine: Machine) -> float:
    """Gy for the engine's unit, so that 10 x 10 cm gives `gy_per_mu` at the maximum. Kept on disk."""
    described = [
        machine.energy_mv,
        machine.flattened,
        machine.spectrum,
        machine.beam.sad_mm,
        machine.beam.off_axis,
        version("pyradmc"),
    ]
    key = hashlib.sha256(
        repr(described).encode() + Path(head.__file__).read_bytes() + Path(__file__).read_bytes()
    ).hexdigest()
    path = user_cache_path("reopt") / f"monte-carlo-{key[:24]}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        if 0 < (per_mu := float(json.loads(path.read_text())["per_mu"])) < np.inf:
            return machine.beam.gy_per_mu / per_mu
    per_mu = _in_water(machine)
    with suppress(OSError):  # it is then measured again next time
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"format": 1, "per_mu": per_mu}))
    return machine.beam.gy_per_mu / per_mu


def open_field(machine: Machine, side_mm: float, isocenter_mm: tuple[float, float, float]) -> Plan:
    """1 MU from above, shaped by the jaws."""
    leaves = np.tile([-200.0, 200.0], (1, machine.mlc.pairs, 1))
    beam = Beam(0, 0, 0, isocenter_mm, sad_mm=machine.beam.sad_mm)
    return Plan((Segments(beam, np.ones(1), leaves, side_mm * np.array([[-0.5, 0.5, -0.5, 0.5]])),))


def _in_water(machine: Machine) -> float:
    """The mean over a disc around the axis, less the off-axis rise, at the depth of the maximum."""
    maximum_mm = 3 * round(min(2.5 * machine.energy_mv, 12 + 1.2 * machine.energy_mv) / 3)
    grid = Grid((-117, 1.5 - maximum_mm, -117), (6, 3, 6), (40, 60, 40))
    runs = _raw(open_field(machine, 100, (0, 0, 0)), machine, grid, np.ones(grid.shape, np.float32))
    dose = np.mean(
        [each for _ in range(CALIBRATION_BATCHES // AT_ONCE) for each in next(runs)], axis=0
    ).ravel()
    x, y, z = grid.centres_mm().T
    layer = (np.hypot(x, z) < 30) & (np.abs(y) < 3)
    return float(
        np.mean(dose[layer] / np.interp(np.hypot(x, z)[layer], *np.transpose(machine.beam.off_axis)))
    )


def _raw(
    plan: Plan, machine: Machine, grid: Grid, density: Floats, cut_mev: float = CUT_MEV
) -> Iterator[list[Floats]]:
    source, turned = Head(plan, machine), np.ascontiguousarray(density.T.clip(0.0012), float)
    voxels = pyradmc.VoxelGrid(
        turned.shape,
        tuple(mm / 10 for mm in grid.spacing_mm),
        turned,
        np.zeros(turned.shape, np.int32),
        tuple(grid.box_mm[0] / 10),
    )
    sections = pyradmc.AnalyticCrossSections(geometry_densities=voxels.max_density_by_material())
    engine = pyradmc.WarpEngine(grid=voxels, cross_sections=sections)

    def run(seed: int, histories: int = HISTORIES) -> Floats:
        return np.ascontiguousarray(
            source.mu_mm2 * engine.run(source, histories, 1, seed, ecut=cut_mev).dose.T, np.float32
        )

    with _ONE_AT_A_TIME, one_blas_thread():
        run(0, 2000)
    for first in count(1, AT_ONCE):
        yield on_all_cores(run, range(first, first + AT_ONCE))
