"""The first release's functions, on images and structures in memory. They map onto `case` and `day`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt import case as cases
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks.contours import Match
from reopt.daily.scheduled import Today, score_scheduled
from reopt.day import Recommendation, reoptimize
from reopt.delivery.plan import Delivered, Plan
from reopt.delivery.techniques import set_up
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.evaluate.recommend import recommend
from reopt.fluence.closest import Solver
from reopt.fluence.warm_start import WarmStart
from reopt.formats.dicom.origin import Origin
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.machine.machine import Machine
from reopt.optimization import Outcome, optimize_reference
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch

__all__ = ["Adaptation", "Case", "Outcome", "Today", "adapt", "meet", "plan"]

_NO_IMAGE = Image(np.zeros((1, 1, 1), np.int16), Grid((0, 0, 0), (1, 1, 1), (1, 1, 1)), np.zeros(1), "HFS")


@dataclass(frozen=True)
class Case:
    """A `reopt.Case` without its planning CT, which only registration and export need."""

    protocol: Protocol
    setup: Setup
    structures: Structures  # as drawn
    reference: Plan
    warm_start: WarmStart

    @cached_property
    def whole(self) -> cases.Case:
        anatomy, machine = PlanningAnatomy(_NO_IMAGE, Origin(), {}, self.structures, ()), self.setup.machine
        return cases.Case(anatomy, self.protocol, machine, self.setup, self.reference, "", self.warm_start)

    @property
    def patient(self) -> Patient:
        return self.whole.patient

    @property
    def reference_gy(self) -> Floats:
        return self.whole.reference_gy

    expected = property(lambda self: self.whole.expected)


@dataclass(frozen=True)
class Adaptation:
    adapted: Outcome
    scheduled: Delivered
    recommended: Recommendation
    reason: str = ""


def prepared(case: cases.Case) -> Case:
    if case.terms:
        raise InputError("This case has linear terms, which only `reopt.adapt` can take.")
    return Case(case.protocol, case.setup, case.anatomy.structures, case.reference_plan, case.warm_start)


def plan(
    image: Image,
    structures: Structures,
    protocol: Protocol,
    machine: Machine,
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
    given: Plan | None = None,
) -> tuple[Case, Outcome]:
    """Make the reference plan, or take the `given` one. `structures` are by role, and include the body."""
    protocol, watch = protocol.without({*protocol.optional} - {*structures}), watch or Stopwatch()
    setup, patient = set_up(image, structures, protocol, machine, watch=watch)
    outcome = optimize_reference(protocol, setup, patient, structures, solver or Solver(), watch, given)
    return Case(protocol, setup, structures, outcome.delivered.plan, outcome.warm_start), outcome


def meet(
    case: Case,
    structures: Structures,
    image: Image | None = None,
    watch: Stopwatch | None = None,
    match: Match | None = None,
) -> Today:
    """Check today's anatomy, and score the reference plan on it."""
    return score_scheduled(case.whole, structures, image, match, watch or Stopwatch())


def adapt(
    case: Case, today: Today, solver: Solver | None = None, watch: Stopwatch | None = None
) -> Adaptation:
    """Re-optimize the reference plan for today's anatomy."""
    adapted = reoptimize(case.whole, today, solver or Solver(), watch or Stopwatch())
    verdict = recommend(adapted.delivered.scorecard, today.scheduled.scorecard, case.protocol)
    return Adaptation(adapted, today.scheduled, *verdict)
