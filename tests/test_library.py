"""The front door, as a physicist meets it."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import reopt
from reopt.heartbeat import heartbeat
from tests import shapes

ROOT = Path(__file__).parent.parent
AFTERWARDS = """
import json, sys
assert not {"reopt_service", "grpc", "sqlalchemy"} & set(sys.modules)
print(json.dumps([reopt.__file__, case.reference.monitor_units, day.adapted.monitor_units]))
"""


def test_the_tutorial_runs_from_a_wheel_and_gives_the_plans_of_the_command_line(tmp_path, files, compiled):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    for cached in (path for package in ("reopt", "registration") for path in (ROOT / package).rglob("*.py")):
        copy = tmp_path / "site" / cached.relative_to(ROOT).as_posix().removeprefix("registration/")
        os.utime(copy, ns=(0, cached.stat().st_mtime_ns))  # so that the compiled kernels serve
        if not (copy.parent / "__pycache__").exists() and (cached.parent / "__pycache__").exists():
            shutil.copytree(
                cached.parent / "__pycache__",
                copy.parent / "__pycache__",
                ignore=shutil.ignore_patterns("*.pyc*", "*.tmp*"),  # other workers may be writing
            )
    store = f"--store={tmp_path / 'store'}"
    reference = shapes.reopt("plan", shapes.write(tmp_path / "patient", files), "--case=x", store, "--json")
    shapes.reopt("simulate", "x", "--out", tmp_path / "today", store)
    adapted = shapes.reopt("adapt", "x", "--image", tmp_path / "today/image", store, "--json")

    code = (
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)) + AFTERWARDS
    )
    ran = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    home, *monitor_units = json.loads(ran.stdout.splitlines()[-1])
    assert Path(home).is_relative_to(tmp_path)
    assert monitor_units == [json.loads(each.stdout)["monitor_units"] for each in (reference, adapted)]
    assert {file.name for file in (tmp_path / "fraction1").iterdir()} == {
        "rtplan.dcm",
        "rtdose.dcm",
        "rtstruct.dcm",
    }
    assert "ptv D99% >= 95%" in ran.stdout


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hu": np.zeros((5, 5))}, r"\(z, y, x\) array"),
        ({"hu": np.ones((5, 6, 7))}, "air is -1000"),
        ({"masks": {"ctv": np.ones((7, 6, 5))}}, r"shape \(7, 6, 5\)"),
        ({"masks": {"ctv": np.arange(210).reshape(5, 6, 7)}}, "not that of one structure"),
        ({"spacing_mm": (1, 1, -3)}, "spacing_mm"),
    ],
)
def test_arrays_that_cannot_be_a_patient_are_refused(change, cause):
    with pytest.raises(reopt.InputError, match=cause):
        reopt.Anatomy.from_arrays(
            **{"hu": np.full((5, 6, 7), -1000), "masks": {}, "spacing_mm": (1, 1, 3)} | change
        )


def test_each_front_names_an_option_in_its_own_words(tmp_path, files):
    with pytest.raises(reopt.InputError, match=r"`roles=\{'ctv': NAME\}`") as refusal:
        reopt.read(files, roles={"ctv": "Gland"})
    assert "--" not in str(refusal.value)
    told = shapes.reopt(
        "plan", shapes.write(tmp_path, files), "--case=x", "--roi=ctv=Gland", f"--store={tmp_path / 's'}"
    )
    assert "--roi ctv=NAME" in told.stderr
    assert re.fullmatch(r"reopt \d+\.\d+\.\d+\n", shapes.reopt("--version").stdout)


def test_a_long_wait_says_what_it_is_for():
    lines = []
    with heartbeat(lines.append) as on_stage:
        on_stage("register")
        shapes.eventually(lambda: lines)
    assert lines[0].startswith("register (")
