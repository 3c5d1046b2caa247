"""The models, by the names that protocols use."""

from collections.abc import Callable

from reopt.models import linear, norms, smooth
from reopt.models.deviations import worst_deviation
from reopt.models.integer import dose_volume_mip
from reopt.models.task import Task
from reopt.optimize.closest import Closest
from reopt.protocol.objective import Model

MODELS: dict[Model, Callable[[Task], Closest]] = {
    "l1": norms.l1,
    "l2": norms.l2,
    "l-half": norms.l_half,
    "integral-dose": lambda task: task.answer(task.solve(linear.integral_dose(task))),
    "minimax": lambda task: task.answer(task.solve(linear.minimax(task))),
    "least-squares": lambda task: task.answer(smooth.least_squares(task)),
    "dose-volume-ramp": lambda task: task.answer(smooth.dose_volume_ramp(task)),
    "dose-volume-mip": dose_volume_mip,
    "min-max-organ": lambda task: task.answer(task.solve(linear.min_max_organ(task))),
    "worst-deviation": lambda task: task.answer(worst_deviation(task)),
    "elastic": lambda task: task.answer(task.solve(linear.elastic(task))),
    "hard-bounds": lambda task: task.answer(smooth.hard_bounds(task)),
}
