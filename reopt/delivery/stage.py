"""The fields that leaves move in, for fixed beams and for arcs, and the way from them to a legal plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.apertures import Apertures
from reopt.delivery.limits import legal_arc, legalize, rows_of
from reopt.delivery.plan import Plan
from reopt.dose.arcs import Arc
from reopt.dose.beams import Beam, Field
from reopt.dose.factored import FactoredMatrix
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.setup import Setup
from reopt.errors import SolverError


@dataclass(frozen=True)
class Stage:
    """Leaves on it are one `Apertures` for each beam. An arc's has a row of tips more than it has weights.

    Their tips are where radiation sees them, and their weights are in the units of the LP's fluence.
    """

    setup: Setup
    beamlets: Sequence[Field]  # the LP's
    mu_per_unit: float  # in one fraction
    percent_per_gy: float  # of one fraction

    @property
    def arcs(self) -> tuple[Arc, ...]:
        return self.setup.arcs.arcs if self.setup.arcs else ()

    @cached_property
    def fields(self) -> list[Field]:
        """For each beam, the rectangle of 1 mm columns around its beamlets."""
        sides, fields = self.setup.machine.mlc.boundaries_mm, []
        for part in self.setup.parts:
            x, y = (
                np.concatenate([getattr(self.beamlets[n], edges) for n in part])
                for edges in ("x_edges_mm", "y_edges_mm")
            )
            x, y = (
                np.arange(np.floor(x.min()), np.ceil(x.max()) + 1),
                sides[(sides > y.min() - 1e-3) & (sides < y.max() + 1e-3)],
            )
            fields.append(Field(x, y, np.ones((len(y) - 1, len(x) - 1), bool)))
        return fields

    @cached_property
    def reach_mm(self) -> list[Floats]:
        """By beam and row, the least and the most X. An imported matrix ends with its beamlets."""
        if isinstance(self.setup.matrix, FactoredMatrix):
            return [np.tile(field.x_edges_mm[[0, -1]], (len(field.open), 1)) for field in self.fields]
        reach = []
        for field in self.beamlets:
            first, end = field.open.argmax(axis=1), field.open.shape[1] - field.open[:, ::-1].argmax(axis=1)
            reach.append(
                field.x_edges_mm[np.column_stack([first, np.where(field.open.any(axis=1), end, first)])]
            )
        return reach

    @cached_property
    def views(self) -> list[tuple[int, int, Beam]]:
        """The descent's, one for each interval of an arc: its beam, its place in the matrix, and itself."""
        if not self.arcs:
            return [(n, n, beam) for n, beam in enumerate(self.setup.beams)]
        views, first = [], 0
        for n, arc in enumerate(self.arcs):
            for interval in range(arc.intervals):
                middle = (2 * interval + 1) * arc.views_each // 2 - interval % 2
                views.append((n, first + middle, arc.views[middle]))
            first += len(arc.views)
        return views

    def groups(self, size: int) -> Integers:
        """For each view, the number of its group: so many neighbours within an arc."""
        counts = [arc.intervals for arc in self.arcs] or [1] * len(self.views)
        return np.concatenate([np.arange(count) % size == 0 for count in counts]).cumsum() - 1

    @cached_property
    def matrix(self) -> FactoredMatrix | ExplicitMatrix:
        """From the views' fluence, all padded to one shape, to % of the prescription."""
        rows, columns = self.shape[1:]
        padded = [
            Field(
                f.x_edges_mm[0] + np.arange(columns + 1.0),
                np.pad(f.y_edges_mm, (0, rows - len(f.open)), "edge"),
                np.ones((rows, columns), bool),
            )
            for f in self.fields
        ]
        matrix = (
            self.setup.arcs.matrix.of_beams([place for _, place, _ in self.views])
            if self.setup.arcs
            else self.setup.matrix
        )
        return matrix.opened([padded[beam] for beam, _, _ in self.views]).scaled(
            self.mu_per_unit * self.percent_per_gy
        )

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = np.max([field.open.shape for field in self.fields], axis=0).tolist()
        return len(self.views), rows, columns

    def plan(self, leaves: Sequence[Apertures]) -> Plan:
        machine, beams = self.setup.machine, []
        for n, (field, reach, each) in enumerate(zip(self.fields, self.reach_mm, leaves, strict=True)):
            tips = each.tips_mm.clip(reach[:, :1], reach[:, 1:])
            tips = tips + np.minimum(np.diff(tips), machine.mlc.dosimetric_gap_mm) * [0.5, -0.5]
            mu = self.mu_per_unit * each.weights
            if self.arcs:
                beams.append(legal_arc(self.arcs[n], field, mu, tips, machine))
            else:
                beams.append(legalize(self.setup.beams[n], field, Apertures(mu, tips), machine.mlc))  # type: ignore[arg-type]
        if not (plan := Plan(tuple(beams))).segment_count:
            raise SolverError(f"no segment reaches {machine.name}'s least MU and area")
        return plan

    def leaves(self, plan: Plan, fields: Sequence[Field] | None = None) -> list[Apertures]:
        mlc, leaves = self.setup.machine.mlc, []
        for beam, field in zip(plan.beams, fields or self.fields, strict=True):
            tips = rows_of(beam, field, mlc)
            leaves.append(
                Apertures(
                    beam.mu / self.mu_per_unit,
                    tips + (np.diff(tips) > 0) * mlc.dosimetric_gap_mm * np.array([-0.5, 0.5]),
                )
            )
        return leaves
