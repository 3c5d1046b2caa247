"""Approvals, the second opinion and deliveries, through a server and the command line."""

import io
import json

import pydicom
import pytest

from reopt.datafile import to_toml
from reopt.errors import InputError
from reopt_service.client import Client
from reopt_service.contract.errors import AlreadyExists, Conflict
from tests.here import reopt, serve
from tests.shapes import COARSE, eventually, miscalibrated, moved_day, new_case


@pytest.fixture
def client(server, files):
    with Client(server.address) as client:
        client.create_case(new_case("course", files, protocol_toml=COARSE))
        yield client
        client.delete_case("course")


def exported_uids(client, fraction, plan, **more):
    files = client.export_fraction(
        "course", fraction, ["rtplan.dcm", "rtdose.dcm", "rtstruct.dcm"], plan, **more
    )
    datasets = [pydicom.dcmread(io.BytesIO(file.content)) for file in files]
    return {each.Modality: (each.SOPInstanceUID, each.SeriesInstanceUID) for each in datasets}


def test_an_approval_names_one_plan_and_lapses_with_a_later_result(client, pelvis):
    client.reoptimize(moved_day("course", pelvis[1], (0, -9, 0)))
    with pytest.raises(Conflict, match="not approved"):
        client.send_fraction("course", 1)
    with pytest.raises(InputError, match=r"(?s)acknowledge.*misses 'ptv"):
        client.approve_fraction("course", 1, "scheduled")
    approval = client.approve_fraction("course", 1, "scheduled", acknowledge=True)
    scheduled = exported_uids(client, 1, "scheduled")
    assert approval.plan_uid == scheduled["RTPLAN"][0] != exported_uids(client, 1, "adapted")["RTPLAN"][0]
    assert exported_uids(client, 1, "scheduled", approved=True) == scheduled

    client.reoptimize(moved_day("course", pelvis[1]))
    with pytest.raises(Conflict, match="lapsed"):
        client.send_fraction("course", 1)


def test_deliveries_have_dates_count_once_and_stay_in_the_history(client, server, pelvis):
    def run(*words):
        return reopt(*words, "--server", server.address, "--json")

    client.reoptimize(moved_day("course", pelvis[1]))
    assert run("approve", "course", 1, "adapted", "--acknowledge").returncode == 0
    assert run("deliver", "course", 0, "scheduled", "--date", "2026-03-02").returncode == 0
    assert client.record_delivery("course", 0, "scheduled", "2026-03-02") == 1
    assert client.record_delivery("course", 1, "adapted", "2026-03-03") == 2
    with pytest.raises(AlreadyExists, match="withdraw it first"):
        client.record_delivery("course", 1, "scheduled")
    assert "reason" in run("deliver", "course", 1, "adapted", "--undo").stderr
    assert run("deliver", "course", 1, "adapted", "--undo", "--reason", "not given").returncode == 0
    assert [(each.kind, each.stands) for each in client.get_case("course").events][1:] == [
        ("delivered", True), ("delivered", False), ("withdrawn", True)
    ]  # fmt: skip
    assert json.loads(run("course", "course").stdout)["fractions_delivered"] == 1

    client.record_delivery("course", 1, "adapted", "2026-03-02")
    assert "2026-03-02" in " ".join(each.text for each in client.get_case("course").findings)


def test_a_server_verifies_by_itself_and_sends_nothing_that_fails(tmp_path, compiled, files, pelvis):
    with (
        serve(tmp_path / "store", tmp_path / "log", "--verify=require") as server,
        Client(server.address) as client,
    ):
        client.create_case(
            new_case("x", files, protocol_toml=COARSE, machine_toml=to_toml(miscalibrated(1.1)))
        )
        assert not client.reoptimize(moved_day("x", pelvis[1], (0, -9, 0))).verifications
        eventually(lambda: client.get_fraction("x", 1).verifications)
        assert "second-check" in [each.code for each in client.get_fraction("x", 1).reviews]
        assert client.export_fraction("x", 1, ["difference.png"])[0].content.startswith(b"\x89PNG")
        client.approve_fraction("x", 1, "adapted", acknowledge=True)
        with pytest.raises(Conflict, match="only what Monte Carlo confirms"):
            client.send_fraction("x", 1)
