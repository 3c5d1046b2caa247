import csv
import json

import pytest

from reopt.errors import InputError
from reopt.explore.variants import variant
from reopt.protocol.schema import load_protocol
from reopt_service.workflow.workflow import Workflow
from tests.here import reopt
from tests.shapes import COARSE, moved_day, new_case


@pytest.fixture
def store(tmp_path, files, compiled):
    Workflow.open(tmp_path / "store").create_case(new_case("x", files, protocol_toml=COARSE))
    return tmp_path / "store"


def answer(store, *arguments):
    ran = reopt(*arguments, "--store", store, "--json")
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def test_later_days_keep_the_chosen_beams_and_model(store, pelvis):
    found = answer(store, "beams", "x", "--count", 4, "--step", 30, "--couch", 0, "--couch", 10, "--use")
    assert answer(store, "replan", "x", "--model", "min-max-organ")["optimum"]["model"] == "min-max-organ"
    day = Workflow.open(store).reoptimize(moved_day("x", pelvis[1]))
    chosen = [(beam["gantry_deg"], beam["couch_deg"]) for beam in found["chosen"]["beams"]]
    assert len(chosen) == 4
    assert [(beam.gantry_deg, beam.couch_deg) for beam in day.beams] == chosen
    assert (day.optimum.model, day.status) == ("min-max-organ", "met")
    assert "rest on its reference plan" in reopt("beams", "x", "--use", "--store", store).stderr
    assert answer(store, "replan", "x", "--beams", 5)["phase"] == 2


def test_navigation_lowers_one_organ_and_holds_a_locked_one(store):
    stored = answer(store, "pareto", "x")
    before, hip = stored["now_gy"], stored["organs"].index("femur_left")
    wish = f"femur_left={min(plan[hip] for plan in stored['values_gy'])}"
    after = answer(store, "pareto", "x", "--less", wish, "--lock", "femur_right")["now_gy"]
    assert after["femur_left"] < before["femur_left"] - 0.1
    assert after["femur_right"] <= before["femur_right"] + 0.01


def test_a_study_resumes_keeps_refusals_and_leaves_the_case_alone(store, tmp_path):
    before = Workflow.open(store).get_fraction("x", 0)
    study = ["compare", "x", "--workers", 1, "--out", tmp_path / "study", "--model", "l1"]
    first = answer(store, *study, "--beams", "case")["summary"]
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "study/parts").iterdir()}
    rows = answer(store, *study, "--model", "l2", "--beams", "case", "--beams", "0,90/90")["summary"]
    assert [row["status"] for row in rows] == ["met", "refused", "met", "refused"]
    assert rows[:1] == first
    assert kept and all(path.stat().st_mtime_ns == time for path, time in kept.items())
    assert len(list(csv.DictReader((tmp_path / "study/study.csv").read_text().splitlines()))) == 4
    assert (tmp_path / "study/study.png").read_bytes().startswith(b"\x89PNG")
    assert Workflow.open(store).get_fraction("x", 0) == before


def test_beams_are_a_count_or_angles_with_a_couch():
    assert variant(load_protocol(), beams="4").beams.gantry_deg == (0, 90, 180, 270)
    assert [each[::2] for each in variant(load_protocol(), beams="0,72/10").beams.angles] == [
        (0, 0),
        (72, 10),
    ]
    with pytest.raises(InputError, match="`beams` takes"):
        variant(load_protocol(), beams="0;90")
    with pytest.raises(InputError, match="minimax"):
        variant(load_protocol(), model="minmax")
