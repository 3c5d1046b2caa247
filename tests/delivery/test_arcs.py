"""Arcs: their limits, their dose, and a clinic's own."""

import io
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reopt
from reopt.checks.second import check_plan
from reopt.delivery.arcs.legal import legal_arc
from reopt.delivery.limits import violations
from reopt.delivery.plan import Plan, deliver
from reopt.delivery.segments.legal import legal_segments
from reopt.delivery.technique import Apertures
from reopt.dose.arcs import Arc, ArcSetup
from reopt.dose.beams import Beam, Field
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine, parse_machine
from reopt.protocol.schema import parse_protocol
from reopt_service.client import Client
from tests.shapes import SHORT_ARC, moved_day, new_case, program, same_plan, write

MACHINES = [
    load_machine(),
    parse_machine(
        'based_on = "generic-6mv-160"\nmlc = { x_jaws = false, overtravel_mm = 30, moving_gap_mm = 4, '
        "dosimetric_gap_mm = 1.5 }"
    ),
    parse_machine(
        'based_on = "generic-6mv"\nmlc = { interdigitation = false, max_span_mm = 60 }\nmotion = { '
        "leaf_mm_per_s = 10, mu_per_deg = [0.5, 3] }"
    ),
]
FIELD = Field(np.arange(-90.0, 91), np.arange(-30.0, 31, 5), np.ones((12, 180), bool))


def read(content):
    return read_rtplan(Catalog.of([Source("plan", content)]).files[0])


@pytest.fixture(scope="module")
def case(files):
    return reopt.plan(reopt.read(files), parse_protocol(SHORT_ARC))


@given(st.integers(0, 10**6), st.sampled_from(MACHINES), st.sampled_from([40, -75.5, 358]))
def test_any_leaves_become_an_arc_that_keeps_every_limit_and_reads_back(seed, machine, span_deg):
    rng, arc, mlc = (
        np.random.default_rng(seed),
        Arc(Beam(181 if span_deg > 0 else 30, 20, 0, (0, 0, 0)), span_deg),
        machine.mlc,
    )
    tips = np.sort(rng.uniform(-90, 90, (arc.intervals + 1, 12, 2)) * rng.random() + rng.uniform(-40, 40))
    made = legal_arc(arc, FIELD, rng.exponential(10, arc.intervals), tips, machine)
    assert violations(made, machine) == []
    (left, right), degrees = made.leaves_mm.transpose(2, 0, 1), np.abs(np.diff(made.gantry_deg))
    assert degrees.max() <= 4 + 1e-9
    assert (right - left).min() >= mlc.moving_gap_mm - 1e-9
    assert max(left.max(), -right.min()) <= (mlc.overtravel_mm or 200) + 1e-9
    assert (
        mlc.interdigitation
        or min((right[:, 1:] - left[:, :-1]).min(), (right[:, :-1] - left[:, 1:]).min()) > 0
    )
    assert (
        np.abs(np.diff(made.leaves_mm, axis=0)).max(axis=(1, 2)) / degrees
    ).max() <= machine.motion.leaf_mm_per_s / 4.8

    (back,) = (
        read(write_rtplan(Plan((made,)), machine, PlanHeader("x", 1, 2, "1.2.3", "1.2.4"), Origin()))
        .on(machine)
        .beams
    )
    for name in "mu", "leaves_mm", "jaws_mm", "gantry_deg":
        assert np.allclose(getattr(back, name), getattr(made, name), atol=1e-4)
    assert (
        violations(legal_segments(arc.beam, FIELD, Apertures(np.full(5, 9.0), tips[:5]), mlc), machine) == []
    )


def test_an_arc_meets_the_goals_and_halving_its_step_changes_nothing(case):
    setup, patient, plan = case.setup, case.patient, case.reference_plan
    finer = ArcSetup.of(setup, [replace(arc, views_each=4) for arc in setup.arcs], patient.target_voxels, 25)
    again = deliver(plan, finer, patient, case.protocol)
    assert case.reference.status == "met"
    assert again.scorecard.goals[0].value == pytest.approx(case.reference.goals[0].value, abs=0.3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda s: replace(s, leaves_mm=-s.leaves_mm[..., ::-1]),
        lambda s: replace(s, gantry_deg=s.gantry_deg[::-1]),
    ],
    ids=["mirrored", "reversed"],
)
def test_a_mirrored_or_reversed_arc_is_caught(case, spoil):
    setup, (arc,) = case.setup, case.reference_plan.beams
    with pytest.raises(reopt.SolverError, match="second calculation"):
        check_plan(Plan((spoil(arc),)), setup.machine, setup.medium, case.reference.dose_gy.ravel() / 39)


