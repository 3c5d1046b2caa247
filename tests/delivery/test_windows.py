"""Sliding windows: the LP's fluence as leaf trajectories."""

import subprocess

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import reopt
from reopt.delivery.limits import violations
from reopt.delivery.windows.trajectories import least_mu, sliding_window
from reopt.dose.beams import Beam, Field, averaging
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine, parse_machine
from reopt.protocol.schema import parse_protocol
from reopt_service.client import Client
from tests.shapes import QUICK, moved_day, new_case, program, same_plan, write

WINDOWS = QUICK.replace("prostate-78", "prostate-78-window")
MACHINES = [
    load_machine(),
    load_machine("generic-6mv-160"),
    parse_machine('based_on = "generic-6mv"\nmlc = { dosimetric_gap_mm = 1.5 }'),
]
BEAM = Beam(30, 10, 0, (0, 0, 0))
FIELD = Field(np.arange(-45.0, 46, 5), np.arange(-30.0, 31, 5), np.ones((12, 18), bool))


def some_map(seed, machine):
    mu = 60 * ndimage.gaussian_filter(np.random.default_rng(seed).random(FIELD.open.shape) ** 3, 1.2)
    return mu + 1.5 * least_mu(FIELD, mu, machine)


def fluence_of(window, machine):
    fine, mu = window.at_views([BEAM], 0.5)[0].fluence(machine.mlc)
    return averaging(fine.y_edges_mm, FIELD.y_edges_mm) @ mu @ averaging(fine.x_edges_mm, FIELD.x_edges_mm).T


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(MACHINES))
def test_a_window_keeps_the_limits_and_gives_its_map_with_the_leakage(seed, machine):
    window = sliding_window(BEAM, FIELD, mu := some_map(seed, machine), machine)
    assert violations(window, machine) == []
    assert (np.diff(window.leaves_mm, axis=0) >= -0.11).all()
    seconds = 60 * window.mu / machine.motion.mu_per_min
    assert (window.travel_mm <= machine.motion.leaf_mm_per_s * seconds + 1e-6).all()
    given_mu = fluence_of(window, machine)
    assert given_mu.mean() == pytest.approx(mu.mean(), rel=0.01)
    assert np.abs(given_mu - mu).mean() < 0.04 * mu.mean()


def test_a_nearly_dark_row_without_a_jaw_to_wait_behind_gets_no_hot_spot():
    mu = some_map(0, machine := load_machine("agility"))
    mu[0] = least_mu(FIELD, mu, machine) + 3 * (np.arange(18) == 9)
    window = sliding_window(BEAM, FIELD, mu, machine)
    unavoidable = window.mu.sum() * machine.mlc.moving_gap_mm / 90  # the gap's fluence, over the row's width
    assert (fluence_of(window, machine) - mu)[0].max() < 2 * unavoidable


def test_a_window_takes_the_least_mu_for_its_rises_and_its_crossing():
    machine = parse_machine('based_on = "generic-6mv"\nmlc = { transmission = 0 }')
    mu = some_map(0, machine)
    least = (
        np.diff(mu, prepend=0).clip(0).sum(axis=1).max() + 90 / 25 * 10
    )  # Engel (2005); 25 mm/s at 10 MU/s
    assert least <= sliding_window(BEAM, FIELD, mu, machine).mu.sum() <= least + 4


def test_a_limit_on_mu_is_kept_and_a_clinics_windows_are_adapted_as_windows(files, pelvis):
    own = reopt.plan(reopt.read(files), parse_protocol(WINDOWS + "[delivery]\nmax_mu_per_gy = 300")).reference
    assert 540 < own.monitor_units <= 600
    theirs = reopt.read([*files, Source("theirs.dcm", own.checked[0].rtplan)])
    case = reopt.plan(theirs, parse_protocol(QUICK), beams_from="theirs.dcm", keep_segments=True)
    day = reopt.adapt(case, contours=pelvis[1] | {"ctv": pelvis[1]["ctv"].moved(np.array([0, -6.0, 0]))})
    assert case.reference.dose_gy == pytest.approx(own.dose_gy, abs=0.01)
    assert (day.recommended, day.adapted.status) == ("adapted", "met")
    assert {beam.technique for beam in day.adapted.delivered.plan.beams} == {"sliding window"}


def test_windows_go_through_a_server_and_give_the_lps_own_scorecard(server, files, pelvis, tmp_path):
    with Client(server.address) as client:
        client.create_case(new_case("windows", files, protocol_toml=WINDOWS))
        result = client.reoptimize(moved_day("windows", pelvis[1], (3, -5, 2.5), cold=True))
        assert same_plan(client.rerun_fraction("windows", 1), result)
        write(tmp_path, client.export_fraction("windows", 1))
    assert (result.status, result.optimum.method, result.optimum.cold) == ("met", "multipliers", True)
    assert {beam.technique for beam in result.beams} == {"sliding window"}
    assert [each.value for each in result.optimum.goals] == pytest.approx(
        [each.value for each in result.goals], abs=0.5
    )
    assert pydicom.dcmread(tmp_path / "rtplan.dcm").BeamSequence[0].BeamType == "DYNAMIC"
    checked = [program("dciodvfy", "dicom3tools"), tmp_path / "rtplan.dcm"]
    assert "Error" not in subprocess.run(checked, capture_output=True, text=True).stderr
