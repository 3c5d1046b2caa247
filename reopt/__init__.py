"""The science of online adaptive radiotherapy. Research software, not a medical device.

    anatomy = reopt.read("patient/")
    case = reopt.plan(anatomy, protocol="prostate-78")
    day = reopt.adapt(case, reopt_registration.follow(case, reopt.read_image("today/")))

Read `case` and `day` first. Coordinates are DICOM LPS in mm, arrays are (z, y, x), angles are IEC
61217, and dose is Gy for the whole course unless a name says otherwise.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from reopt.errors import InputError, SolverError
from reopt.findings import Finding
from reopt.released import MovedModules

if TYPE_CHECKING:
    from reopt.case import Case, plan
    from reopt.day import Day, adapt
    from reopt.day import Day as AdaptedDay
    from reopt.library.anatomy import Anatomy, read, read_image
    from reopt.library.scored import ScoredPlan
    from reopt.library.verify import verify
    from reopt.objective.linear import LinearConstraint, LinearTerm
    from reopt.saved import load

__all__ = [
    "AdaptedDay",
    "Anatomy",
    "Case",
    "Day",
    "Finding",
    "InputError",
    "LinearConstraint",
    "LinearTerm",
    "ScoredPlan",
    "SolverError",
    "adapt",
    "load",
    "plan",
    "read",
    "read_image",
    "verify",
]

_HOMES = {
    "case": ("Case", "plan"),
    "day": ("Day", "adapt"),
    "library.anatomy": ("Anatomy", "read", "read_image"),
    "library.scored": ("ScoredPlan",),
    "library.verify": ("verify",),
    "objective.linear": ("LinearConstraint", "LinearTerm"),
    "saved": ("load",),
}
sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that a command's help does not wait for numba."""
    name = "Day" if name == "AdaptedDay" else name
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"reopt.{module}"), name)
    raise AttributeError(f"module 'reopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