@pytest.mark.parametrize("machine", MACHINES[1:], ids=["no X jaws", "no interdigitation"])
def test_other_collimators_get_a_checked_plan(files, machine, tmp_path):
    made = reopt.plan(reopt.read(files), parse_protocol(SHORT_ARC), machine=machine).reference
    assert made.delivered.scorecard.is_acceptable
    made.export(tmp_path)
    devices = pydicom.dcmread(tmp_path / "rtplan.dcm").BeamSequence[0].BeamLimitingDeviceSequence
    assert ("ASYMX" in {device.RTBeamLimitingDeviceType for device in devices}) == machine.mlc.x_jaws


def test_an_arc_goes_through_a_server_and_its_store(server, files, pelvis, tmp_path):
    with Client(server.address) as client:
        client.create_case(new_case("arc", files, protocol_toml=SHORT_ARC))
        result = client.reoptimize(moved_day("arc", pelvis[1], (3, -5, 2.5)))
        assert same_plan(client.rerun_fraction("arc", 1), result)
        write(tmp_path, client.export_fraction("arc", 1))
    (beam,), plan = result.beams, pydicom.dcmread(tmp_path / "rtplan.dcm")
    assert (result.status, beam.technique, len(beam.control_points)) == ("met", "arc", 61)
    assert beam.control_points[-1].cumulative_mu == pytest.approx(result.monitor_units)
    assert result.delivery_seconds >= max(240 / 6, result.monitor_units / 10)
    first = plan.BeamSequence[0].ControlPointSequence[15]
    assert (
        plan.BeamSequence[0].BeamType,
        plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamDose,
    ) == ("DYNAMIC", 2)
    assert plan.BeamSequence[0].ControlPointSequence[30].SourceToSurfaceDistance == pytest.approx(
        1000 - 112, abs=3
    )
    assert first.GantryRotationDirection == "CW"
    found = subprocess.run(
        [program("dciodvfy", "dicom3tools"), tmp_path / "rtplan.dcm"], capture_output=True, text=True
    )
    assert "Error" not in found.stderr


def test_a_clinics_arc_that_turns_back_becomes_the_scheduled_plan(case, files, pelvis, origin):
    (arc,) = case.reference_plan.beams
    there_and_back = [
        np.concatenate([each, each[-2::-1]]) for each in (arc.leaves_mm, arc.jaws_mm, arc.gantry_deg)
    ]
    theirs = Plan((type(arc)(arc.beam, np.r_[arc.mu, arc.mu[::-1]] / 2, *there_and_back),))
    rtplan = Source(
        "theirs.dcm", write_rtplan(theirs, case.machine, PlanHeader("x", 39, 2, "1.2.3", "1.2.4"), origin)
    )
    taken = reopt.plan(
        reopt.read([*files, rtplan]), parse_protocol(SHORT_ARC), beams_from="theirs.dcm", keep_segments=True
    )
    assert taken.reference.dose_gy == pytest.approx(case.reference.dose_gy, abs=0.01)

    day = reopt.adapt(taken, contours=pelvis[1] | {"ctv": pelvis[1]["ctv"].moved(np.array([0, -6.0, 0]))})
    assert (day.recommended, day.adapted.status) == ("adapted", "met")
    assert (
        pydicom.dcmread(io.BytesIO(day.adapted.checked[0].rtplan))
        .ReferencedRTPlanSequence[0]
        .ReferencedSOPInstanceUID
        == "1.2.3"
    )


@pytest.mark.parametrize(
    ("name", "technique", "degrees"),
    [
        ("eclipse-two-arcs", "arc", [358, 358]),
        ("raystation-two-arcs", "arc", [358, 358]),
        ("pinnacle-agility", "arc", [356, 356]),
        ("monaco-agility", "arc", [450]),
        ("eclipse-sliding-window", "sliding window", [0] * 7),
    ],
)
def test_vendors_plans_are_read_with_their_mu_angles_and_leaves(data, name, technique, degrees):
    path = data / f"arc-plans/{name}.dcm"
    plan, theirs = read(path.read_bytes()), pydicom.dcmread(path, force=True)
    assert {beam.technique for beam in plan.beams} == {technique}
    assert [np.abs(np.diff(beam.gantry_deg)).sum() for beam in plan.beams] == pytest.approx(degrees)
    for beam, own, group in zip(
        plan.beams, theirs.BeamSequence, theirs.FractionGroupSequence[0].ReferencedBeamSequence, strict=True
    ):
        assert beam.mu * beam.shares.sum() == pytest.approx(float(group.BeamMeterset))
        assert beam.leaves_mm[-2].T.ravel() == pytest.approx(
            np.array(
                own.ControlPointSequence[-2].BeamLimitingDevicePositionSequence[-1].LeafJawPositions, float
            )
        )


def test_an_unflattened_plan_is_refused_on_a_flattened_beam(data):
    with pytest.raises(reopt.InputError, match=r"unflattened \(FFF\).*machine's own file"):
        read((data / "arc-plans/monaco-agility.dcm").read_bytes()).on(MACHINES[1])
