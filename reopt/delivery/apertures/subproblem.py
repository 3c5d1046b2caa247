"""The Lagrangian near one plan, as a function of the leaves and MU."""

from reopt.delivery.apertures.lagrangian import Lagrangian
from reopt.delivery.apertures.variables import Variables
from reopt.delivery.plan import Plan
from reopt.delivery.sequencing import Estimate
from reopt.lbfgs import Lbfgs


class Subproblem:
    def __init__(self, lagrangian: Lagrangian, near: Estimate, add_apertures: bool) -> None:
        self.lagrangian, self.technique, self.iterations = lagrangian, lagrangian.technique, 0
        apertures = self.technique.apertures(near.plan)
        variables = Variables(self.technique, apertures)
        fluence, weight = variables.fluence(variables.start), variables.total_weight(variables.start)
        lagrangian.sample_near(near, fluence, weight)
        changed = self.technique.with_new_apertures(
            apertures, lambda: lagrangian(fluence, weight)[1:], add_apertures
        )
        self.variables = variables = variables if changed is apertures else Variables(self.technique, changed)
        self.lbfgs = Lbfgs(
            lambda x: variables.evaluate(x, lagrangian), variables.start, variables.low, variables.high
        )

    def minimize(self, steps: int) -> tuple[float, float]:
        """Returns the Lagrangian before and after."""
        before, after = self.lbfgs.run(steps)
        self.lagrangian.correct(
            self.variables.fluence(self.lbfgs.x), self.variables.total_weight(self.lbfgs.x)
        )
        self.iterations += 1
        return before, after

    def plan(self) -> Plan:
        return self.technique.plan(self.variables.apertures(self.lbfgs.x))
