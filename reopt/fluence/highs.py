"""The same LP by the dual simplex of HiGHS (Huangfu and Hall 2018), with row generation.

Each round adds the most violated rows and goes on from the last basis. It is the oracle in tests, and the
fallback.
"""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from reopt.arrays import Floats
from reopt.errors import SolverError
from reopt.fluence.problem import Problem, Solution, Start
from reopt.fluence.rows import DenseRows, Proof, VoxelRows

MAX_ROUNDS = 200
ADD_PER_ROUND = 150
VIOLATED = 2e-4  # % of the prescription: just above the rounding of a dose in single precision


class _SilentHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """The constructor calls this, and it would print a banner into the JSON on standard output."""
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


def silent_highs() -> Any:
    model = _SilentHighs()
    for option, value in ("solver", "simplex"), ("small_matrix_value", 1e-12):
        model.setOptionValue(option, value)
    return model


def solve_highs(
    problem: Problem, start: Start | None, checkpoint: Callable[[], None], until_impossible: bool = False
) -> Solution:
    if problem.smoothing:
        raise SolverError("HiGHS cannot take over, because this model is not linear")
    rows, variation = VoxelRows(problem), problem.variation
    n, slacks, rises = variation.beamlets, len(problem.prices), len(variation.weights)
    working = rows.seeds(start)
    dense = rows.means().then(rows.dense(working))
    model = model_of(problem)
    add_doses(model, dense, slacks)
    if start is not None:
        guess = highspy.HighsSolution()
        guess.col_value = np.r_[start.fluence, np.zeros(slacks), variation.rises(start.fluence)]
        model.setSolution(guess)

    steps = 0
    for _ in range(MAX_ROUNDS):
        if (status := run(model, checkpoint)) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"HiGHS ended with the status '{model.modelStatusToString(status)}'")
        steps += model.getInfo().simplex_iteration_count
        found = model.getSolution()
        x, duals = np.maximum(found.col_value, 0), -np.array(found.row_dual)
        proof = Proof.of(problem, dense, duals[rises + variation.leaf_rows :], duals[:rises], x[:n])
        excess = rows.scan(x[:n], x[n : n + slacks])
        excess[working] = 0
        violated = np.flatnonzero(excess > VIOLATED)
        if not len(violated) or (until_impossible and proof.impossible):
            return rows.solution(x[:n], x[n : n + slacks], working, proof, "highs", steps)
        new = violated[rows.worst_of_each_cell(violated, excess[violated])[:ADD_PER_ROUND]]
        added = rows.dense(new)
        add_doses(model, added, slacks)
        working, dense = np.r_[working, new], dense.then(added)
    raise SolverError(f"HiGHS still found violated rows after {MAX_ROUNDS} rounds")


def model_of(problem: Problem) -> Any:
    """The columns (w, t, e), and the rows that do not depend on dose."""
    variation = problem.variation
    model = silent_highs()
    cost = np.concatenate([problem.cost, problem.prices, variation.weights])
    model.addVars(len(cost), np.zeros(len(cost)), np.full(len(cost), np.inf))
    model.changeColsCost(len(cost), np.arange(len(cost)), cost)
    rises = len(variation.weights)
    no_slacks = sparse.csr_array((rises, len(problem.prices)))
    blocks = [[variation.differences, no_slacks, -sparse.eye_array(rises)], [None, None, variation.row_sums]]
    bounds = np.r_[np.zeros(rises), np.full(variation.leaf_rows, problem.w_max)]
    add_rows(model, sparse.block_array(blocks, format="csr"), bounds)
    return model


def add_doses(model: Any, rows: DenseRows, slacks: int, more: sparse.csr_array | None = None) -> None:
    """`more` spans all columns, and is added to the rows."""
    entries = sparse.csr_array(np.hstack([rows.coefficients, -np.eye(slacks)[rows.slack]]))
    if more is not None:
        entries.resize(more.shape)
        entries += more
    add_rows(model, entries, rows.bound)


def add_rows(model: Any, rows: sparse.csr_array, bounds: Floats) -> None:
    unbounded = np.full(len(bounds), -np.inf)
    status = model.addRows(len(bounds), unbounded, bounds, rows.nnz, rows.indptr, rows.indices, rows.data)
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the rows")


def run(model: Any, checkpoint: Callable[[], None]) -> Any:
    """Returns the status. An exception cannot pass through HiGHS, so a checkpoint's waits until it stops."""
    raised: list[BaseException] = []

    def poll(event: Any) -> None:
        try:
            checkpoint()
        except BaseException as error:
            raised.append(error)
            event.interrupt()

    hooks = model.cbSimplexInterrupt, model.cbMipInterrupt
    for hook in hooks:
        hook.subscribe(poll)
    model.run()
    for hook in hooks:
        hook.unsubscribe(poll)
    if raised:
        raise raised[0]
    return model.getModelStatus()
