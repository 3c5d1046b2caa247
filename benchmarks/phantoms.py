"""Slabs in water under an open field, at a source-to-surface distance of 100 cm."""

import csv
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks.patients import data_folder
from reopt.anatomy.grid import Grid
from reopt.arrays import Floats
from reopt.delivery.beams import Segments
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam
from reopt.dose.correction import UNCORRECTED
from reopt.dose.factored import FactoredMatrix
from reopt.dose.medium import Medium
from reopt.dose.setup import Setup
from reopt.machine.machine import load_machine

VOXEL_MM, LAYERS = 2.5, 50  # the tables' layers are two voxels deep
DENSITIES = {"air": 0.0012, "bone": 1.74, "titanium": 3.73}  # of electrons, relative to water
MACHINE = load_machine()


@dataclass(frozen=True)
class Phantom:
    field_mm: float
    density: float = 1.0
    slab_mm: tuple[float, float] = (50, 80)
    nodule_mm: float = 0.0  # the side of a cube of water, in the middle of the slab
    layers: int = LAYERS

    @cached_property
    def medium(self) -> Medium:
        half = round((self.field_mm / 2 + 35) / VOXEL_MM)
        corner_mm = VOXEL_MM * (0.5 - half)
        grid = Grid(
            (corner_mm, VOXEL_MM / 2, corner_mm), (VOXEL_MM,) * 3, (2 * half, 2 * self.layers, 2 * half)
        )
        away_mm = np.abs(grid.centres_mm() - [0, np.mean(self.slab_mm), 0])
        slab = (away_mm[:, 1] < np.ptp(self.slab_mm) / 2) & (away_mm.max(axis=1) > self.nodule_mm / 2)
        density = np.where(slab, self.density, 1).astype(np.float32).reshape(grid.shape)
        return Medium(grid, density, density > 0, density < 0)

    @cached_property
    def plan(self) -> Plan:
        leaves = np.tile([-200.0, 200.0], (1, MACHINE.mlc.pairs, 1))
        jaws = self.field_mm * np.array([[-0.5, 0.5, -0.5, 0.5]])
        return Plan((Segments(Beam(0, 0, 0, (0, 0, 0)), np.ones(1), leaves, jaws),))

    @cached_property
    def setup(self) -> Setup:
        beams, medium = (self.plan.beams[0].beam,), self.medium
        matrix = FactoredMatrix.build(beams, MACHINE.beam, medium, np.zeros((1, 3)), self.field_mm / 2 + 15)
        return Setup(MACHINE, medium, beams, matrix)

    @cached_property
    def pencil_beam(self) -> Floats:
        return self.plan.course_dose(self.setup.holding(UNCORRECTED), 1).reshape(self.medium.grid.shape)

    @cached_property
    def final(self) -> Floats:
        return self.plan.course_dose(self.setup, 1).reshape(self.medium.grid.shape)


def on_axis(dose: Floats) -> Floats:
    """By layer, over 5 x 5 mm."""
    middle = slice(len(dose) // 2 - 1, len(dose) // 2 + 1)
    return dose[middle, :, middle].mean(axis=(0, 2)).reshape(-1, 2).mean(axis=1)


def tabulated(material: str, field_mm: float) -> Floats:
    """ompMC's dose on the axis over that in water, by layer. It gives none in air."""
    with (data_folder() / "monte-carlo-slabs/pdd.csv").open() as file:
        rows = [
            r
            for r in csv.DictReader(file)
            if (r["phantom"], 10 * float(r["field_cm"])) == (material, field_mm)
        ]
    return np.array([float(row["ratio_to_water"] or "nan") for row in rows[:LAYERS]])
