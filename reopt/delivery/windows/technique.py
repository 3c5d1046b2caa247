"""The LP's fluence, turned into leaf trajectories. No aperture is optimized."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.plan import Plan
from reopt.delivery.sequencing import Calculate, Estimate, Previous, Sequenced
from reopt.delivery.technique import Technique
from reopt.delivery.windows.trajectories import least_mu, sliding_windows
from reopt.dose.beams import Field, as_maps
from reopt.dose.factored import FactoredMatrix
from reopt.dose.setup import Setup
from reopt.fluence.closest import Closest
from reopt.fluence.models.task import Task
from reopt.protocol.schema import Protocol

AGREEMENT = 0.5  # % of the prescription, between the LP's value of a goal and the plan's
MAX_CORRECTIONS = 9
RESERVE = 1.003  # for what does not scale: rounding, and the least opening


class SlidingWindows(Technique):
    @classmethod
    def open_fields(cls, setup: Setup, target_mm: Floats, protocol: Protocol) -> Sequence[Field]:
        """The leaves cross the whole rectangle between the jaws, so all its beamlets get some fluence."""
        fields = super().open_fields(setup, target_mm, protocol)
        if not isinstance(setup.matrix, FactoredMatrix):
            return fields
        return [replace(field, open=np.ones_like(field.open)) for field in fields]

    def least_fluence(self, fluence: Floats) -> Floats:
        maps = zip(self.beamlets, as_maps(self.beamlets, self.mu_per_unit * fluence), strict=True)
        least = [least_mu(field, mu, self.setup.machine) / self.mu_per_unit for field, mu in maps]
        return np.repeat(least, [np.count_nonzero(field.open) for field in self.beamlets])

    def sequence(
        self, task: Task, optimum: Closest, calculate: Calculate, previous: Previous | None
    ) -> Sequenced:
        """The LP goes on with the difference between the plan's dose and its own (Siebers et al. 2002).

        Where the plan takes too many MU, it goes on with a dearer variation.
        """
        if not (resume := optimum.resume):
            return Sequenced(optimum, self._normalized(task, optimum, calculate).delivered)
        max_mu, plan = task.formulation.objective.max_mu, self._plan(optimum.solution.fluence)
        for _ in range(MAX_CORRECTIONS):
            if (too_many := plan.monitor_units / max_mu) > 1:
                optimum = resume(0 * optimum.solution.dose, min(1.15 * too_many**3, 2))
            else:
                latest, optimum = calculate(plan), replace(optimum, scorecard=task.scorecard(optimum))
                if _agrees(latest, optimum, task):
                    return Sequenced(optimum, latest.delivered)
                optimum = resume(latest.dose - optimum.solution.dose, 1)
            plan = self._plan(optimum.solution.fluence)
        return Sequenced(optimum, calculate(plan).delivered)

    def _normalized(self, task: Task, optimum: Closest, calculate: Calculate) -> Estimate:
        """A fluence that cannot be solved again is scaled to its coverage, if that costs no other goal."""
        fluence = optimum.solution.fluence
        plain = calculate(self._plan(fluence))
        lost = [
            lp.dose_gy / own.dose_gy
            for own, lp in zip(plain.scorecard.optimized, task.scorecard(optimum).optimized, strict=True)
            if lp.met and not own.met and own.goal.criterion.sign < 0 and own.dose_gy > 0
        ]
        if not lost:
            return plain
        scaled = calculate(self._plan(RESERVE * max(lost) * fluence))
        pairs = zip(scaled.scorecard.optimized, plain.scorecard.optimized, strict=True)
        return scaled if all(new.met >= old.met for new, old in pairs) else plain

    def _plan(self, fluence: Floats) -> Plan:
        maps = as_maps(self.beamlets, self.mu_per_unit * fluence)
        each = zip(self.setup.beams, self.beamlets, maps, strict=True)
        return Plan(tuple(part for one in each for part in sliding_windows(*one, self.setup.machine)))


def _agrees(plan: Estimate, optimum: Closest, task: Task) -> bool:
    pairs = zip(plan.scorecard.optimized, task.scorecard(optimum).optimized, strict=True)
    return all(map(plan.meets, task.formulation.objective.unscored)) and all(
        own.met >= lp.met and plan.percent_per_gy * abs(own.dose_gy - lp.dose_gy) <= AGREEMENT
        for own, lp in pairs
    )
