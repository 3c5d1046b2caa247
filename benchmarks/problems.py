"""Seeded linear programmes, and the judgement of a solution to one. The tests use them too."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize, sparse

from reopt.anatomy.grid import Grid
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.delivery.techniques import set_up
from reopt.dose.beams import Field
from reopt.dose.matrix import ExplicitMatrix
from reopt.fluence.formulate import PRICES, formulate
from reopt.fluence.problem import GAP, TOLERANCE, MeanLimit, Problem, Solution, VoxelLimit
from reopt.fluence.variation import Variation
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol

KINDS = ("slack", "tight", "impossible")


def small_problem(seed: int) -> Problem:
    """A ball in a cylinder of water under a few parallel beams, with some rows repeated and some empty."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    grid = Grid((-55, -55, -10), (10, 10, 10), (3, 12, 12))
    points = grid.centres_mm()
    target = np.flatnonzero(np.linalg.norm(points - rng.uniform(-8, 8, 3), axis=1) < rng.uniform(17, 26))
    organ = np.setdiff1d(
        np.flatnonzero(np.linalg.norm(points - [*rng.uniform(-35, 35, 2), 0], axis=1) < 32), target
    )
    fields, blocks = [], []
    for angle in np.linspace(0, 2 * np.pi, rng.integers(3, 8), endpoint=False) + rng.uniform(0, 1):
        u, depth = (
            points[:, :2] @ [np.cos(angle), np.sin(angle)],
            80 + points[:, :2] @ [-np.sin(angle), np.cos(angle)],
        )
        fields.append(
            field := Field(np.arange(-40.0, 41, 10), np.arange(-15.0, 16, 10), rng.random((3, 8)) > 0.04)
        )
        row, column = np.nonzero(field.open)
        squared = (u[:, None] + 35 - 10 * column) ** 2 + (points[:, 2:] + 10 - 10 * row) ** 2
        blocks.append(
            np.exp(-0.005 * depth)[:, None] * (np.exp(-squared / 60) + 0.01 * np.exp(-squared / 1500))
        )
    entries = np.hstack(blocks)
    entries *= 100 / entries[target].sum(axis=1).mean()
    if seed % 2:
        entries[target[1::3]] = entries[target[: len(target[1::3])]]
        entries[np.setdiff1d(np.arange(0, grid.size, 7), target)] = 0

    variation = Variation.of(fields, across_leaves=rng.choice([0, 0.5, 1]))
    mean, w_max = entries[organ].mean(axis=0), rng.choice([3.0, 4.0, 8.0])
    spread = rng.uniform(8, 14)
    limits = (
        VoxelLimit("floor", -1, 100 - spread, PRICES[1], target),
        VoxelLimit("ceiling", 1, 100 + spread, PRICES[rng.integers(1, 3)], np.arange(grid.size)),
    )
    matrix, cost = ExplicitMatrix(sparse.csr_array(entries), tuple(fields)), rng.choice([0, 1]) * mean
    problem = Problem(matrix, grid, limits, (), cost, variation, w_max)
    least = hard_optimum(replace(problem, cost=mean), variation_weight=0)
    factor = {"slack": 1.6, "tight": rng.uniform(1.002, 1.03), "impossible": rng.uniform(0.3, 0.97)}[kind]
    return replace(problem, means=(MeanLimit("organ", 1, factor * (least or 20.0), PRICES[3], mean),))


def clinical_problem(seed: int) -> Problem:
    """The synthetic pelvis under `prostate-mean` or `prostate-78`, with its organ limits scaled."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    problem = _pelvis(seed // 12, "prostate-78" if seed % 4 == 3 else "prostate-mean")
    factors = {"slack": (1.2, 2), "tight": (0.7, 1), "impossible": (0.2, 0.5)}[kind]

    def scaled(limits: tuple) -> tuple:
        return tuple(
            replace(k, bound=k.bound * rng.uniform(*factors)) if k.price == PRICES[3] else k for k in limits
        )

    return replace(problem, limits=scaled(problem.limits), means=scaled(problem.means))


@cache
def _pelvis(seed: int, name: str) -> Problem:
    (image, structures), protocol, machine = synthetic_pelvis(seed), load_protocol(name), load_machine()
    setup, patient = set_up(image, structures, protocol, machine)
    formulation = formulate(protocol, patient, setup.aimed_at(patient.target_mm, 5))
    return formulation.problem(formulation.base.open_dose)


def hard_optimum(
    problem: Problem, variation_weight: float = 1, soft: bool = False, method: str = "highs"
) -> float | None:
    """HiGHS, through SciPy, on every row at once; None if infeasible. `soft` allows the slacks."""
    variation, slacks = problem.variation, len(problem.prices)
    rises, rows, bounds, owners = len(variation.weights), [], [], []
    for index, limit in enumerate((*problem.limits, *problem.means)):
        block = limit.row[None] if isinstance(limit, MeanLimit) else problem.matrix.rows(limit.voxels)
        rows.append(limit.sign * block)
        bounds += [limit.sign * limit.bound] * len(block)
        owners += [index] * len(block)
    blocks = [
        [variation.differences, None, -sparse.eye_array(rises)],
        [None, None, variation.row_sums],
        [sparse.csr_array(np.vstack(rows)), sparse.csr_array(-float(soft) * np.eye(slacks)[owners]), None],
    ]
    found = optimize.linprog(
        np.r_[problem.cost, problem.prices, variation_weight * variation.weights],
        A_ub=sparse.block_array(blocks),
        b_ub=np.r_[np.zeros(rises), np.full(variation.leaf_rows, problem.w_max), bounds],
        method=method,
    )
    if found.status not in (0, 2) and method == "highs":  # the simplex sometimes ends undecided
        return hard_optimum(problem, variation_weight, soft, "highs-ipm")
    assert found.status in (0, 2), found.message
    return found.fun


def faults(problem: Problem, solution: Solution) -> list[str]:
    """The optimality conditions, from a fresh dose: feasible, and within the gap of the dual bound."""
    fluence, variation = solution.fluence, problem.variation
    shortfalls = problem.shortfalls(fluence, problem.matrix.dose(fluence))
    objective = solution.objective
    per_limit = np.bincount(solution.limit, solution.dual, len(problem.prices))
    conditions = {
        "negative fluence": fluence.min() >= 0,
        "a leaf row past its cap": (variation.row_sums @ variation.rises(fluence)).max()
        <= problem.w_max * 1.001,
        "shortfalls misreported": np.allclose(shortfalls, solution.shortfalls, atol=TOLERANCE),
        "duals infeasible": (solution.dual >= 0).all() and (per_limit <= problem.prices * (1 + 1e-9)).all(),
        "objective understated": objective
        >= problem.objective(fluence, (shortfalls - 1.01 * TOLERANCE).clip(0)),
        "gap open": abs(objective - solution.lower_bound) <= GAP * max(objective, 1),
    }
    return [fault for fault, holds in conditions.items() if not holds]
