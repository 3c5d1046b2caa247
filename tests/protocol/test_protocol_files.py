import pytest

from reopt.datafile import built_in, to_toml
from reopt.errors import InputError
from reopt.protocol.goals import parse_criterion
from reopt.protocol.schema import FOLDER, load_protocol, parse_protocol


def with_goal(goal, structure="ptv"):
    floor = '{ structure = "ptv", goal = "D99% >= 95%" }'
    return f'based_on = "prostate-78"\ngoals = [{floor}, {{ structure = "{structure}", goal = "{goal}" }}]'


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("d99 % ≥ 95 %", "D99% >= 95%"),
        ("V7000cGy<20%", "V70Gy < 20%"),
        ("D1cm3 ≤ 105%", "D1cc <= 105%"),
        ("Dmax <= 81,9 GY", "max <= 81.9 Gy"),
        ("MEAN<=25%", "mean <= 25%"),
        ("D.03cc < 82 Gy", "D0.03cc < 82 Gy"),
        ("Mean dose < 30 Gy", "mean < 30 Gy"),
        ("V70Gy[%] < 15", "V70Gy < 15%"),
        ("v36gy <= 1 cm³", "V36Gy <= 1 cc"),
    ],
)
def test_goals_are_read_as_clinicians_write_them(written, meant):
    assert str(parse_criterion(written)) == meant


def test_a_goal_and_its_structure_are_taken_as_meant_where_that_is_plain():
    assert str(parse_protocol(with_goal("V70<15%", "Rectum")).goals[1]) == "rectum V70Gy < 15%"
    assert str(parse_protocol(with_goal("V95>=98%", "PTV")).goals[1]) == "ptv V95% >= 98%"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_alike_however_it_was_saved(encoding, newline):
    text = (FOLDER / "prostate-78.toml").read_text().replace("<=", "≤").replace("\n", newline)
    assert parse_protocol(text.encode(encoding)) == load_protocol("prostate-78")


@pytest.mark.parametrize("name", built_in(FOLDER))
def test_a_protocol_survives_being_written(name):
    assert parse_protocol(to_toml(load_protocol(name))) == load_protocol(name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_goal("mean <= nan%"), "cannot read the goal"),
        (with_goal("mean <= -5%"), "cannot read the goal"),
        (with_goal("V7000Gy < 1%", "rectum"), "twice"),
        (with_goal("D95% >= 0.95%"), "tenth"),
        (with_goal("max <= 90%"), "contradict"),
        (with_goal("max <= 90%", "body"), "contradict"),
        (with_goal("max <= 7,800 cGy"), "ambiguous"),
        ('based_on = "prostate-78"\nfractoins = 5', "did you mean 'fractions'"),
        ('based_on = "prostate-78"\ndose_gy = nan', "dose_gy"),
        ('based_on = "prostate-78"\ndose_gy = 36,25', "decimal point"),
        (f'based_on = "prostate-78"\n[beams]\ngantry_deg = {list(range(200))}', "at most 180"),
        (b"\x81\x00\x8d", "UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_protocol(text)


def test_a_file_with_an_angle_for_each_of_seven_beams_means_the_seven():
    beams = parse_protocol('based_on = "prostate-78"\nbeams.collimator_deg = [0, 1, 2, 3, 4, 5, 6]').beams
    assert beams.angles[3] == (110, 3, 0)


def test_arcs_and_fixed_beams_replace_each_other():
    arc = '[[beams.arcs]]\nstart_deg = 120\nstop_deg = 240\ndirection = "CCW"\n'
    assert [each.span_deg for each in parse_protocol(f'based_on = "prostate-78"\n{arc}').beams.arcs] == [-240]
    assert not parse_protocol('based_on = "prostate-78-arc"\nbeams.gantry_deg = [0, 90]').beams.arcs
    with pytest.raises(InputError, match="cannot turn through 180"):
        parse_protocol(f'based_on = "prostate-78"\n{arc.replace("CCW", "clockwise")}')


@pytest.mark.parametrize("acceptable", ["96%", "70 Gy", "much"])
def test_an_acceptable_variation_is_looser_and_in_the_same_unit(acceptable):
    with pytest.raises(InputError, match=r"goals\.1"):
        parse_protocol(
            'based_on = "prostate-78"\ngoals = '
            f'[{{ structure = "ptv", goal = "D99% >= 95%", acceptable = "{acceptable}" }}]'
        )
