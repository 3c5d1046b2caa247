import json

import numpy as np
import pytest

from reopt.errors import InputError
from reopt.formats.dicom.synthetic import as_dicom, later, synthetic_origin
from reopt.formats.sources import read_sources
from reopt_registration import simulate_day
from reopt_service.cli import show_replay
from reopt_service.contract.requests import DailyImage, Day, NewCase, Replan
from reopt_service.replay import output
from reopt_service.replay.courses import Resampling
from reopt_service.replay.run import Scenario, replay
from reopt_service.replay.scenarios import Folder
from reopt_service.replay.tasks import Runner
from reopt_service.workflow.workflow import Workflow
from tests.shapes import COARSE, moved_day, new_case, reopt, write

EXACT = Resampling({}, courses=10)


@pytest.fixture(scope="module")
def service(tmp_path_factory, files):
    service = Workflow.open(tmp_path_factory.mktemp("store"))
    service.create_case(new_case("x", files, protocol_toml=COARSE))
    return service


@pytest.fixture(scope="module")
def imaged(pelvis, origin):
    day = simulate_day(*pelvis, seed=3, day=1)
    return as_dicom(day.image, day.structures, later(origin))


def replayed(service, tmp_path, *folders):
    runner = Runner(tmp_path / "parts", None, lambda stage: None)
    return replay(service, "x", Scenario("days", folders=folders), ["case"], EXACT, runner)[0]


def test_stored_days_and_folders_replay_as_they_were_adapted(service, imaged, pelvis, tmp_path, capsys):
    with pytest.raises(InputError, match="has stored no day"):
        replayed(service, tmp_path)
    slices, rtstruct = imaged
    image = DailyImage(case_id="x", files=slices)
    results = [service.reoptimize(Day(case_id="x", image=image, contour_files=[rtstruct]))]
    service.record_delivery("x", 1, "neither", reason="A test")
    results.append(service.reoptimize(moved_day("x", pelvis[1], (0, -12, 0))))
    before = service.get_case("x")

    stored = replayed(service, tmp_path)
    stranger = as_dicom(*pelvis, synthetic_origin("OTHER"))[0]
    folders = write(tmp_path / "monday", [*slices, rtstruct]), write(tmp_path / "tuesday", stranger)
    own = replayed(service, tmp_path, *folders)
    assert service.get_case("x") == before
    for row, result in zip([*stored.rows, own.rows[0]], [*results, results[0]], strict=True):
        assert row["monitor_units"] == result.monitor_units
        assert row["scheduled ptv min >= 92%"] == pytest.approx(result.scheduled.goals[0].value, abs=0.01)
    assert "ctv" in own.rows[0]["contours"]
    assert (own.summary["refused"], "OTHER" in own.rows[1]["note"]) == (1, True)

    # Scaled to the course, the days' sum has about the mean of their own figures.
    for plan in "scheduled", "adapted":
        reported = [{dvh.structure: dvh.mean_gy for dvh in each.score_of(plan).dvhs} for each in results]
        expected_gy = np.mean([each["rectum"] for each in reported])
        assert stored.courses[plan].mean_gy["rectum"] == pytest.approx(expected_gy, rel=0.08)
    assert stored.courses["scheduled"].coverage.max() < 90 < stored.courses["adapted"].coverage.min()

    document = output.document([own], "days", EXACT, [])
    show_replay.replay(json.loads(json.dumps(document, allow_nan=False)))
    assert not document["simulated"]
    assert "margin needed: The smallest" in capsys.readouterr().out

    service.replan(Replan(case_id="x", protocol_toml=COARSE.replace("120%", "118%")))
    with pytest.raises(InputError, match="no day in its present phase"):
        replayed(service, tmp_path)
    service.reoptimize(moved_day("x", pelvis[1]))
    (row,) = replayed(service, tmp_path).rows
    assert (row["day"], "adapted body max <= 118%" in row) == ("result 4", True)


def test_planning_contours_beside_an_image_are_not_taken_for_the_days(imaged, files):
    given = Folder("monday", [*imaged[0], files[-1]], {}).input(None)
    assert (given.contours, "drawn on another image" in given.note) == (None, True)


def test_folders_that_give_no_day_are_refused(service, tmp_path):
    (tmp_path / "empty").mkdir()
    for names, cause in (["absent"], "no .*absent"), (["empty"] * 2, "twice"), (["empty"], "No day could"):
        with pytest.raises(InputError, match=cause):
            replayed(service, tmp_path, *(tmp_path / name for name in names))


def test_a_real_cone_beam_ct_is_replayed_as_a_users_own_day(data, workflow, tmp_path):
    folder = data / "pancreas"
    case = NewCase(
        case_id="p",
        files=read_sources(folder / "planning"),
        protocol_toml=(folder / "abdomen.toml").read_text().replace("\n", "\nvoxel_mm = 4\n", 1),
        roles={"stomach": "Stomach_duo_planCT"},
    )
    workflow.create_case(case)
    days = ["--scenario=days", "--day", folder / "cone-beam", "--workers=1", "--courses=20", "--json"]
    ran = reopt("replay", "p", *days, "--store", tmp_path / "store")
    assert ran.returncode == 0, ran.stderr
    document = json.loads(ran.stdout)
    ((row,), (_, adapted)) = document["days"], document["courses"]
    assert (document["simulated"], row["status"], row["contours"]) == (False, "met", "carried")
    assert row["adapted ptv D95% >= 95%"] >= 95
    assert 80 < adapted["coverage"]["median"] < 107
