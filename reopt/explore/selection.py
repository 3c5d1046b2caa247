"""Three ways to choose beams from a survey. Each gives the numbers of its beams, and a line on each step."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import sparse

from reopt.arrays import Floats, Integers
from reopt.dose.beams import Beam, Field
from reopt.dose.matrix import ExplicitMatrix
from reopt.errors import InputError
from reopt.explore.survey import Survey, strengths
from reopt.fluence.models.deviations import relax
from reopt.fluence.models.linear import min_max_organ
from reopt.fluence.problem import Solution, Start

NUDGES_DEG = (20, 10, 5)
UNUSED = 1e-3  # of the strongest beam. A vertex gives an unused beam exactly 0; an interior point, nearly
LINEARIZATIONS, RAISES = 25, 16
WEAK = 0.1  # of the strongest beam


@dataclass(frozen=True)
class Selection:
    beams: tuple[Beam, ...]
    steps: list[dict[str, float]] = field(default_factory=list)


def informed(survey: Survey, count: int) -> Selection:
    """The beams compete for fluence in the protocol's own LP, and the weakest leave (Acosta et al. 2008).

    We let them leave by stages, since neighbours share their work, and then nudge each beam that is left.
    """
    if count > len(survey.beams):
        raise InputError(f"Only {len(survey.beams)} candidate beams are usable, so {count} cannot be chosen.")

    @cache
    def solved(chosen: tuple[int, ...]) -> tuple[float, Floats]:
        task = survey.task(survey.matrix.of_beams(chosen), count)
        problem = replace(task.goals, cost=task.formulation.base.cost)
        solution = task.solve(problem, variation=survey.rows_merged * count / len(chosen))
        return solution.objective, strengths(task, solution)

    chosen, steps = tuple(range(len(survey.beams))), []
    while len(chosen) > count:
        objective, strength = solved(chosen)
        steps.append({"beams": len(chosen), "objective": objective})
        stay = len(chosen) // 2 if len(chosen) > 4 * count else len(chosen) - 1 - (len(chosen) - count) // 4
        chosen = tuple(sorted(chosen[k] for k in np.argsort(-strength)[:stay]))
    steps.append({"beams": count, "objective": solved(chosen)[0]})
    for degrees in NUDGES_DEG:
        for beam in chosen:
            others = [other for other in chosen if other != beam]
            trials = [
                tuple(sorted([*others, k])) for k in _turned(survey.beams, beam, degrees) if k not in others
            ]
            chosen = min([chosen, *trials], key=lambda each: solved(each)[0])
        steps.append({"beams": count, "objective": solved(chosen)[0]})
    return Selection(tuple(survey.beams[k] for k in chosen), steps)


def _turned(beams: Sequence[Beam], index: int, degrees: float) -> list[int]:
    """The candidates nearest to a turn of the gantry, each way."""
    own = beams[index]
    apart = np.array([b.gantry_deg - own.gantry_deg if b.couch_deg == own.couch_deg else 180 for b in beams])
    return [int(np.abs((apart - turn + 180) % 360 - 180).argmin()) for turn in (-degrees, degrees)]


def minimum_support(survey: Survey, count: int, allowance: float) -> Selection:
    """Billups and Kennedy (2003): minimize the organs' highest dose + beta sum(1 - exp(-alpha z)).

    z is each beam's total fluence, and the concave sum is linearized in turn (Mangasarian 1999). By their
    rule, beta is the `allowance` for that dose over the number of beams in use, and 1 / alpha the least
    strength wanted of a beam. As they advise, beta is raised while too many beams are left. We raise alpha
    a little with it, so that the price falls on the weakest beams and does not bend the strong ones.
    """
    chosen = np.arange(len(survey.beams))
    fluences: list[Floats] = []  # in MU, of the chosen beams
    steps: list[dict[str, float]] = []
    last: Start | None = None

    def solve(prices: Floats) -> Floats:
        """Warm from the last solve. A beam out of use has the highest price, and is not tried again."""
        nonlocal chosen, fluences, last
        task = survey.task(survey.matrix.of_beams(chosen.tolist()), count)
        problem, unit, firsts = min_max_organ(task), task.formulation.mu_per_unit, task.goals.variation.firsts
        cost = unit * np.repeat(prices, np.diff(firsts, append=task.goals.variation.beamlets))
        start = last and Start(np.concatenate(fluences) / unit, last.binding_mm)
        weight = survey.protocol.objective.variation * min(count / len(chosen), 1)
        solution = task.solve(replace(problem, cost=cost), start, weight)
        z = unit * np.add.reduceat(solution.fluence, firsts)
        used = np.flatnonzero(z > UNUSED * z.max())
        parts = np.split(unit * solution.fluence, firsts[1:])
        chosen, fluences, last = chosen[used], [parts[k] for k in used], solution.as_start(problem)
        steps.append({"beams": len(used), "organ_max_percent": float(solution.dose[task.organ_voxels].max())})
        return z[used]

    z = solve(np.zeros(len(chosen)))
    alpha, beta = 2 * count / z.sum(), allowance / len(chosen)
    for _ in range(RAISES):
        for _ in range(LINEARIZATIONS):
            if len(chosen) <= count:
                break
            before, z = z, solve(alpha * beta * np.exp(-alpha * z))
            if len(z) == len(before) and np.abs(z - before).max() < 0.02 * z.max():
                break
        alpha, beta = 1.25 * alpha, 2 * beta
    if len(chosen) > count:
        raise InputError(f"Minimum support keeps {len(chosen)} beams for these goals. Ask for that many.")
    return Selection(tuple(survey.beams[k] for k in chosen), steps)


def strong_beams(surveys: Iterable[Survey]) -> Selection:
    """Stage one of Hamacher and Küfer (2002): drop the weak beams at each isocentre, and keep the best.

    A beam has only two intensities: one where it meets an organ at risk, and one where it does not.
    """
    found = []
    for survey in surveys:
        columns = [_two_levels(survey, beam) for beam in range(len(survey.beams))]

        def solved(
            chosen: Integers, survey: Survey = survey, columns: list[ExplicitMatrix] = columns
        ) -> tuple[Solution, Floats]:
            entries = sparse.hstack([columns[k].entries for k in chosen], format="csr")
            task = survey.task(ExplicitMatrix(entries, tuple(columns[k].fields[0] for k in chosen)), 1)
            return (solution := relax(task)), strengths(task, solution)

        _, strength = solved(np.arange(len(columns)))
        chosen = np.flatnonzero(strength >= WEAK * strength.max())
        found.append((solved(chosen)[0].objective, tuple(survey.beams[k] for k in chosen)))
    steps = [
        {
            **dict(zip(("x_mm", "y_mm", "z_mm"), beams[0].isocenter_mm, strict=True)),
            "beams": len(beams),
            "objective": value,
        }
        for value, beams in found
    ]
    return Selection(min(found, key=lambda each: each[0])[1], steps)


def _two_levels(survey: Survey, beam: int) -> ExplicitMatrix:
    matrix, grid = survey.matrix.of_beams([beam]), survey.patient.tissues["body"].grid
    organs, own = survey.task(matrix, 1).organ_voxels, matrix.fields[0]
    u, v, _ = survey.beams[beam].project(grid.centres_mm(organs))
    shaded = (np.histogram2d(v, u, [own.y_edges_mm, own.x_edges_mm])[0] > 0)[own.open]
    doses = np.column_stack([matrix.dose(level.astype(float)) for level in (~shaded, shaded) if level.any()])
    levels = doses.shape[1]
    return ExplicitMatrix(
        sparse.csr_array(doses), (Field(np.arange(levels + 1.0), np.arange(2.0), np.ones((1, levels), bool)),)
    )
