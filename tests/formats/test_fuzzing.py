"""The readers that we wrote end in a result or an input error, whatever they are given.

REOPT_FUZZ_SECONDS makes each go on for that long.
"""

from contextlib import suppress

import numpy as np
import pytest
import SimpleITK as sitk

from reopt.anatomy.grid import Grid
from reopt.errors import InputError
from reopt.formats.beam_data import read_beam_data
from reopt.formats.masks import read_masks
from reopt.formats.sources import Source
from reopt.formats.volumes import to_itk
from reopt.protocol.schema import parse_protocol
from tests.formats.edits import mutated, tries
from tests.formats.measurements import SCAN, TABLES

WORDS = [
    *"DVdv0159.,%<>=≤≥[] -e",
    "Gy",
    "cGy",
    "cc",
    "mean",
    "max",
    "min",
    "dose",
    "99",
    "1e9",
    "nan",
    "²",
    "٣",
]
GOALS = ["D99% >= 95%", "V70Gy[%] < 20", "mean <= 25 Gy", "D.03cc < 105%", "V70<15%"]


def test_goals():
    for rng in tries(300):
        goal = rng.choice(GOALS)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(goal))
            goal = goal[:place] + rng.choice(WORDS) + goal[place + rng.randint(0, 2) :]
        goals = f'{{ structure = "ptv", goal = "min >= 90%" }}, {{ structure = "rectum", goal = "{goal}" }}'
        with suppress(InputError):
            read = parse_protocol(text := f'based_on = "prostate-78"\ngoals = [{goals}]').goals[1]
            again = text.replace(f'goal = "{goal}" }}]', f'goal = "{read.criterion}" }}]')
            assert str(parse_protocol(again).goals[1]) == str(read)


@pytest.mark.parametrize("texts", [TABLES, {"scan.mcc": SCAN}], ids=["tables", "scan"])
def test_measurements(texts, tmp_path):
    for rng in tries(300):
        harmed = rng.choice(list(texts))
        for name, text in texts.items():
            (tmp_path / name).write_bytes(
                mutated(text.encode(), rng, 10**6) if name == harmed else text.encode()
            )
        with suppress(InputError):
            assert all(np.isfinite(curve.dose).all() for curve in read_beam_data([tmp_path]).curves)


def test_masks(tmp_path):
    grid, sources = Grid((0, 0, 0), (2, 2, 3), (6, 8, 8)), []
    for name in "ctv.nii", "ctv.nii.gz", "ctv.nrrd":
        sitk.WriteImage(to_itk(np.pad(np.ones((2, 4, 4), np.uint8), 2), grid), tmp_path / name)
        sources.append(Source(name, (tmp_path / name).read_bytes()))
    for rng in tries(200):
        source = rng.choice(sources)
        with suppress(InputError):
            (drawing,) = read_masks([Source(source.name, mutated(source.content, rng, 400))]).values()
            assert all(0 <= drawing.structure(name, None).volume_cc < np.inf for name in drawing.contours)
