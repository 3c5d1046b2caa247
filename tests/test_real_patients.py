"""Both public patients, through a running server."""

import json
import subprocess
import sys
from functools import cache

import grpc
import numpy as np
import pytest

from benchmarks.patients import NAMES, patient, roles_of
from reopt.anatomy.structure import Structure
from reopt.errors import InputError
from reopt.evaluate.overlap import agreement
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.histograms import histograms
from reopt.formats.intake import catalog_of, find_drawing
from reopt.formats.sources import read_sources
from reopt_registration import register, simulate_day
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage, Day, NewCase
from reopt_service.rpc import reopt_pb2 as pb
from reopt_service.rpc import reopt_pb2_grpc
from reopt_service.rpc.convert import chunks
from tests.shapes import COARSE, write


@pytest.fixture
def client(data, server):
    with Client(server.address) as client:
        yield client


@cache
def simulated_image(name):
    real = patient(name)
    return as_dicom(simulate_day(real.image, real.structures, seed=1, day=1).image, {}, later(real.origin))[0]


def days_of(name, case_id):
    yield Day(case_id=case_id, image=DailyImage(case_id=case_id, files=simulated_image(name)))
    if name == "prostate-a":
        rtstruct = [file for file in patient(name).files if b"RTSTRUCT" in file.content[:2000]]
        yield Day(case_id=case_id, contour_files=rtstruct, roles=roles_of(name, "MBS"))


@pytest.mark.parametrize("name", NAMES)
def test_every_goal_is_met_and_another_calculation_agrees(client, data, tmp_path, name):
    results = [client.create_case(patient(name).new_case(case_id=name))]
    results += [client.reoptimize(day) for day in days_of(name, name)]
    for result in results:
        assert (result.status, result.optimum.fell_back) == ("met", False)
        assert max(len(beam.segments) for beam in result.beams) <= 5
        assert result.monitor_units <= 700
    assert sum("cut off" in warning for warning in results[0].warnings) == (2 if name == "prostate-b" else 0)

    if not (checker := data.parent / "tools/check_result.py").exists():
        pytest.skip("there is no tools/check_result.py beside the data")
    for result in results[:2]:
        files = {file.name: file for file in client.export_fraction(name, result.fraction)}
        assert len(files["report.html"].content) <= 3_000_000
        theirs = json.loads(
            subprocess.run(
                [sys.executable, checker, write(tmp_path, files.values())], capture_output=True, check=True
            ).stdout
        )
        ours, prescription = (
            histograms([files["rtstruct.dcm"]], [files["rtdose.dcm"]])[0],
            2 if result.fraction else 78,
        )
        for structure, figures in theirs["structures"].items():
            for key in "D99", "D50", "D5":
                assert ours[structure][key] == pytest.approx(figures[key], abs=0.007 * prescription), (
                    structure,
                    key,
                )
        assert 100 * theirs["structures"]["PTV"]["D99"] / prescription == pytest.approx(
            result.goals[0].value, abs=0.7
        )
        if not result.fraction:
            most_gy = {"prostate-a": (25, 32), "prostate-b": (26.5, 18)}[name]
            assert np.less_equal(
                [theirs["structures"][organ]["mean"] for organ in ("Rectum", "Bladder")], most_gy
            ).all()
            assert np.less_equal(
                [theirs["spill"]["V95_over_ptv"], theirs["spill"]["V50_over_ptv"]], (1.15, 4.6)
            ).all()
        assert 0.88 <= theirs["water_check"]["dose_ratio"] <= 1.12
        assert theirs["water_check"]["shape_error_percent"] < 4


@pytest.mark.parametrize("name", NAMES)
def test_the_thesis_model_keeps_every_target_voxel_within_five_percent(client, name):
    reference = client.create_case(patient(name).new_case("prostate-mean"))
    for result in reference, *(client.reoptimize(day) for day in days_of(name, reference.case_id)):
        assert 95 <= result.goals[0].value <= result.goals[1].value <= 105
        assert not result.optimum.fell_back


def test_a_client_with_the_default_limits_can_register_a_full_size_ct(client, server):
    client.create_case(patient("prostate-a").new_case(protocol_toml=COARSE, case_id="full size"))
    parts = [
        pb.RegisterImageRequest(settings=pb.ImageSettings(case_id="full size")),
        *(pb.RegisterImageRequest(chunk=chunk) for chunk in chunks(simulated_image("prostate-a"))),
    ]
    with grpc.insecure_channel(server.address) as channel:
        answer = reopt_pb2_grpc.ReoptServiceStub(channel).RegisterImage(iter(parts))
    assert (len(answer.contours), answer.rtstruct[128:132]) == (6, b"DICM")


def test_one_patients_image_under_the_others_id_is_refused(data):
    a, b = map(patient, NAMES)
    for planned, today in (a, b), (b, a):
        with pytest.raises(InputError, match="another patient"):
            register(planned.image, planned.structures, today.image)


def test_a_real_cone_beam_ct_ends_in_a_checked_plan(client, data):
    folder, roles = data / "pancreas", {"stomach": "Stomach_duo_planCT"}
    protocol = (folder / "abdomen.toml").read_text()
    client.create_case(
        NewCase(case_id="p", files=read_sources(folder / "planning"), protocol_toml=protocol, roles=roles)
    )
    found = client.register_image(DailyImage(case_id="p", files=read_sources(folder / "cone-beam")))
    result = client.reoptimize(Day(case_id="p", registration_id=found.registration.registration_id))

    drawing = find_drawing(catalog_of(read_sources(folder / "cone-beam-contours.dcm")))
    truth = drawing.structure(next(name for name in drawing.contours if name.startswith("Stomach_duo")), None)
    assert agreement(Structure.from_contours(found.contours["stomach"]), truth, 1.5)[0] >= 0.7
    assert (found.registration.method, found.registration.least_jacobian > 0) == ("deformable", True)
    assert result.check_difference_percent < 1
