"""Tables of numbers, as people save them."""

import pytest

from reopt.checks.measured import read_measured
from reopt.errors import InputError
from reopt.formats.sources import Source


def measured(text):
    points_mm, gy = read_measured([Source("array.csv", text.encode())])
    return points_mm.tolist(), gy.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0,5,2\n3,0,5,1.25",
        "x;y;z;dose\n-1,5;0;5;2\n3;0;5;1,25\n;;;\n",
        '"x","y","z","dose"\n"-1,5","0","5","2"\n"3","0","5","1,25"',
        "sep=,\nFilm of beam A,,,\n,,,\nx,y,z,dose,\nmm,mm,mm,Gy,\n\N{MINUS SIGN}1.5,0,5,2,\n3,0,5,1.25,",
        "Dose (Gy),z_mm,y_mm,x_mm,Remark\n2,5,0,-1.5,read twice\n1.25,5,0,3,",
        "# an array\nz (mm)\ty (mm)\tx (mm)\tdose (Gy)\n5\t0\t-1.5\t2\n5\t0\t3\t1.25 # the last",
    ],
)
def test_a_measurement_reads_the_same_in_any_usual_form(text):
    assert measured(text) == ([[-1.5, 0, 5], [3, 0, 5]], [2, 1.25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,z,dose\n#REF!,0,5,2\n3,0,5,1", "line 2 has '#REF!'"),
        ("1,0,5,2\n3,,5,1", "line 2 has ''"),
        ("1,0,5,2\n3,0,nan,1", "line 2 has 'nan'"),
        ("1 0 5 2\n3 5 1", "line 2 has 3 cell"),
        ("x,y,z,dose\n1,5,0,5,2\n3,0,5,1", "line 2 has 5 cell"),
        ("1 0 5 2\n2,0,5,1\n3,0,5,1", "line 1 has '1 0 5 2'"),
        ("1,0,5,2,7\n3,0,5,1,7", "5 columns"),
        ("x (cm),y (cm),z (cm),dose\n1,0,5,2", "of cm"),
        ("x,y,z,dose\n", "no row"),
    ],
)
def test_a_table_with_a_gap_or_in_other_units_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        measured(text)
