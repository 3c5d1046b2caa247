"""Our analogue of each paper's headline experiment, and every model on the real patients."""

import sys
import time
from itertools import permutations

import numpy as np

from benchmarks.clock import timed
from benchmarks.patients import NAMES, patient
from reopt import planning
from reopt.anatomy.cylinder import water_cylinder
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.delivery.segments.exact import sweep
from reopt.dose.beams import as_maps
from reopt.explore import selection
from reopt.explore.pareto import pareto_set
from reopt.explore.survey import Survey
from reopt.explore.variants import as_text, variant
from reopt.fluence.closest import Solver
from reopt.fluence.models.catalogue import MODELS
from reopt.kernels import one_blas_thread
from reopt.machine.machine import load_machine
from reopt.protocol.schema import Protocol, load_protocol, parse_protocol
from reopt_registration.organ_shifts import organ_shifts

MACHINE = load_machine()
BILLUPS = """
based_on = "cylinder"
voxel_mm = 3.125
beams = { beamlet_mm = 5 }
structures = { rest = { of = "body", minus = ["ptv"], gap_mm = 15 } }
goals = [
    { structure = "ptv", goal = "min >= 90%", priority = 1 },
    { structure = "ptv", goal = "max <= 100%", priority = 1 },
    { structure = "rest", goal = "max <= 70%" },
    { structure = "organ", goal = "max <= 100%" },
]
objective = { model = "min-max-organ", variation = 0.001 }
"""
HAMACHER = """
based_on = "cylinder"
goals = [
    { structure = "ptv", goal = "min >= 95%", priority = 1 },
    { structure = "organ", goal = "max <= 30%" },
    { structure = "rest", goal = "max <= 60%" },
]
structures = { rest = { of = "body", minus = ["ptv"], gap_mm = 10 } }
objective = { model = "worst-deviation", weights = { ptv = 1, organ = 1, rest = 1 } }
"""


def described(outcome: planning.Outcome) -> str:
    plan, missed = outcome.delivered.plan, outcome.delivered.scorecard.missed
    return (
        f"{plan.segment_count} segments ({exact_segments(outcome)} exact), {plan.monitor_units:.0f} MU, "
        f"{len(missed)} goals missed"
    )


def exact_segments(outcome: planning.Outcome, levels: int = 20) -> int:
    """Of a sweep that gives the fluence, rounded to some levels."""
    fields, fluence = outcome.optimum.problem.matrix.fields, outcome.optimum.solution.fluence
    maps = as_maps(fields, np.rint(levels * fluence / fluence.max()))
    return sum(len(sweep(*each).weights) for each in zip(fields, maps, strict=True))


def khalaji() -> None:
    flat = load_protocol("prostate-mean").changed({"single_slice": True, "dose_model": "geometric"}, "")
    image, structures = synthetic_pelvis()
    # As in the thesis's slice, the bladder lies level with the prostate, and in front of its margin.
    ctv, bladder = structures["ctv"], structures["bladder"]
    shift_mm = [0, ctv.box_mm[0][1] - 5 - bladder.box_mm[1][1], ctv.centroid_mm[2] - bladder.centroid_mm[2]]
    structures["bladder"] = bladder.moved(np.array(shift_mm))
    for model in "l1", "l2", "l-half":
        case, _ = planning.plan(image, structures, variant(flat, model), MACHINE)
        days = [
            timed(lambda day=day, case=case: planning.adapt(case, planning.meet(case, day)).adapted)
            for day in organ_shifts(structures).values()
        ]
        relaxed = sum(not outcome.optimum.solution.met for _, outcome in days)
        print(
            f"  {model}: {np.median([seconds for seconds, _ in days]):.2f} s a day; {relaxed} of {len(days)} "
            f"infeasible; median segments: {np.median([exact_segments(o) for _, o in days]):.0f} exact, "
            f"{np.median([o.delivered.plan.segment_count for _, o in days]):.0f} fitted"
        )


def billups() -> None:
    image, structures = water_cylinder("l")
    protocol = parse_protocol(BILLUPS)
    case, _ = planning.plan(image, structures, protocol, MACHINE)
    with one_blas_thread():
        survey = Survey.of(case.whole, image, 2, [0], Solver())
    for count in 20, 11, 7:
        with one_blas_thread():
            seconds, found = timed(lambda count=count: selection.minimum_support(survey, count, 5))
        steps = [(step["beams"], round(step["organ_max_percent"], 1)) for step in found.steps]
        _, outcome = planning.plan(image, structures, variant(protocol, beams=as_text(found.beams)), MACHINE)
        solution = outcome.optimum.solution
        organ = solution.dose[outcome.patient.tissues["organ"].voxels]
        print(
            f"  {count} of {len(survey.beams)}: {seconds:.0f} s, {len(steps)} LPs {steps}; planned afresh, "
            f"the organ has {organ.max():.1f}%, met {solution.met}"
        )


