"""The science of online adaptive radiotherapy. Research software, not a medical device.

    anatomy = reopt.read("patient/")
    case = reopt.plan(anatomy, protocol="prostate-78")
    day = reopt.adapt(case, reopt_registration.follow(case, reopt.read_image("today/")))

The method is in `reopt.planning`. Coordinates are DICOM LPS in mm, arrays are (z, y, x), angles are IEC
61217, and dose is Gy for the whole course unless a name says otherwise.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reopt.errors import InputError, SolverError
from reopt.findings import Finding

if TYPE_CHECKING:
    from reopt.library.anatomy import Anatomy, read, read_image
    from reopt.library.case import Case, plan
    from reopt.library.day import AdaptedDay, adapt
    from reopt.library.scored import ScoredPlan
    from reopt.library.verify import verify

__all__ = [
    "AdaptedDay",
    "Anatomy",
    "Case",
    "Finding",
    "InputError",
    "ScoredPlan",
    "SolverError",
    "adapt",
    "plan",
    "read",
    "read_image",
    "verify",
]

_HOMES = {
    "anatomy": ("Anatomy", "read", "read_image"),
    "case": ("Case", "plan"),
    "day": ("AdaptedDay", "adapt"),
    "scored": ("ScoredPlan",),
    "verify": ("verify",),
}


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that a command's help does not wait for numba."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"reopt.library.{module}"), name)
    raise AttributeError(f"module 'reopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
