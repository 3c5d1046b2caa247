"""The modules in which a release had its public types, and where those are now."""

from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "reopt.dose.machine": ["reopt.machine.machine"],
    "reopt.library.case": ["reopt.library.prescription", "reopt.case"],
    "reopt.library.cast": ["reopt.library.planning_anatomy"],
    "reopt.library.contours": ["reopt.daily.contours"],
    "reopt.library.day": ["reopt.daily.anatomy", "reopt.day"],
    "reopt.optimize": [],
    "reopt.optimize.closest": ["reopt.fluence.closest"],
    "reopt.optimize.fluence": ["reopt.fluence.warm_start"],
    "reopt.optimize.problem": ["reopt.fluence.problem"],
}
RENAMED = {"Day": "AdaptedDay", "PlanningAnatomy": "Cast"}


class MovedModules(MetaPathFinder, Loader):
    """Asked last, so only for a module that has no file."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not MOVED[name]) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__]:
            public = {name: value for name, value in vars(import_module(home)).items() if name[0] != "_"}
            vars(module).update(public, **{old: public[new] for new, old in RENAMED.items() if new in public})
