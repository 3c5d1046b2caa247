"""A program written against the first release, and the proto that it offered."""

import subprocess
from importlib import import_module
from pathlib import Path

import pytest

from reopt.dose.machine import load_machine
from reopt.protocol.schema import parse_protocol
from tests.shapes import QUICK

ROOT = Path(__file__).parents[2]
NAMES = {
    "reopt": "InputError SolverError",
    "reopt.planning": "Adaptation Case Outcome Today adapt meet plan",
    "reopt_registration": "Day Registration register simulate_day",
    "reopt_service.client": "Client DailyImage Day NewCase Source",
    "reopt_service.cli": "main",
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


def test_the_proto_breaks_no_released_client():
    if not (buf := ROOT / "examples/console/node_modules/.bin/buf").exists():
        pytest.skip("buf is not installed: npm install --prefix examples/console")
    against = Path(__file__).parent / "proto"
    found = subprocess.run(
        [buf, "breaking", ROOT / "proto", "--against", against], capture_output=True, text=True
    )
    assert found.returncode == 0, found.stdout + found.stderr
