import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.problems import clinical_problem, faults, hard_optimum, small_problem
from reopt import planning
from reopt.anatomy.structure import Structure
from reopt.fluence import interior, working_set
from reopt.fluence.closest import Solver, solve_closest
from reopt.fluence.newton import Constraints, Newton
from reopt.fluence.rows import VoxelRows
from reopt.kernels import one_blas_thread
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from tests.shapes import square


@pytest.fixture(autouse=True)
def one_thread():
    with one_blas_thread():
        yield


@pytest.mark.parametrize("seed", range(18))
def test_both_solvers_reach_the_optimum_of_all_rows_at_once(seed):
    problem = small_problem(seed)
    optimum = hard_optimum(problem, soft=True)
    for name in "interior", "highs":
        solver = Solver(name)
        solution = solver.solve(problem, None)
        assert (solver.failure, solution.solver, faults(problem, solution)) == (None, name, [])
        assert solution.objective == pytest.approx(optimum, rel=1e-3)
        assert solution.lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(18))
def test_goals_are_met_exactly_where_they_can_be(seed):
    problem, solver = small_problem(seed), Solver()
    feasible, closest = hard_optimum(problem) is not None, solve_closest(problem, None, solver)
    assert solver.failure is None
    assert closest.solution.met == feasible
    assert not (feasible and closest.solution.impossible)


@pytest.mark.parametrize("seed", range(4))
def test_clinical_problems_converge(seed):
    problem, solver = clinical_problem(seed), Solver()
    assert faults(problem, solver.solve(problem, None)) == []
    assert solver.failure is None


def test_a_hot_spot_that_is_seen_only_at_the_end_starts_the_solver_again(monkeypatch):
    problem, starts = clinical_problem(1), []
    expected = interior.solve_interior(problem, None, lambda: None)
    first_iterate, scan = interior._first_iterate, working_set.Scanned.excess

    def blind(self, fluence, slacks):
        """To the ceilings, until the solver has started again."""
        unseen = (self.every.signs[self.every.limit[self.rows]] > 0) & (len(starts) < 2)
        return np.where(unseen, -99, scan(self, fluence, slacks))

    monkeypatch.setattr(working_set.Scanned, "excess", blind)
    monkeypatch.setattr(interior, "_first_iterate", lambda *given: starts.append(1) or first_iterate(*given))
    found = interior.solve_interior(problem, None, lambda: None)
    assert len(starts) == 2
    assert found.objective == pytest.approx(expected.objective, rel=1e-3)


def test_the_newton_factors_solve_the_dense_system():
    problem, rng = small_problem(1), np.random.default_rng(0)
    rows = VoxelRows(problem)
    a = Constraints(problem, rows.means().then(rows.dense(rows.seeds(None))))
    size = problem.variation.beamlets + len(problem.prices) + len(problem.variation.weights)
    dense = np.column_stack([a.residual(unit) - a.residual(0 * unit) for unit in np.eye(size)])
    (diagonal, g), (theta, h) = rng.uniform(0.1, 2, (2, size)), rng.uniform(0.1, 2, (2, len(dense)))
    expected = np.linalg.solve(np.diag(diagonal) + dense.T * theta @ dense, g - dense.T @ (theta * h))
    assert Newton(a, diagonal, theta).solve(g, h)[0] == pytest.approx(expected, abs=1e-7)
    assert a.transposed(h) == pytest.approx(h @ dense)


def test_rows_too_alike_for_single_precision_are_factored_in_double():
    problem = clinical_problem(0)
    rows = VoxelRows(problem)
    a = Constraints(problem, rows.dense(np.arange(1200)))  # neighbouring voxels
    diagonal, theta = np.full(a.size, 1e-3), np.r_[np.ones(a.fixed), np.full(1200, 1e9)]
    rough, exact = (
        Newton(a, diagonal, theta, rough).solve(diagonal, 1 / theta)[0] for rough in (True, False)
    )
    assert rough == pytest.approx(exact)


def test_highs_prints_nothing():
    program = (
        "from benchmarks.problems import small_problem; from reopt.fluence.closest import Solver; "
        "Solver('highs').solve(small_problem(0), None)"
    )
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert (ran.returncode, ran.stdout) == (0, b"")


def test_highs_takes_over_when_the_interior_point_gives_up(monkeypatch):
    monkeypatch.setattr(interior, "MAX_STEPS", 3)
    problem, solver = small_problem(0), Solver()
    solution = solver.solve(problem, None)
    assert (solution.solver, faults(problem, solution)) == ("highs", [])
    assert "did not converge" in solver.failure


@pytest.mark.parametrize("name", ["interior", "highs"])
def test_a_checkpoint_stops_the_solver(name):
    def stop():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        Solver(name, stop).solve(small_problem(0), None)


@pytest.mark.parametrize("reach", [0.0, 0.4])
def test_an_unreachable_voxel_is_named_and_releases_no_other(reach):
    """Out of reach of every beam, or so dim that lifting it would burn its neighbours."""
    problem = small_problem(0)
    floor, entries = problem.limits[0], problem.matrix.entries.toarray()
    entries[stray := floor.voxels[3]] = reach * entries[floor.voxels[4]]
    matrix = replace(problem.matrix, entries=type(problem.matrix.entries)(entries))
    closest = solve_closest(replace(problem, matrix=matrix), None, Solver())
    assert closest.strays["floor"].tolist() == [stray]
    assert closest.solution.dose[np.setdiff1d(floor.voxels, stray)].min() >= floor.bound - 0.02
    assert closest.solution.dose.max() <= problem.limits[1].bound + 0.02


def test_a_stray_speck_of_target_outside_the_patient_leaves_the_rest_covered(pelvis, planned):
    (image, structures), grid = pelvis, planned[0].setup.medium.grid
    ptv = planned[1].patient.structures["ptv"]
    z = ptv.planes_mm[len(ptv.planes_mm) // 2]
    x, y = grid.axes_mm[0][grid.shape[2] // 2 + 8], grid.axes_mm[1][0]
    drawn = Structure.from_contours([*ptv.contours(), square(0.4, z, (x, y))], image.slices_mm)
    protocol = parse_protocol('based_on = "prostate-mean"')
    _, outcome = planning.plan(image, {**structures, "ptv": drawn}, protocol, load_machine())
    assert outcome.status == "relaxed"
    assert any(
        "1 voxel(s) cannot be brought to 'ptv min >= 95%'" in w and f"({x:.1f}, {y:.1f}" in w
        for w in outcome.warnings
    )
    rest = 100 * outcome.delivered.dose_gy[ptv.voxels(grid)] / 78
    assert 95 <= rest.min() <= rest.max() <= 105
