"""Programs written against the releases, and the proto that they offered."""

import subprocess
from importlib import import_module
from pathlib import Path

import pytest
from reopt.dose.machine import load_machine

import reopt
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, QUICK

ROOT = Path(__file__).parents[2]
NAMES = {
    "reopt": "AdaptedDay Anatomy Case Finding InputError ScoredPlan SolverError "
    "adapt plan read read_image verify",
    "reopt.planning": "Adaptation Case Outcome Today adapt meet plan",
    "reopt_registration": "Day Registration follow register simulate_day",
    "reopt_service.client": "Client DailyImage Day NewCase Source",
    "reopt_service.cli": "main",
}
TYPES = {
    "reopt.checks.contours": "Match",
    "reopt.checks.course": "History",
    "reopt.checks.monte_carlo.verdict": "Verification",
    "reopt.delivery.plan": "Delivered Plan",
    "reopt.delivery.segments": "Segments Sweep",
    "reopt.dose.machine": "Machine load_machine parse_machine",
    "reopt.dose.setup": "Setup",
    "reopt.formats.dicom.ct": "Scan",
    "reopt.library.anatomy": "Anatomy Files",
    "reopt.library.case": "Case Named plan",
    "reopt.library.cast": "Cast",
    "reopt.library.contours": "Outlines",
    "reopt.library.day": "AdaptedDay DailyAnatomy NoAdaptedPlan adapt",
    "reopt.library.scored": "ScoredPlan",
    "reopt.optimize.closest": "Closest Solver",
    "reopt.optimize.fluence": "WarmStart",
    "reopt.protocol.patient": "Patient",
    "reopt.stopwatch": "Stopwatch",
}


@pytest.mark.parametrize("module", NAMES)
def test_every_released_name_is_still_offered(module):
    assert set(NAMES[module].split()) <= set(import_module(module).__all__)
    assert all(callable(getattr(import_module(module), name)) for name in NAMES[module].split())


def test_the_released_functions_run_with_their_released_arguments_and_fields(pelvis):
    from reopt.planning import Adaptation, Case, Outcome, Today, adapt, meet, plan
    from reopt_registration import register, simulate_day

    case, outcome = plan(
        image=pelvis[0], structures=pelvis[1], protocol=parse_protocol(QUICK), machine=load_machine()
    )
    day = simulate_day(*pelvis, 1, 2, target="ctv")
    found = register(pelvis[0], pelvis[1], day.image, "ctv", None, lambda: None)
    today = meet(
        Case(case.protocol, case.setup, case.structures, case.reference, case.warm_start),
        found.structures,
        found.image,
        None,
    )
    made = adapt(
        case, Today(today.setup, today.patient, today.scheduled, today.warnings), solver=None, watch=None
    )

    assert Adaptation(made.adapted, made.scheduled, made.recommended).recommended in ("adapted", "scheduled")
    assert (
        Outcome(
            outcome.setup, outcome.patient, outcome.optimum, outcome.mu_per_unit, outcome.delivered, ()
        ).status
        == "met"
    )
    assert all(
        isinstance(text, str)
        for each in (outcome, found, today, made.adapted, today.patient)
        for text in each.warnings
    )
    assert made.adapted.delivered.dose_gy.shape == (today.setup.medium.grid.size,)
    assert sum(beam.mu.sum() for beam in case.reference.beams) == pytest.approx(case.reference.monitor_units)


@pytest.mark.parametrize("module", TYPES)
def test_the_types_of_released_arguments_and_results_import_from_where_they_were(module):
    assert all(hasattr(import_module(module), name) for name in TYPES[module].split())


def test_the_released_library_keeps_its_fields(files, pelvis):
    from reopt.library.case import Case
    from reopt.library.day import AdaptedDay
    from reopt.optimize.closest import Solver

    from reopt.planning import meet

    case = reopt.plan(reopt.read(files), parse_protocol(COARSE), solver=Solver("interior"))
    day = reopt.adapt(case, contours=case.cast.structures)
    assert (type(case), type(day), reopt.AdaptedDay) == (Case, AdaptedDay, AdaptedDay)
    assert day.adapted.sitting.protocol == case.prepared.protocol == case.protocol
    assert day.outcome.delivered is day.adapted.delivered
    assert meet(case.prepared, case.cast.structures).scheduled.dose_gy == pytest.approx(
        case.prepared.reference_gy
    )


def test_the_proto_breaks_no_released_client():
    if not (buf := ROOT / "examples/console/node_modules/.bin/buf").exists():
        pytest.skip("buf is not installed: npm install --prefix examples/console")
    against = Path(__file__).parent / "proto"
    found = subprocess.run(
        [buf, "breaking", ROOT / "proto", "--against", against], capture_output=True, text=True
    )
    assert found.returncode == 0, found.stdout + found.stderr
