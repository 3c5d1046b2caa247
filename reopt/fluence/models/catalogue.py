"""The models, by the names that protocols use."""

from collections.abc import Callable

from reopt.fluence.closest import Closest
from reopt.fluence.models import linear, norms, smooth
from reopt.fluence.models.deviations import rounded, worst_deviation
from reopt.fluence.models.integer import dose_volume_mip
from reopt.fluence.models.kept import pooled_slacks, weighted_sum
from reopt.fluence.models.task import Task
from reopt.protocol.objective import Model


def _integral_dose(task: Task) -> Closest:
    return task.answer(task.solve(linear.integral_dose(task)), weighted_sum(*linear.dose_weights(task)))


def _worst_deviation(task: Task) -> Closest:
    solution = worst_deviation(task)
    return task.answer(solution, pooled_slacks(rounded(task, solution.dose), solution.dose))


MODELS: dict[Model, Callable[[Task], Closest]] = {
    "l1": norms.l1,
    "l2": norms.l2,
    "l-half": norms.l_half,
    "integral-dose": _integral_dose,
    "minimax": lambda task: task.linear(linear.minimax(task)),
    "least-squares": lambda task: task.answer(found := smooth.least_squares(task), found.own),
    "dose-volume-ramp": lambda task: task.answer(found := smooth.dose_volume_ramp(task), found.own),
    "dose-volume-mip": dose_volume_mip,
    "min-max-organ": lambda task: task.linear(linear.min_max_organ(task)),
    "worst-deviation": _worst_deviation,
    "elastic": lambda task: task.linear(linear.elastic(task)),
    "hard-bounds": lambda task: task.answer(found := smooth.hard_bounds(task), found.own),
}
