"""The interior point on seeded problems: does it converge, and does HiGHS agree?"""

from collections import Counter

import numpy as np

from benchmarks.problems import clinical_problem, faults, hard_optimum, small_problem
from reopt.fluence.closest import Solver, solve_closest
from reopt.fluence.interior import solve_interior
from reopt.kernels import one_blas_thread

SMALL, CLINICAL = 180, 36


def main() -> None:
    tally: Counter[str] = Counter()
    differences, steps = [], []
    for seed in range(SMALL):
        problem, solver = small_problem(seed), Solver()
        solution = solver.solve(problem, None)
        optimum, feasible = hard_optimum(problem, soft=True), hard_optimum(problem) is not None
        assert optimum
        differences.append(abs(solution.objective / optimum - 1))
        tally.update(faults(problem, solution))
        tally["feasible"] += feasible
        tally["wrong status"] += solve_closest(problem, None, solver).solution.met != feasible
        tally["fallback"] += solver.failure is not None
    print(
        f"{SMALL} small: {dict(tally)}; objectives differ from HiGHS by at most {100 * max(differences):.3f}%"
    )

    tally.clear()
    for seed in range(CLINICAL):
        problem = clinical_problem(seed)
        solution = solve_interior(problem, None, lambda: None)
        tally.update(faults(problem, solution))
        tally["met"] += solution.met
        steps.append(solution.steps)
    print(
        f"{CLINICAL} clinical, all converged: {dict(tally)}; steps: "
        f"median {np.median(steps):.0f}, most {max(steps)}"
    )


if __name__ == "__main__":
    with one_blas_thread():
        main()
