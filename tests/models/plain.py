"""A tiny slice with its matrix written out, and the models' common parts as the papers would write them."""

from functools import cache

import numpy as np
from scipy import linalg, optimize

from reopt.anatomy.cylinder import water_cylinder
from reopt.delivery.techniques import set_up
from reopt.fluence.closest import Solver
from reopt.fluence.formulate import formulate
from reopt.fluence.models.catalogue import MODELS
from reopt.fluence.models.task import Task
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol

cylinder = cache(water_cylinder)
TIE = 0.01  # the weight of the variation where it only breaks ties


class Plain:
    def __init__(self, model, organ_goal="mean <= 60%", objective="", voxel_mm=8, ceiling=115):
        protocol = parse_protocol(f"""
            based_on = "cylinder"
            voxel_mm = {voxel_mm}
            beams = {{ gantry_deg = [0, 72, 144, 216, 288], beamlet_mm = 10 }}
            goals = [
                {{ structure = "ptv", goal = "min >= 90%", priority = 1, mandatory = true }},
                {{ structure = "body", goal = "max <= {ceiling}%" }},
                {{ structure = "organ", goal = "{organ_goal}", priority = 3 }},
            ]
            [objective]
            sparing = {{}}
            model = "{model}"
            across_leaves = 0
            w_max = 50
            {objective}
        """)
        setup, patient = set_up(*cylinder("u"), protocol, load_machine())
        formulation = formulate(protocol, patient, setup.aimed_at(patient.target_mm, 10))
        self.task = Task(formulation, patient, protocol, None, Solver())
        matrix, voxels = formulation.base.matrix, {name: t.voxels for name, t in patient.tissues.items()}
        voxels["normal"] = np.setdiff1d(voxels["body"], np.r_[voxels["ptv"], voxels["organ"]])
        self.ptv, self.organ, self.body, self.normal = (
            matrix.rows(voxels[name]).astype(float) for name in ("ptv", "organ", "body", "normal")
        )
        assert all(field.open.all() for field in matrix.fields)
        steps = (np.diff(np.eye(field.open.size), axis=0, prepend=0, append=0) for field in matrix.fields)
        self.differences, self.size = linalg.block_diag(*steps), self.ptv.shape[1]
        self.target_goals = [(-self.ptv, -90, []), (self.body, ceiling, [])]
        self.goals = [*self.target_goals, (self.organ.mean(axis=0)[None], 60, [])]

    def ours(self):
        solution = MODELS[self.task.protocol.objective.model](self.task).solution
        assert self.task.solver.failure is None
        return solution

    def lp(self, rows, prices=(), cost=0, variation=TIE, bounds=(0, None)):
        """min cost . w + prices . t + variation |differences| / 2, with A w - B t <= b for each (A, b, B)."""
        count, extra = len(self.differences), len(prices)
        blocks = [np.c_[s * self.differences, -np.eye(count), np.zeros((count, extra))] for s in (1, -1)]
        limits = [np.zeros(2 * count)]
        for on_fluence, bound, on_extra in rows:
            on_extra = np.broadcast_to(on_extra if len(on_extra) else 0, (len(on_fluence), extra))
            blocks.append(np.c_[on_fluence, np.zeros((len(on_fluence), count)), -on_extra])
            limits.append(np.full(len(on_fluence), bound))
        ranges = [(0, None)] * (self.size + count) + (
            bounds if isinstance(bounds, list) else [bounds] * extra
        )
        objective = np.r_[cost + np.zeros(self.size), variation * np.full(count, 0.5), prices]
        return optimize.linprog(objective, np.vstack(blocks), np.concatenate(limits), bounds=ranges)

    def smooth(self, objective, rows, start=None):
        """The least of a function of the fluence, with A w <= b, by SLSQP."""
        limits = [optimize.LinearConstraint(on_fluence, ub=bound) for on_fluence, bound, _ in rows]
        start = np.ones(self.size) if start is None else start
        options = {"maxiter": 2000, "ftol": 1e-9}
        return optimize.minimize(
            objective,
            start,
            method="SLSQP",
            bounds=optimize.Bounds(0, 50),
            constraints=limits,
            options=options,
        ).fun
