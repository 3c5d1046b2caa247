import io
import json
from pathlib import Path

import numpy as np
import pytest

import reopt

KEPT = Path(__file__).with_name("format-3.reopt")


def moved(case, shift_mm):
    drawn = case.anatomy.structures
    return {role: each.moved(np.array(shift_mm)).contours() for role, each in drawn.items() if role != "body"}


def test_a_saved_case_adapts_to_the_plan_of_the_one_in_memory(case, tmp_path):
    case.save(tmp_path / "first.reopt")
    assert [path.name for path in tmp_path.iterdir()] == ["first.reopt"]
    loaded = reopt.load(tmp_path / "first.reopt")
    assert (loaded.protocol, loaded.machine, loaded.reference_uid) == (
        case.protocol,
        case.machine,
        case.reference_uid,
    )
    ours, theirs = (reopt.adapt(each, contours=moved(case, (2, -6, 0))) for each in (case, loaded))
    assert ours.adapted.monitor_units == theirs.adapted.monitor_units != case.reference.monitor_units
    assert np.array_equal(ours.adapted.dose_gy, theirs.adapted.dose_gy)
    assert np.array_equal(ours.scheduled.dose_gy, theirs.scheduled.dose_gy)


def test_a_file_of_format_3_opens_with_its_plan():
    case = reopt.load(KEPT)
    assert (case.protocol.dose_gy, case.reference.monitor_units) == (70, 298.2)
    assert 0.92 * 70 < case.reference.dvhs["ptv"].mean_gy < 1.15 * 70
    assert reopt.adapt(case, contours=moved(case, (4, 0, 0))).adapted.status == "met"


def with_tree(change):
    members = dict(np.load(KEPT))
    tree = json.loads(members["tree"].tobytes()) | change
    np.savez(buffer := io.BytesIO(), **members | {"tree": np.frombuffer(json.dumps(tree).encode(), np.uint8)})
    return buffer.getvalue()


def pickled():
    np.savez(buffer := io.BytesIO(), tree=np.array([{}]), pool=np.empty(0))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "is damaged"),
        (lambda: KEPT.read_bytes()[:-100], "is damaged"),
        (pickled, "not a case"),
        (lambda: with_tree({"value": {"margins": []}}), "not a case"),
        (lambda: with_tree({"value": 5}), "not a case"),
        (lambda: with_tree({"format": 99}), "format 99, from a newer reopt"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "odd.reopt").write_bytes(content())
    with pytest.raises(reopt.InputError, match=rf"odd\.reopt.*{cause}"):
        reopt.load(tmp_path / "odd.reopt")


def test_no_changed_byte_gives_another_case(tmp_path):
    whole, path, refused = KEPT.read_bytes(), tmp_path / "odd.reopt", 0
    dose_gy = reopt.load(KEPT).reference.dose_gy
    for place in np.random.default_rng(0).integers(len(whole), size=30):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            assert np.array_equal(reopt.load(path).reference.dose_gy, dose_gy)  # a zip's dates mean nothing
        except reopt.InputError as error:
            refused += "odd.reopt" in str(error)
    assert refused >= 25


def test_a_path_that_cannot_be_used_is_named(case, tmp_path):
    with pytest.raises(reopt.InputError, match=r"absent\.reopt.*No such file"):
        reopt.load(tmp_path / "absent.reopt")
    (tmp_path / "folder").mkdir()
    with pytest.raises(reopt.InputError, match=r"folder.*Is a directory"):
        case.save(tmp_path / "folder")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]
