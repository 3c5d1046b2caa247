"""A fit passes on a sound tank's scans, and no ordinary slip gives a wrong beam in silence."""

import json

import numpy as np
import pytest

import reopt
from reopt.formats.beam_data import OutputFactors, read_beam_data
from reopt.machine.commissioning import calibrated, commission
from reopt.machine.fitting import Curve, fit_beam
from reopt.machine.machine import load_machine
from tests import shapes

BEAM, SSD_MM = load_machine().beam, 900
DEPTHS, ACROSS = np.r_[0:40:2, 40:301:20.0], np.r_[-80:80.1:2]


def simulated(side, depth=None, beam=BEAM):
    """The keys and the table of a depth dose, or of a profile at a depth."""
    places = DEPTHS if depth is None else ACROSS
    depths = DEPTHS if depth is None else depth + 0 * ACROSS
    u = 0 * places if depth is None else ACROSS * 1000 / (SSD_MM + depth)
    dose = 100 * Curve("profile", (side, side), u, 0 * u, depths, SSD_MM + depths, u).predicted(beam)
    keys = {"ENERGY": 6, "ISOCENTER": 1000, "SSD": SSD_MM, "FIELD_INPLANE": side, "FIELD_CROSSPLANE": side}
    kind = (
        {"SCAN_CURVETYPE": "CROSSPLANE_PROFILE", "SCAN_DEPTH": depth} if depth else {"SCAN_CURVETYPE": "PDD"}
    )
    return keys | kind, np.column_stack([places, dose])


SMALL, LARGE, PROFILE = simulated(50), simulated(100), simulated(100, 100)


def changed(scan, factors=(1, 1), shift_mm=0, **keys):
    return scan[0] | keys, scan[1] * factors + [shift_mm, 0]


def to_100(scan, at=slice(None)):
    return changed(scan, (1, 100 / scan[1][at, 1].max()))


def saved(folder, scans):
    parts = [
        f"BEGIN_SCAN {n}\n" + "".join(f"{key}={value}\n" for key, value in keys.items()) + "BEGIN_DATA\n"
        + "".join(f"{place:.2f}\t{dose:.5f}\n" for place, dose in table) + "END_DATA\n"
        for n, (keys, table) in enumerate(scans, 1)
    ]  # fmt: skip
    (path := folder / "scans.mcc").write_text("".join(parts))
    return path


def assert_same_beam(beam):
    for side in 50, 100:
        assert simulated(side, beam=beam)[1][10:] == pytest.approx(simulated(side)[1][10:], rel=0.006)


@pytest.mark.parametrize(
    ("scans", "cause"),
    [
        ([to_100(SMALL), to_100(LARGE)], "not on one scale"),
        ([to_100(SMALL, DEPTHS == 100), to_100(LARGE, DEPTHS == 100)], "not on one scale"),
        ([changed(SMALL, (1, 0.9)), LARGE], "not on one scale"),
        ([changed(SMALL, FIELD_INPLANE=150, FIELD_CROSSPLANE=150), LARGE], "not on one scale"),
        ([LARGE, changed(SMALL, FIELD_INPLANE=100, FIELD_CROSSPLANE=100)], "two scans"),
        ([changed(LARGE, (0.1, 1))], "depths are in mm"),
        ([changed(LARGE, (-1, 1))], "rise into the water"),
        ([changed(LARGE, SSD=90)], "SSD is 90"),
        ([LARGE, changed(PROFILE, SSD=1000)], "91 mm wide"),
        ([LARGE, changed(PROFILE, SCAN_DEPTH=200)], "91 mm wide"),
        ([LARGE, changed(PROFILE, shift_mm=15)], "off the axis"),
    ],
)
def test_a_slip_that_cannot_be_mended_is_refused(tmp_path, scans, cause):
    with pytest.raises(reopt.InputError, match=cause):
        read_beam_data([saved(tmp_path, scans)])


def test_what_can_be_mended_or_left_out_is_noted_and_changes_no_beam(tmp_path):
    aside = changed(LARGE, (1, 0.9), SCAN_OFFAXIS_CROSSPLANE=45)
    backwards = to_100(changed((PROFILE[0], PROFILE[1][::-1]), shift_mm=3))
    data = read_beam_data([saved(tmp_path, [SMALL, LARGE, aside, backwards])])
    assert all(words in " ".join(data.notes) for words in ("beside the axis", "+3.0 mm off the axis"))
    fit = fit_beam(data)
    assert commission(data, fit, 6).fields_mm == (50, 100)
    assert_same_beam(fit.beam)


def test_a_table_gives_the_output_factors_that_normalized_scans_lack(tmp_path):
    at_100 = [scan[1][DEPTHS == 100, 1][0] for scan in (SMALL, LARGE)]
    (table := tmp_path / "of.csv").write_text(f"side cm,factor\n5,{at_100[0] / at_100[1]:.4f}\n10,1\n")
    scans = saved(tmp_path, [to_100(SMALL), to_100(LARGE), PROFILE])
    assert_same_beam(fit_beam(read_beam_data([scans], OutputFactors(table))).beam)


def test_a_sites_reference_conditions_give_the_same_calibration():
    """By hand: 67% at 10 cm, and the inverse square from 100 cm to 101.5."""
    assert calibrated(BEAM, 0.0067, 100, 1000).gy_per_mu == pytest.approx(0.01 * 1.015**2, rel=0.005)
    with pytest.raises(reopt.InputError, match="Check their units"):
        calibrated(BEAM, 0.067, 100, 1000)


@pytest.mark.parametrize(
    ("scans", "energy_mv", "cause"),
    [
        ([changed(LARGE, shift_mm=8)], 6, "tank's zero"),
        ([LARGE], 10, "TPR20,10"),
        ([LARGE, (PROFILE[0], PROFILE[1] * np.c_[1 + 0 * ACROSS, 1 + ACROSS / 1000])], 6, "profile"),
    ],
)
def test_a_wrong_beam_fails(tmp_path, scans, energy_mv, cause):
    data = read_beam_data([saved(tmp_path, scans)])
    assert cause in " ".join(commission(data, fit_beam(data), energy_mv).failures)


def test_a_failed_fit_is_drawn_and_holds_back_its_plans(tmp_path, files):
    out = tmp_path / "linac.toml"
    ran = shapes.reopt(
        "fit", saved(tmp_path, [changed(LARGE, shift_mm=8)]), "--name", "X", "--out", out, "--json"
    )
    assert (ran.returncode, json.loads(ran.stdout)["passed"]) == (3, False)
    assert (tmp_path / "linac-curves.png").read_bytes().startswith(b"\x89PNG")
    case = reopt.plan(reopt.read(files), shapes.parse_protocol(shapes.COARSE), machine=out)
    assert "failed its commissioning" in shapes.reviews(case)
