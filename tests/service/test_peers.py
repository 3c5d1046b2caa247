"""Peers that stall, give up, warn or idle; and Orthanc."""

import io
import json
import subprocess
import threading
import time
import urllib.request
from contextlib import suppress

import grpc
import pydicom
import pynetdicom
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_service.client import Client
from reopt_service.contract.peers import NodeSettings
from reopt_service.node.inbox import Inbox, broke_off
from reopt_service.rpc import reopt_pb2 as pb
from reopt_service.rpc import reopt_pb2_grpc
from reopt_service.serve.spawn import spawn
from reopt_service.workflow.transfer import store_at_destination
from tests.clinic import rescanned
from tests.here import serve
from tests.shapes import COARSE, eventually, free_port, moved_day, new_case, program


@pytest.fixture(scope="module")
def orthanc(tmp_path_factory):
    folder, http, dicom = tmp_path_factory.mktemp("orthanc"), free_port(), free_port()
    settings = {
        "HttpPort": http,
        "DicomPort": dicom,
        "StorageDirectory": str(folder),
        "AuthenticationEnabled": False,
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))

    def ask(path, body=None, method=None):
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        request = urllib.request.Request(f"http://127.0.0.1:{http}/{path}", data, method=method)
        return json.loads(urllib.request.urlopen(request).read() or "null")

    def is_up():
        with suppress(OSError):
            return ask("system")

    with subprocess.Popen(
        [program("Orthanc", "orthanc"), folder / "orthanc.json"], stderr=subprocess.DEVNULL
    ) as running:
        try:
            eventually(is_up)
            yield ask, dicom
        finally:
            running.terminate()


def serving(folder, destination_port, start=serve):
    (folder / "node.toml").write_text(f"""
        port = 0
        quiet_seconds = 0.3
        idle_seconds = 3
        senders = [{{ ae_title = "ORTHANC", address = "127.0.0.1" }}]
        destination = {{ ae_title = "ORTHANC", host = "127.0.0.1", port = {destination_port} }}
    """)
    return start(folder / "store", folder / "log", f"--node={folder / 'node.toml'}", "--drain-seconds=3600")


def test_orthanc_pushes_a_day_and_gets_its_plan_once(orthanc, tmp_path, compiled, files, pelvis, origin):
    (ask, port), ctv = orthanc, pelvis[1]["ctv"]
    wider = type(ctv)(
        ctv.planes_mm, ctv.edges_mm, tuple(tuple(p * [0.85, 1.2] for p in plane) for plane in ctv.polygons)
    )
    slices, rtstruct = as_dicom(rescanned(pelvis[0]), {"ctv": wider}, later(origin))
    with serving(tmp_path, port) as server, Client(server.address) as client:
        client.create_case(new_case("x", files))
        ask(
            "modalities/reopt",
            {"AET": "REOPT", "Host": "127.0.0.1", "Port": server.ports["node_port"]},
            "PUT",
        )
        stored = [ask("instances", file.content)["ID"] for file in (*slices, rtstruct)]
        ask("modalities/reopt/store", {"Resources": stored})
        eventually(lambda: '"outcome": "sent"' in server.log.read_text())
        (plan,) = ask("tools/find", {"Level": "Instance", "Query": {"Modality": "RTPLAN"}, "Expand": True})
        assert plan["MainDicomTags"]["SOPInstanceUID"] == client.get_fraction("x", 1).plan_uid
        before = ask("statistics")
        client.approve_fraction("x", 1, "adapted")
        client.send_fraction("x", 1)
    after = ask("statistics")
    assert [after[key] for key in ("CountSeries", "CountInstances")] == [
        before["CountSeries"],
        len(stored) + 3,
    ]


def test_stalled_idle_and_watching_peers_hold_nothing_up(tmp_path, compiled, files, pelvis):
    release = threading.Event()

    def stalling(name):
        yield pb.CreateCaseRequest(settings=pb.CaseSettings(case_id=name))
        release.wait()

    with (
        serving(tmp_path, free_port(), spawn) as server,
        Client(server.address) as client,
        grpc.insecure_channel(server.address) as channel,
    ):
        client.create_case(new_case("x", files, protocol_toml=COARSE))
        calls = [reopt_pb2_grpc.ReoptServiceStub(channel).CreateCase.future(stalling(name)) for name in "abc"]
        time.sleep(0.5)
        assert client.reoptimize(moved_day("x", pelvis[1])).fraction == 1
        assert calls[0].cancel(), "it was still stalling"

        sender, contours = pynetdicom.AE("ORTHANC"), pydicom.dcmread(io.BytesIO(files[-1].content))
        sender.add_requested_context(contours.SOPClassUID)
        sender.associate("127.0.0.1", server.ports["node_port"], ae_title="REOPT").send_c_store(contours)
        eventually(lambda: len(client.get_case("x").fractions) == 3)  # though it never said goodbye

        assert "nothing came" in calls[1].exception().details()
        release.set()
        metrics = urllib.request.urlopen(f"{server.url}/metrics").read().decode()
        counted = [
            line for line in metrics.splitlines() if "_count{code=" in line and not line.endswith(" 0.0")
        ]
        assert ["CANCELLED" in str(counted), "DEADLINE" in str(counted)] == [True, False]

        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        next(watch)
        server.process.terminate()
        assert server.process.wait(120) == 0


@pytest.mark.parametrize("status", [0xB000, 0xB006, 0xB007, 0xA700])
def test_a_destinations_warning_is_no_failure(files, status):
    receiver = pynetdicom.AE("RECORD")
    receiver.supported_contexts = pynetdicom.AllStoragePresentationContexts
    handlers = [(pynetdicom.evt.EVT_C_STORE, lambda _: status)]
    listener = receiver.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    node = NodeSettings(
        destination={"ae_title": "RECORD", "host": "127.0.0.1", "port": listener.server_address[1]}
    )
    try:
        transfer = store_at_destination(files[-1:], node)
        assert (transfer.arrived, "A700" in transfer.failure) == (
            ([], True) if status == 0xA700 else (["RTSTRUCT"], False)
        )
    finally:
        listener.shutdown()


def test_a_broken_transfer_is_mended_only_by_sending_its_files_again(tmp_path):
    inbox, replica = Inbox(tmp_path, -1), Inbox(tmp_path, -1)
    for transfer, uids, well, broken in (1, "ab", False, True), (2, "c", True, True), (3, "abd", True, False):
        for uid in uids:
            assert inbox.keep(transfer, "patient", uid, b"content")
        inbox.end(transfer, well)
        assert [broke_off(folder) for folder in inbox.folder.iterdir()] == [broken]
    assert replica.take() is None
    assert len(list(inbox.take().iterdir())) == 4
