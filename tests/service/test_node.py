"""DCMTK sends days to the node, and receives its plans."""

import subprocess

import numpy as np
import pydicom
import pytest

from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.sources import Source
from reopt_service.client import Client
from tests.clinic import rescanned
from tests.here import serve
from tests.shapes import eventually, free_port, new_case, program, tagged, write


@pytest.fixture(scope="module")
def clinic(tmp_path_factory, compiled, files):
    folder, port = tmp_path_factory.mktemp("clinic"), free_port()
    (folder / "received").mkdir()
    (folder / "node.toml").write_text(f"""
        port = 0
        quiet_seconds = 0.3
        senders = [{{ ae_title = "CT", address = "127.0.0.1" }},
                   {{ ae_title = "FAR", address = "127.0.0.2" }}]
        destination = {{ ae_title = "RECORD", host = "127.0.0.1", port = {port} }}
    """)
    with subprocess.Popen([program("storescp", "dcmtk"), "-od", folder / "received", str(port)]) as receiver:
        try:
            with (
                serve(folder / "store", folder / "log", f"--node={folder / 'node.toml'}") as server,
                Client(server.address) as client,
            ):
                client.create_case(new_case("x", files))
                yield folder, server, client
        finally:
            receiver.terminate()


def send(clinic, tmp_path, files, *flags, title="CT"):
    paths = [write(tmp_path, [file]) / file.name for file in files]
    command = [
        program("storescu", "dcmtk"),
        "-aet",
        title,
        "-aec",
        "REOPT",
        *flags,
        "127.0.0.1",
        str(clinic[1].ports["node_port"]),
        *paths,
    ]
    return subprocess.run(command, capture_output=True).returncode


def held_because(clinic, cause):
    return eventually(
        lambda: [path for path in clinic[0].glob("store/held/*/reason.txt") if cause in path.read_text()]
    )


@pytest.fixture(scope="module")
def day(pelvis, origin):
    ctv = pelvis[1]["ctv"]
    stretched = type(ctv)(
        ctv.planes_mm,
        ctv.edges_mm,
        tuple(tuple(p * np.array([0.85, 1.2]) for p in plane) for plane in ctv.polygons),
    )
    slices, rtstruct = as_dicom(rescanned(pelvis[0]), {"ctv": stretched}, later(origin))
    return [*slices, rtstruct]


def test_only_listed_senders_are_heard(clinic, tmp_path, day):
    assert send(clinic, tmp_path, day[:1], title="OTHER") != 0
    assert send(clinic, tmp_path, day[:1], title="FAR") != 0  # the right title from the wrong address


@pytest.mark.parametrize(
    ("part", "flags", "cause"),
    [
        (lambda day: day[:65], [], "65 of the 72 slices"),
        (lambda day: day[:5] + day[6:], [], "slices that did not arrive"),
        (lambda day: day, ["--abort"], "transfer broke off"),
        (lambda day: [tagged(day[-1], PatientID="OTHER")], [], "0 cases belong"),
    ],
)
def test_what_is_incomplete_or_nobodys_is_never_adapted(clinic, tmp_path, day, part, flags, cause):
    count = len(clinic[2].get_case("x").fractions)
    send(clinic, tmp_path, part(day), *flags)
    held_because(clinic, cause)
    assert len(clinic[2].get_case("x").fractions) == count


def test_a_clean_plan_goes_on_unapproved_and_any_other_waits(clinic, tmp_path, day, files, pelvis, origin):
    assert send(clinic, tmp_path, files[-1:]) == 0  # nothing has moved
    eventually(lambda: '"outcome": "scheduled"' in clinic[1].log.read_text())
    assert (
        send(
            clinic,
            tmp_path,
            [Source("big", write_rtstruct(pelvis[1] | {"rectum": pelvis[1]["bladder"]}, origin))],
        )
        == 0
    )
    held_because(clinic, "for review")
    assert not list(clinic[0].glob("received/*"))

    assert send(clinic, tmp_path, day) == 0
    eventually(lambda: '"outcome": "sent"' in clinic[1].log.read_text())
    received = {dataset.Modality: dataset for dataset in map(pydicom.dcmread, clinic[0].glob("received/*"))}
    result = clinic[2].get_fraction("x", clinic[2].get_case("x").fractions[-1].fraction)
    assert set(received) == {"RTPLAN", "RTDOSE", "RTSTRUCT"}
    assert (received["RTPLAN"].SOPInstanceUID, received["RTPLAN"].ApprovalStatus) == (
        result.plan_uid,
        "UNAPPROVED",
    )
