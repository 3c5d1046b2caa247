import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.formats.sources import Source
from reopt_service.client import Client
from reopt_service.contract.errors import AlreadyExists, Conflict, NotFound, OutOfTime, ServiceError
from reopt_service.contract.requests import Day, Transfer
from reopt_service.contract.results import Result
from reopt_service.rpc import reopt_pb2 as pb
from reopt_service.rpc import reopt_pb2_grpc
from reopt_service.rpc.convert import chunks
from tests.service.clinic import plan_uid
from tests.shapes import COARSE, eventually, free_port, moved_day, new_case, same_plan, tagged

SLOW = 'based_on = "prostate-78"\n[beams]\nbeamlet_mm = 2.5'  # HiGHS needs minutes for it


@pytest.fixture(scope="module")
def client(server, files):
    with Client(server.address) as client:
        client.create_case(new_case("rpc", files))
        yield client


def metrics(server):
    return urllib.request.urlopen(f"{server.url}/metrics").read().decode()


def test_a_day_is_adapted_stored_and_can_be_run_again(client, pelvis, server):
    result = client.reoptimize(moved_day("rpc", pelvis[1], (4, -6, 2.5)))
    assert (result.status, result.recommended, result.scheduled.status) == ("met", "adapted", "relaxed")
    assert result.couch_shift_mm is None
    assert result.monitor_units == pytest.approx(
        sum(s.monitor_units for beam in result.beams for s in beam.segments)
    )
    assert 0 < result.optimum.lower_bound <= result.optimum.objective
    assert client.get_fraction("rpc", result.fraction) == result
    assert (
        Result.model_validate_json(client.export_fraction("rpc", result.fraction, ["result.json"])[0].content)
        == result
    )
    assert same_plan(client.rerun_fraction("rpc", result.fraction), result)
    assert client.get_case("rpc").fractions[-1].fraction == result.fraction
    assert 'reopt_stage_duration_seconds_count{rpc="ReOptimize",stage="optimize"}' in metrics(server)


def test_bad_calls_name_their_cause_and_the_server_goes_on(client, pelvis, files):
    day, count = moved_day("rpc", pelvis[1]), len(client.get_case("rpc").fractions)
    for kind, cause, call in [
        (NotFound, "no case 'nobody'", replace(day, case_id="nobody")),
        (NotFound, "no registration", replace(day, registration_id="x")),
        (InputError, "'rectum' is missing", replace(day, contours={"ctv": day.contours["ctv"]})),
        (InputError, "'ctv' is empty", replace(day, contours={**day.contours, "ctv": []})),
        (InputError, "no role 'liver'", replace(day, contours={**day.contours, "liver": []})),
        (
            InputError,
            "not a finite number",
            replace(day, contours={**day.contours, "ctv": [np.full((3, 3), np.nan)]}),
        ),
        (InputError, "another patient", replace(day, patient_id="OTHER")),
        (InputError, "frame of reference 1.2", replace(day, frame_of_reference_uid="1.2")),
        (
            InputError,
            "another patient",
            Day(case_id="rpc", contour_files=[tagged(files[-1], PatientID="OTHER")]),
        ),
        (
            InputError,
            "unreadable.*'junk.dcm'",
            Day(case_id="rpc", contour_files=[Source("junk.dcm", b"junk")]),
        ),
        (InputError, "nothing to adapt to", Day(case_id="rpc")),
    ]:
        with pytest.raises(kind, match=cause):
            client.reoptimize(call)
    with pytest.raises(AlreadyExists, match="'rpc' exists"):
        client.create_case(new_case("rpc", files))
    with pytest.raises(InputError, match="not built in"):
        client.create_case(new_case("path", files, protocol_toml="", protocol=__file__))
    assert len(client.get_case("rpc").fractions) == count
    assert client.reoptimize(day).status == "met"


def test_a_retry_gets_the_stored_answer_and_other_content_is_refused(client, pelvis):
    day, count = moved_day("rpc", pelvis[1], request_id="once"), len(client.get_case("rpc").fractions)
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(client.reoptimize, [day, day])
    assert first == second == client.reoptimize(day)
    assert len(client.get_case("rpc").fractions) == count + 1
    with pytest.raises(AlreadyExists, match="other content"):
        client.reoptimize(moved_day("rpc", pelvis[1], (1, 1, 0), request_id="once"))


def test_eight_clients_on_four_cases_get_the_plans_that_they_get_alone(server, client):
    days = []
    for seed in range(4):
        image, structures = synthetic_pelvis(seed, pixel_mm=4)
        slices, rtstruct = as_dicom(image, structures, synthetic_origin(f"P{seed}"))
        client.create_case(new_case(f"crowd {seed}", [*slices, rtstruct], protocol_toml=COARSE))
        days += [moved_day(f"crowd {seed}", structures, shift) for shift in ((2, 0, 0), (0, -3, 0))]

    def call(day):
        with Client(server.address) as own:
            return own.reoptimize(day)

    alone = [call(day) for day in days]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(call, days))
    assert all(map(same_plan, alone, together))
    assert [result.patient_id for result in together] == [f"P{n // 2}" for n in range(8)]
    first = client.list_cases(page_size=2)
    listed = [
        case.case_id for case in first.cases + client.list_cases(page_token=first.next_page_token).cases
    ]
    assert (len(first.cases), listed) == (2, [case.case_id for case in client.list_cases().cases])


