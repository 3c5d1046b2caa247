"""A caller's own linear functions of the dose, `weights . dose`, in the objective or under a bound.

They join the one objective, so that the LP and the aperture optimizer both have them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Integers
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.objective.constraints import Constraint
from reopt.objective.objective import Objective
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Goal, Protocol


@dataclass(frozen=True, eq=False)
class Linear:
    """A weight for each voxel of the dose grid, or a function of that grid and the structures for them."""

    name: str
    weights: ArrayLike | Callable[[Grid, Structures], ArrayLike]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError("A linear term takes its name first, and then its weights.")

    def on(self, patient: Patient) -> tuple[Integers, Floats]:
        """The voxels that have a weight, and those weights."""
        body = patient.tissues["body"]
        grid, given = body.grid, self.weights
        weights = np.asarray(given(grid, patient.structures) if callable(given) else given)
        if weights.shape not in (grid.shape, (grid.size,)):
            raise InputError(
                f"The weights of {self.name!r} have the shape {weights.shape}, and the dose {grid.shape}."
            )
        if weights.dtype.kind not in "biuf" or not np.isfinite(weights).all():
            raise InputError(f"The weights of {self.name!r} must be finite numbers.")
        if not (weights := weights.ravel())[body.voxels].any():
            raise InputError(f"The weights of {self.name!r} are zero throughout the patient.")
        voxels = np.flatnonzero(weights)
        return voxels, weights[voxels].astype(float)


@dataclass(frozen=True, eq=False)
class LinearTerm(Linear):
    """Adds `weights . dose` to the objective. Weights that sum to 2 count as an organ's `sparing` of 2."""


@dataclass(frozen=True, eq=False)
class LinearConstraint(Linear):
    """Bounds `weights . dose`, in Gy for the course. Where it cannot hold, it gives way as a goal does."""

    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None
    priority: Literal[1, 2, 3] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        bounds = list(self.bounds.values())
        if not bounds or not all(isinstance(each, Real) and np.isfinite(each) for each in bounds):
            raise InputError(f"The constraint {self.name!r} needs a finite `at_least`, `at_most`, or both.")
        if len(bounds) == 2 and bounds[0] >= bounds[1]:
            raise InputError(f"The constraint {self.name!r} needs an `at_least` below its `at_most`.")
        if self.priority not in (1, 2, 3):
            raise InputError(f"The priority of {self.name!r} is 1, 2 or 3, not {self.priority!r}.")

    @property
    def bounds(self) -> dict[str, float]:
        both = {">=": self.at_least, "<=": self.at_most}
        return {relation: bound for relation, bound in both.items() if bound is not None}


@dataclass(frozen=True, kw_only=True)
class _Weighted(Tissue):
    """Its mean is a weighted sum, so an optimizer bounds that as it does any mean."""

    weights: Floats

    @cached_property
    def shares(self) -> tuple[Integers, Floats]:
        return self.voxels, self.weights


def with_terms(
    objective: Objective, terms: Sequence[Linear], protocol: Protocol, patient: Patient
) -> Objective:
    grid, added = patient.tissues["body"].grid, []
    priced = [(objective.organ_voxels, objective.organ_weights)]
    for number, term in enumerate(terms):
        voxels, weights = term.on(patient)
        if not isinstance(term, LinearConstraint):
            priced.append((voxels, weights))
            continue
        # Scaled to a mean, or a difference of two, for which the optimizers' margins and prices are made.
        size = max(weights.clip(0).sum(), (-weights).clip(0).sum())
        tissue = _Weighted(grid, voxels, weights=weights / size)
        for relation, bound in term.bounds.items():
            kind = Goal(structure=f"linear_{number}", goal=f"mean {relation} 1 Gy", priority=term.priority)
            added.append(Constraint(kind, tissue, 100 * bound / size / protocol.dose_gy, 0.0))
    voxels, weights = map(np.concatenate, zip(*priced, strict=True))
    return replace(
        objective,
        constraints=(*objective.constraints, *added),
        unscored=tuple(added),
        organ_voxels=voxels,
        organ_weights=weights,
    )


def verdicts(terms: Sequence[Linear], patient: Patient, dose_gy: Floats, plan: str) -> Iterator[Finding]:
    """Each one's value in a plan's final dose."""
    for term in terms:
        voxels, weights = term.on(patient)
        value = float(dose_gy[voxels] @ weights)
        if not isinstance(term, LinearConstraint):
            yield note("plan", f"{plan} has {value:.4g} Gy in the linear term {term.name!r}.")
            continue
        for relation, bound in term.bounds.items():
            met = value <= bound if relation == "<=" else value >= bound
            text = f"the linear constraint {term.name!r} {relation} {bound:.4g} Gy, with {value:.4g} Gy."
            yield note("plan", f"{plan} meets {text}") if met else review("plan", f"{plan} misses {text}")


def listed_terms(terms: Sequence[Linear]) -> tuple[Linear, ...]:
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Linear) for term in terms):
        raise InputError("`terms` is a list of `reopt.LinearTerm` and `reopt.LinearConstraint`.")
    return tuple(terms)


def daily_terms(terms: Sequence[Linear] | None, planned: Sequence[str], imaged: bool) -> tuple[Linear, ...]:
    """A function cannot be saved, so a case keeps only the names of those that it was `planned` with."""
    if terms is None and planned:
        raise InputError(
            f"This case was planned with the linear terms {', '.join(map(repr, planned))}. "
            "Give today's as `terms`, or `terms=[]` to do without."
        )
    terms = listed_terms(() if terms is None else terms)
    if imaged and (fixed := [term.name for term in terms if not callable(term.weights)]):
        raise InputError(
            f"The weights of {fixed[0]!r} are an array, and today's image has a dose grid of its own. "
            "Give a function of the grid and the structures."
        )
    return terms


def require_l1(terms: Sequence[Linear], protocol: Protocol) -> None:
    if terms and (model := protocol.objective.model) != "l1":
        raise InputError(f"Linear terms need the model 'l1'. The model {model!r} has its own objective.")
