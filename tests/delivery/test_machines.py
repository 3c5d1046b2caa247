"""The built-in heads: their limits, two layers of leaves, and what their plans state."""

import io
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import reopt
from reopt.delivery.arcs.legal import legal_arc
from reopt.delivery.beams import DynamicBeam, Segments
from reopt.delivery.limits import real_violations, violations
from reopt.delivery.plan import Plan
from reopt.delivery.segments.legal import legal_segments
from reopt.delivery.technique import Apertures
from reopt.delivery.windows.trajectories import sliding_windows
from reopt.dose.arcs import Arc
from reopt.dose.beams import Beam, Field, averaging, open_field
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, program

HEADS = {name: load_machine(name) for name in ("millennium-120", "hd-120", "agility", "halcyon")}
HALCYON, BEAM = HEADS["halcyon"], Beam(181, 20, 0, (0, 0, 0))


def read(content):
    return read_rtplan(Catalog.of([Source("plan", content)]).files[0])


def written(beams, machine):
    return write_rtplan(Plan(tuple(beams)), machine, PlanHeader("x", 1, 2, "1.2.3", "1.2.4"), Origin())


def anywhere(rng, mlc, count):
    """A field of up to 260 mm, which may lie wholly to one side of the axis, and leaves in it."""
    x1, x2 = np.sort(rng.choice(np.arange(-130.0, 131, 20), 2, replace=False))
    sides = mlc.boundaries_mm[(first := rng.integers(0, mlc.pairs - 10)) : first + 9]
    field = Field(np.arange(x1, x2 + 1), sides, np.ones((8, int(x2 - x1)), bool))
    return field, np.sort(rng.uniform(x1, x2, (count, 8, 2)))


@given(st.integers(0, 10**6), st.sampled_from(list(HEADS.values())))
def test_any_leaves_become_beams_that_keep_each_heads_limits_and_read_back(seed, machine):
    rng, arc = np.random.default_rng(seed), Arc(BEAM, 60)
    field, tips = anywhere(rng, machine.mlc, arc.intervals + 1)
    beams = [
        legal_arc(arc, field, rng.exponential(300, arc.intervals), tips, machine),
        legal_segments(BEAM, field, Apertures(np.full(5, 9.0), tips[:5]), machine.mlc),
    ]
    beams = [beam for beam in beams if len(beam.mu)]
    for beam, back in zip(beams, read(written(beams, machine)).on(machine).beams, strict=True):
        assert violations(back, machine) == []
        assert np.allclose(back.leaves_mm, beam.leaves_mm)
        if machine.name in ("millennium-120", "hd-120"):
            assert np.ptp(back.leaves_mm, axis=(0, 1) if back.is_arc else 1).max() <= 150 + 1e-6
            assert max(back.jaws_mm[0, 0], -back.jaws_mm[0, 1]) <= 20


def plain_arc(mlc, tips=((-20, 20),) * 4, jaws=(-30, 30, -30, 30), mu=10.0, couch_deg=0):
    leaves = np.repeat(np.array(tips, float)[:, None], mlc.pairs, axis=1)
    jaws = np.where(np.repeat([mlc.x_jaws, mlc.y_jaws], 2), jaws, mlc.largest_field_mm)
    count = len(tips)
    beam = replace(BEAM, gantry_deg=0, couch_deg=couch_deg)
    return DynamicBeam(
        beam, np.full(count - 1, mu), leaves, np.tile(jaws, (count, 1)), 4.0 * np.arange(count)
    )


@pytest.mark.parametrize(
    ("head", "change", "breach"),
    [
        ("millennium-120", {"tips": [(-80, -70), (0, 10), (71, 81)]}, "bank spread over more than 150"),
        ("millennium-120", {"jaws": (21, 60, -30, 30)}, "X jaw more than 20"),
        ("millennium-120", {"jaws": (-30, 30, -150, -101)}, "Y jaw more than 100"),
        ("millennium-120", {"tips": [(0, 0.4), (1, 1.4)]}, "closer than 0.5"),
        ("millennium-120", {"tips": [(-20, 20)] * 91, "mu": 70.0}, "more than 6000 MU"),
        ("millennium-120", {"mu": 81.0}, "MU a degree"),
        ("hd-120", {"jaws": (-190, 190, -30, 115)}, "jaw beyond the largest field"),
        ("hd-120", {"tips": [(-201, 20)] * 2}, "leaf beyond its travel"),
        ("agility", {"tips": [(0, 3)] * 2}, "closer than 3.4"),
        ("agility", {"tips": [(151, 170)] * 2}, "leaf more than 150 mm past"),
        ("agility", {"jaws": (0, 0, 121, 150)}, "Y jaw more than 120"),
        ("halcyon", {"tips": [(-141, 20)] * 2}, "leaf beyond its travel"),
        ("halcyon", {"couch_deg": 5}, "couch"),
    ],
)
def test_a_breach_of_each_limit_is_found_alone(head, change, breach):
    machine = HEADS[head]
    assert violations(plain_arc(machine.mlc), machine) == []
    (found,) = violations(plain_arc(machine.mlc, **change), machine)
    assert breach in found


def test_jaws_that_a_head_lacks_are_a_breach():
    beam = replace(plain_arc(HALCYON.mlc), jaws_mm=np.tile([-30.0, 30, -30, 30], (4, 1)))
    assert [each.split(": ")[1][:6] for each in violations(beam, HALCYON)] == ["X jaws", "Y jaws"]