def test_a_deadline_gives_the_scheduled_score_and_never_a_plan(server, client, pelvis, files):
    client.create_case(new_case("slow", files, protocol_toml=SLOW))
    stages = []
    for seconds in 4, 10, 25:  # on a busy machine, time may run out before the scheduled plan is scored
        with (
            Client(server.address, timeout_seconds=seconds, on_stage=stages.append) as hurried,
            pytest.raises(OutOfTime) as raised,
        ):
            hurried.reoptimize(moved_day("slow", pelvis[1], (4, -6, 2.5), solver="highs"))
        if raised.value.scheduled and "optimize" in stages:
            break
    assert raised.value.scheduled.status == "relaxed"
    assert "optimize" in stages
    assert len(client.get_case("slow").fractions) == 1


def test_a_cancelled_call_gives_up_its_worker(server, client, files):
    settings = pb.CaseSettings(case_id="never", protocol_toml=SLOW, solver=pb.SOLVER_HIGHS, request_id="slow")
    with grpc.insecure_channel(server.address) as channel:
        stub = reopt_pb2_grpc.ReoptServiceStub(channel)
        call = stub.CreateCase.future(
            iter(
                [
                    pb.CreateCaseRequest(settings=settings),
                    *(pb.CreateCaseRequest(chunk=c) for c in chunks(files)),
                ]
            )
        )
        eventually(lambda: stub.GetProgress(pb.GetProgressRequest(request_id="slow")).stage == "optimize")
        call.cancel()
        eventually(lambda: "reopt_queue_running 0.0" in metrics(server))
    with pytest.raises(NotFound):
        client.get_case("never")


def test_health_and_reflection_answer(server):
    with grpc.insecure_channel(server.address) as channel:
        assert (
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status
            == health_pb2.HealthCheckResponse.SERVING
        )
        assert "reopt.v1.ReoptService" in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_ids_stay_text_and_stay_out_of_logs_and_metrics(server, client, files):
    name = "../../x'; DROP TABLE cases; -- Ünï"
    client.create_case(new_case(name, files, request_id="SYNTHETIC-1"))
    assert client.load_case(name) > 1e6
    client.delete_case(name)
    with pytest.raises(NotFound):
        client.load_case(name)
    log = server.log.read_text()
    assert {"rpc": "DeleteCase", "code": "OK"}.items() <= next(
        json.loads(line) for line in log.splitlines() if "DeleteCase" in line
    ).items()
    assert not any(
        word in text for word in ("DROP", "SYNTHETIC", "Pelvis") for text in (log, metrics(server))
    )


def test_a_message_past_the_limit_is_refused(server, client):
    with grpc.insecure_channel(server.address) as channel, pytest.raises(grpc.RpcError) as raised:
        reopt_pb2_grpc.ReoptServiceStub(channel).ReOptimize(
            pb.ReOptimizeRequest(contour_files=[pb.Chunk(content=bytes(65 << 20))])
        )
    assert raised.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    with pytest.raises(InputError, match="5000 files"):
        client.create_case(new_case("many", [Source(str(n), b"") for n in range(5001)]))


def test_no_server_is_a_clear_error():
    with Client(f"127.0.0.1:{free_port()}") as client, pytest.raises(ServiceError, match="No server answers"):
        client.list_cases()


def test_the_gate_answers_over_grpc_and_older_clients_get_the_events_that_they_know(server, files, pelvis):
    with Client(server.address) as client, grpc.insecure_channel(server.address) as channel:
        client.create_case(new_case("gate", files, protocol_toml=COARSE))
        result = client.reoptimize(moved_day("gate", pelvis[1]))
        client.approve_fraction("gate", 1, "scheduled", acknowledge=True)
        with pytest.raises(Conflict, match="approved the scheduled plan"):
            client.export_approved_plan("gate", 1, result.plan_uid)
        exported = client.export_approved_plan("gate", 1, result.scheduled_plan_uid, ["rtplan.dcm"])
        assert plan_uid(exported.files) == exported.event.plan_uid == result.scheduled_plan_uid
        client.send_fraction(
            "gate", 1, "RECORD", result.scheduled_plan_uid, transfer=Transfer(["RTDOSE"], "No.")
        )
        client.record_delivery("gate", 1, "neither", reason="the backup plan")

        kinds = [each.kind for each in client.get_case("gate").events]
        assert kinds == ["approved", "refused", "exported", "failed", "delivered"]
        known = reopt_pb2_grpc.ReoptServiceStub(channel).GetCase(pb.GetCaseRequest(case_id="gate")).events
        assert [each.kind for each in known] == ["approved", "delivered"]
        assert not client.check_store().losses
        client.delete_case("gate")
