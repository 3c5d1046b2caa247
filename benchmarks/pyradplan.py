"""Beside pyRadPlan: time, scorecards and dose on the real patients, and its TG-119 phantom.

usage: python -m benchmarks.pyradplan PYTHON [phantom|prostate-a|prostate-b]...

PYTHON is the interpreter of an environment with pyRadPlan 0.5.0 and pydantic below 2.13.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from benchmarks.clock import pace
from benchmarks.patients import NAMES, patient
from reopt import planning
from reopt.dose.beams import Field
from reopt.evaluate.gamma import gamma
from reopt.evaluate.scorecard import score
from reopt.formats.sources import read_sources
from reopt.formats.volumes import read_volume, to_itk
from reopt.machine.machine import load_machine
from reopt.protocol.schema import FOLDER, load_protocol
from reopt.stopwatch import Stopwatch
from reopt_service.contract.requests import NewCase
from reopt_service.workflow.workflow import Workflow


def peer(python: str, part: str, folder: Path) -> None:
    ran = subprocess.run(
        [python, "-P", Path(__file__).parent / "peers/pyradplan.py", part, folder],
        capture_output=True,
        text=True,
    )
    assert not ran.returncode, f"pyRadPlan ended with {ran.returncode}: {ran.stderr[-2000:]}"


def phantom(folder: Path) -> None:
    workflow, easy = Workflow.open(folder / "store"), (FOLDER / "tg119-cshape.toml").read_text()
    hard = easy.replace("<= 25 Gy", "<= 10 Gy")
    for name, source, text in (
        ("easy", "nrrd", easy),
        ("hard", "nrrd", hard),
        ("hard, with the institutions' D10", "nrrd", hard.replace("<= 55 Gy", "<= 57 Gy")),
        ("easy, on its matrix", "workspace.mat", easy),
    ):
        request = NewCase(
            case_id=name,
            files=read_sources(folder / source),
            protocol_toml=text,
            roles={"ptv": "OuterTarget"},
        )
        result = workflow.create_case(request)
        goals = ", ".join(f"{goal.structure} {goal.goal}: {goal.value:.1f}" for goal in result.goals)
        print(
            f"C-shape, {name}: {result.status}; {goals}; {result.segments} segments, "
            f"{result.seconds['total']:.0f} s",
            flush=True,
        )


def pelvis(python: str, name: str, folder: Path) -> None:
    real, protocol = patient(name), load_protocol()
    planning.plan(real.image, real.structures, protocol, load_machine())  # compiles
    case, outcome = planning.plan(
        real.image, real.structures, protocol, load_machine(), watch=(watch := Stopwatch())
    )
    ours, grid = watch.seconds(), case.setup.medium.grid
    (folder / "in").mkdir()
    masks = {
        role: each.mask(real.image.grid).astype(np.uint8) for role, each in outcome.patient.structures.items()
    }
    for role, values in ({"ct": real.image.hu} | masks).items():
        sitk.WriteImage(to_itk(values, real.image.grid), folder / f"in/{role}.nrrd")
    asked = {
        "gantry_deg": protocol.beams.gantry_deg,
        "voxel_mm": protocol.voxel_mm,
        "isocenter_mm": case.setup.isocenter_mm,
    }
    (folder / "asked.json").write_text(json.dumps(asked))
    peer(python, "pelvis", folder)
    answer, (their_grid, their_dose) = (
        np.load(folder / "answer.npz"),
        read_volume(read_sources(folder / "dose.nrrd")[0]),
    )

    edges, maps = 5 * (np.arange(-12, 14) - 0.5), np.zeros((len(case.setup.beams), 25, 25))
    beam, column, _, row = np.rint(answer["rays"] / [1, 5, 5, 5]).astype(int).T
    maps[beam, row + 12, column + 12] = answer["fluence"]
    same = case.setup.matrix.opened([Field(edges, edges, np.ones((25, 25), bool))] * len(maps)).dose(
        maps.ravel()
    )
    theirs = (
        their_grid.interpolate(their_dose.astype(np.float32), grid.centres_mm())
        * case.setup.medium.body.ravel()
    )
    same *= np.median(theirs[outcome.patient.target_voxels] / same[outcome.patient.target_voxels])
    judged = np.random.default_rng(0).choice(
        np.flatnonzero(theirs > 0.1 * theirs.max()), 20_000, replace=False
    )
    found = gamma(
        grid.centres_mm(judged), theirs[judged], lambda p: grid.interpolate(same, p), 0.03 * theirs.max(), 2
    )
    print(f"The same fluence, matched at the target's median: {100 * np.mean(found <= 1):.1f}% pass 3%/2 mm")
    print(
        f"pyRadPlan: matrix {answer['seconds'][0]:.0f} s, "
        f"optimization {answer['seconds'][1]:.0f} s; reopt, to segments: {ours['total']:.2f} s, "
        f"{answer['seconds'].sum() / ours['total']:.0f} times faster"
    )
    ours_card = outcome.delivered.scorecard
    coverage = score(theirs, outcome.patient.tissues, protocol).goals[0].dose_gy
    their_card = score(
        np.float32(ours_card.goals[0].dose_gy / coverage) * theirs, outcome.patient.tissues, protocol
    )
    print("reopt's segments, and pyRadPlan's fluence scaled to the same PTV D99%:")
    for our, their in zip(ours_card.goals, their_card.goals, strict=True):
        print(f"  {our.goal}: {our.value:.1f}, {their.value:.1f}")
    for organ in "rectum", "bladder":
        print(f"  {organ} mean: {ours_card.dvhs[organ].mean_gy:.1f}, {their_card.dvhs[organ].mean_gy:.1f}")


if __name__ == "__main__":
    for part in sys.argv[2:] or NAMES:
        print(part, pace(), flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            if part == "phantom":
                peer(sys.argv[1], part, Path(temporary))
                phantom(Path(temporary))
            else:
                pelvis(sys.argv[1], part, Path(temporary))
