import pytest

from reopt.errors import InputError
from reopt.formats.beam_data import read_beam_data
from tests.formats.measurements import OUTPUT, SCAN, TABLES, table
from tests.shapes import reopt


def read(folder, texts, encoding="utf-8"):
    folder.mkdir()
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode(encoding))
    data = read_beam_data([folder])
    return data.energy_mv, [(each.kind, each.field_mm, each.dose.round(6).tolist()) for each in data.curves]


@pytest.mark.parametrize("texts", [TABLES, {"scan.mcc": SCAN}], ids=["tables", "scan"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("old", "new"), [("\n", "\r\n"), ("\n", "\r"), (".", ","), ("\t", "  ")])
def test_measurements_read_alike_however_they_were_saved(tmp_path, texts, encoding, old, new):
    changed = {name: text.replace(old, new) for name, text in texts.items()}
    assert read(tmp_path / "a", changed, encoding) == read(tmp_path / "b", texts)


@pytest.mark.parametrize("rows", [OUTPUT[::-1], OUTPUT / [10, 1]], ids=["falling", "cm"])
def test_no_depth_dose_is_lost_to_the_order_or_unit_of_output_factors(tmp_path, rows):
    found = read(tmp_path / "a", TABLES | {"of.dat": table(rows)})
    assert found == read(tmp_path / "b", TABLES)
    assert [kind for kind, *_ in found[1]].count("depth dose") == 3


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (TABLES | {"of.dat": "40 0.88\n100"}, "'of.dat'.*line 2 has 1 cell"),
        (TABLES | {"params.dat": "SAD 1000"}, "'params.dat'.*lacks"),
        ({"scan.mcc": SCAN[:300]}, "'scan.mcc'.*breaks off"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, texts, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a", texts)


def test_the_fitted_machine_has_the_scans_energy(tmp_path):
    (tmp_path / "scan.mcc").write_text(SCAN, "utf-8")
    reopt("fit", tmp_path / "scan.mcc", "--name", "TEN", "--out", tmp_path / "ten.toml")
    assert "energy_mv = 10" in (tmp_path / "ten.toml").read_text()
