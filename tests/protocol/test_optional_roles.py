import numpy as np
import pytest

from reopt.anatomy.roles import candidates
from reopt.errors import InputError
from reopt.formats.dicom.synthetic import synthetic_site
from reopt.library.anatomy import Anatomy, read
from reopt.library.prescription import prescribe
from reopt.protocol.schema import load_protocol, parse_protocol

NAMES = {
    "ptv70": ("PTV70", "PTV_7000", "PTV_High", "ptv 70 Gy"),
    "ptv56": ("PTV56", "PTV_5600", "PTV_Low"),
    "spinal_cord": ("SpinalCord", "Spinal cord"),
    "mandible": ("Mandible", "Bone_Mandible"),
    "parotid_left": ("LeftParotid", "Parotid_L"),
    "parotid_right": ("RightParotid", "Parotid_R"),
}
OTHERS = ("SpinalCord_PRV05", "Parotids", "PTV_6300", "CTV_7000")


@pytest.mark.parametrize("role", NAMES)
def test_the_names_of_openkbp_and_tg_263_find_their_role_and_no_other(role):
    assert candidates(role, [*(name for each in NAMES.values() for name in each), *OTHERS]) == [*NAMES[role]]


def prescribed(*names):
    hu, masks = np.full((12, 30, 30), -1000), {}
    hu[:, 3:-3, 3:-3] = 0
    for n, name in enumerate(names):
        masks[name] = np.zeros(hu.shape, bool)
        masks[name][4:8, 10:20, 6 + 5 * n : 10 + 5 * n] = True
    return prescribe(Anatomy.from_arrays(hu, masks, (4, 4, 4)), "head-and-neck-70", None, "", False)[:2]


def test_an_optional_target_that_is_not_drawn_takes_its_goals_with_it():
    anatomy, protocol = prescribed("PTV70", "PTV56", "SpinalCord")
    assert protocol.target_doses_gy == {"ptv70": 70, "ptv56": 56}
    assert {goal.structure for goal in protocol.goals} == {"ptv70", "ptv56", "spinal_cord", "body"}
    assert [each.severity for each in anatomy.findings if "'ptv63'" in each.text] == ["note"]


def test_a_target_under_an_unknown_name_is_not_left_untreated_in_silence():
    anatomy, _ = prescribed("PTV70", "PTV54")
    assert [each.severity for each in anatomy.findings if "'PTV54'" in each.text] == ["review"]


@pytest.mark.parametrize(("site", "name"), [("neck", "head-and-neck-70"), ("thorax", "lung-sbrt")])
def test_a_synthetic_patient_has_every_role_of_its_protocol(site, name):
    slices, rtstruct = synthetic_site(site)
    anatomy, protocol, *_ = prescribe(read([*slices, rtstruct]), name, None, "", False)
    assert (protocol.goals, anatomy.findings) == (load_protocol(name).goals, ())


def test_one_target_at_least_is_needed():
    with pytest.raises(InputError, match="every target is optional"):
        parse_protocol('based_on = "head-and-neck-70"\noptional = ["ptv70", "ptv63", "ptv56"]')