def shepard() -> None:
    image, structures = water_cylinder("u")
    trials = [
        {"model": model} for model in MODELS if model.startswith(("integral", "minimax", "least", "dose"))
    ]
    for objective in [trials[0] | {"peak_to_mean": 4}, *trials]:
        protocol = load_protocol("cylinder").changed({"voxel_mm": 3, "objective": objective}, "")
        seconds, (_, outcome) = timed(lambda p=protocol: planning.plan(image, structures, p, MACHINE))
        solution, tissues = outcome.optimum.solution, outcome.patient.tissues
        ptv, organ = (solution.dose[tissues[name].voxels] for name in ("ptv", "organ"))
        print(
            f"  {objective}: target {ptv.min():.1f}-{ptv.max():.1f}%, organ mean {organ.mean():.0f}%, above "
            f"30 Gy {100 * np.mean(0.7 * organ > 30):.0f}%, "
            f"peak {solution.fluence.max() / solution.fluence.mean():.1f}, "
            f"objective {solution.objective:.3f}, {seconds:.1f} s {outcome.warnings}"
        )
    seconds, (_, outcome) = timed(
        lambda: planning.plan(image, structures, load_protocol("conformal-avoidance"), MACHINE)
    )
    goals = [(str(each.goal), round(each.value, 1)) for each in outcome.delivered.scorecard.goals]
    print(f"  conformal avoidance: {goals}, {seconds:.0f} s")


def hamacher() -> None:
    image, structures = water_cylinder("horseshoe")
    case, _ = planning.plan(image, structures, protocol := parse_protocol(HAMACHER), MACHINE)
    with one_blas_thread():
        surveys = (Survey.of(case.whole, image, 15, [0], Solver(), (0, y, 0)) for y in (-20, 0, 20))
        seconds, found = timed(lambda: selection.strong_beams(surveys))
    print(f"  stage one, {seconds:.0f} s: {found.steps}")
    protocol = variant(protocol, beams=as_text(found.beams))
    protocol = protocol.changed({"beams": {"isocenter_mm": found.beams[0].isocenter_mm}}, "")
    trade_offs(planning.plan(image, structures, protocol, MACHINE)[0])


def trade_offs(case: planning.Case) -> None:
    seconds, found = timed(lambda: pareto_set(case.whole, Solver()))
    dominated = sum((a <= b).all() for a, b in permutations(found.values_gy, 2))
    steps = [
        timed(lambda wish=wish: found.navigate(found.at(found.first), *wish, []))[0]
        for wish in zip(found.organs, found.values_gy.min(axis=0), strict=True)
    ]
    ranges = np.transpose([found.values_gy.min(axis=0), found.values_gy.max(axis=0)]).round(1).tolist()
    print(
        f"  {len(found.values_gy)} Pareto plans in {seconds:.0f} s, {dominated} dominated; {found.measure} "
        f"{dict(zip(found.organs, ranges, strict=True))} Gy; a step takes at most {1000 * max(steps):.0f} ms"
    )


def real_patients() -> None:
    for real in map(patient, NAMES):

        def planned(protocol: Protocol, real=real) -> tuple[float, tuple[planning.Case, planning.Outcome]]:
            return timed(lambda: planning.plan(real.image, real.structures, protocol, MACHINE))

        for model in (each for each in MODELS if each != "dose-volume-mip"):
            seconds, (_, outcome) = planned(variant(load_protocol(), model))
            rectum = outcome.delivered.scorecard.dvhs["rectum"].mean_gy
            print(f"  {real.name}, {model}: {seconds:.1f} s, {described(outcome)}, rectum {rectum:.1f} Gy")
        (case, standard), began = planned(load_protocol())[1], time.perf_counter()
        with one_blas_thread():
            survey = Survey.of(case.whole, real.image, 5, [0], Solver())
            angles = as_text(selection.informed(survey, 7).beams)
        _, chosen = planned(variant(load_protocol(), beams=angles))[1]
        print(f"  {angles} from {len(survey.beams)} in {time.perf_counter() - began:.0f} s")
        for name, outcome in ("standard", standard), ("chosen", chosen):
            print(f"    {name}: objective {outcome.optimum.solution.objective:.1f}, {described(outcome)}")
        trade_offs(case)


if __name__ == "__main__":
    for part in khalaji, billups, shepard, hamacher, real_patients:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part.__name__, flush=True)
            part()
