"""What adapting buys at equal coverage: python -m benchmarks.margins OUT [prostate-a prostate-b neck]

It resumes from OUT, which also gets each case's replay.json and pictures.
"""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.patients import NAMES, patient
from reopt.anatomy.margins import Margin, shrink
from reopt.anatomy.synthetic_neck import synthetic_neck
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt_service.contract.requests import NewCase
from reopt_service.workflow.workflow import Workflow

NECK = """
based_on = "head-and-neck-70"
optional = ["brainstem", "spinal_cord", "mandible", "parotid_left", "parotid_right", "esophagus", "larynx"]
[structures]
ptv70 = { of = "ctv70", margin_mm = 4 }
ptv63 = { of = "ctv63", margin_mm = 4 }
ptv56 = { of = "ctv56", margin_mm = 4 }
"""
PROSTATE_DAYS = ["--seeds=4", "--fractions=3", "--margin=2", "--margin=4", "--margin=6", "--margin=8"]
NECK_DAYS = ["--seeds=3", "--fractions=3", "--margin=2", "--margin=4", "--margin=6"]
IN_A_MASK = {"adapting": "0.3/0.5", "delivery": "0.3/0.6"}  # our own guess
# The last is as if a second image and a couch shift undid all motion while adapting.
QUESTIONS = ("min >= 95%", {}), ("D99% >= 95%", {}), ("D99% >= 95%", {"adapting": "0"})


def neck() -> NewCase:
    """The synthetic one. Its CTVs lie 4 mm inside its PTVs."""
    image, drawn = synthetic_neck()
    structures = {
        role.replace("ptv", "ctv"): shrink(each, Margin.uniform(4)) if role.startswith("ptv") else each
        for role, each in drawn.items()
    }
    slices, rtstruct = as_dicom(image, structures, synthetic_origin("NECK"))
    return NewCase(case_id="neck", files=[*slices, rtstruct], protocol_toml=NECK)


def measure(out: Path, name: str) -> None:
    workflow = Workflow.open(out / "store")
    if name not in (each.case_id for each in workflow.list_cases().cases):
        workflow.create_case(neck() if name == "neck" else patient(name).new_case(case_id=name))
    days, errors = (NECK_DAYS, IN_A_MASK) if name == "neck" else (PROSTATE_DAYS, {})
    command = [sys.executable, "-m", "reopt_service", "replay", name, "--scenario=course", *days, "--json"]
    command += [f"--store={out / 'store'}", f"--out={out / name}", "--workers=1"]
    for criterion, changed in QUESTIONS:
        flags = [f"--coverage={criterion}", *(f"--error={n}={mm}" for n, mm in (errors | changed).items())]
        ran = subprocess.run([*command, *flags], stdout=subprocess.PIPE, check=True)
        document = json.loads(ran.stdout)
        for each in document["margins"]:
            print(
                f"{name}, {criterion}, {changed or ''} {each['plan']}: "
                f"{each['margin_mm'] or each['bound']} mm {each['interval_mm']}, "
                f"van Herk {each['van_herk_mm']}, mean Gy {each['mean_gy']}",
                flush=True,
            )
    for each in document["summary"]:
        shares = {key.removesuffix("_percent"): round(n) for key, n in each.items() if "_percent" in key}
        print(f"{name}, {each['margin_mm']} mm, {each['refused']} of {each['days']} refused, in %: {shares}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    for chosen in sys.argv[2:] or (*NAMES, "neck"):
        measure(Path(sys.argv[1]), chosen)