def test_a_field_may_be_wider_than_it_can_be_long():
    along_x = np.array([[-125.0, 0, 0], [125, 0, 0]])
    assert open_field(Beam(0, 0, 0, (0, 0, 0)), along_x, HEADS["hd-120"], 5).x_edges_mm[-1] >= 130
    with pytest.raises(reopt.InputError, match="opens to 400 x 220"):
        open_field(Beam(0, 90, 0, (0, 0, 0)), along_x, HEADS["hd-120"], 5)


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("arc-plans/eclipse-two-arcs", "millennium-120"),
        ("arc-plans/eclipse-sliding-window", "millennium-120"),
        ("arc-plans/raystation-two-arcs", "millennium-120"),
        ("step-and-shoot-plan/RTPLAN_Hashed", "millennium-120"),
        ("arc-plans/monaco-agility", "agility"),
        ("arc-plans/pinnacle-agility", "agility"),
        ("arc-plans/ethos-two-layers", "halcyon"),
    ],
)
def test_each_vendors_plan_keeps_the_limits_of_its_own_head(data, name, head):
    theirs = read((data / f"{name}.dcm").read_bytes())
    machine = HEADS[head].model_copy(update={"flattened": theirs.beams[0].flattened})
    assert [each for beam in theirs.on(machine).beams for each in real_violations(beam, machine)] == []


def test_two_layers_pass_the_product_of_what_each_in_the_file_passes():
    leaves = np.sort(np.random.default_rng(0).integers(-60, 60, (1, 57, 2))).astype(float)
    beam = Segments(BEAM, np.array([100.0]), leaves, HALCYON.mlc.largest_field_mm[None])
    field, mu = beam.fluence(HALCYON.mlc)
    (own,) = pydicom.dcmread(io.BytesIO(written([beam], HALCYON))).BeamSequence
    x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (field.x_edges_mm, field.y_edges_mm))
    devices = zip(
        own.BeamLimitingDeviceSequence,
        own.ControlPointSequence[0].BeamLimitingDevicePositionSequence,
        strict=True,
    )
    expected, described = 100.0, []
    for device, positions in list(devices)[2:]:
        pair = np.array(device.LeafPositionBoundaries, float).searchsorted(y) - 1
        left, right = np.array(positions.LeafJawPositions, float).reshape(2, -1)[:, pair, None]
        expected = expected * np.where((left < x) & (x < right), 1, 0.004)
        described.append(
            (device.RTBeamLimitingDeviceType, device.NumberOfLeafJawPairs, device.LeafPositionBoundaries[0])
        )
    assert described == [("MLCX1", 28, -140), ("MLCX2", 29, -145)]
    assert mu == pytest.approx(expected, abs=1e-9)


def test_a_beam_past_the_threshold_is_flagged_as_high_dose_in_a_valid_file(tmp_path):
    machine = HEADS["millennium-120"]
    beams = [plain_arc(machine.mlc, [(-20, 20)] * 41, mu=mu) for mu in (49.9, 50.0)]
    (path := tmp_path / "rtplan.dcm").write_bytes(written(beams, machine))
    usual, high = pydicom.dcmread(path).BeamSequence
    assert (usual.get("HighDoseTechniqueType"), high.HighDoseTechniqueType) == (None, "SRS")
    assert usual.BeamName != high.BeamName
    assert usual.ControlPointSequence[0].TableTopPitchAngle == 0
    assert (
        "Error"
        not in subprocess.run(
            [program("dciodvfy", "dicom3tools"), path], capture_output=True, text=True
        ).stderr
    )


def test_two_layers_are_planned_and_adapted_and_the_beam_is_called_generic(files, pelvis):
    case = reopt.plan(reopt.read(files), parse_protocol(COARSE), machine="halcyon")
    day = reopt.adapt(case, contours=pelvis[1] | {"ctv": pelvis[1]["ctv"].moved(np.array([0, -6.0, 3]))})
    assert (case.reference.status, day.adapted.status) == ("met", "met")
    assert read(day.adapted.checked[0].rtplan).beams[0].layers == 2
    assert all(any("is generic" in each.text for each in made.findings) for made in (case, day))


@pytest.mark.parametrize(("head", "count"), [("millennium-120", 2), ("agility", 1), ("halcyon", 1)])
def test_a_wide_window_keeps_the_limits_and_gives_its_map(head, count):
    machine, field = (
        HEADS[head],
        Field(np.arange(-60.0, 131, 5), np.arange(-30.0, 31, 5), np.ones((12, 38), bool)),
    )
    mu = 20 + 100 * ndimage.gaussian_filter(np.random.default_rng(0).random(field.open.shape) ** 3, 1.2)
    windows = sliding_windows(BEAM, field, mu, machine)
    assert [violations(each, machine) for each in windows] == [[]] * count
    fine, given = Segments.joined([each.at_views([BEAM], 0.5)[0] for each in windows]).fluence(machine.mlc)
    given = (
        averaging(fine.y_edges_mm, field.y_edges_mm) @ given @ averaging(fine.x_edges_mm, field.x_edges_mm).T
    )
    assert np.abs(given - mu).mean() < 0.04 * mu.mean()
