"""pyRadPlan's side of benchmarks/pyradplan.py, in an environment of its own.

usage: pyradplan.py phantom FOLDER   writes its TG-119 phantom as NRRD, and as a workspace with its matrix
       pyradplan.py pelvis FOLDER    plans the NRRD files in FOLDER/in, and writes its fluence, dose and times
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pyRadPlan as prp
import SimpleITK as sitk
from pyRadPlan.cst import create_voi
from pyRadPlan.optimization.objectives import MaxDVH, MeanDose, SquaredDeviation, SquaredOverdosing
from scipy.io import savemat


def plan_of(angles: list[float], voxel_mm: float, **geometry: object) -> prp.PhotonPlan:
    plan = prp.PhotonPlan(machine="Generic", num_of_fractions=1)
    plan.prop_stf = {"gantry_angles": angles, "couch_angles": [0] * len(angles), "bixel_width": 5, **geometry}
    plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", voxel_mm)}}
    return plan


def phantom(folder: Path) -> None:
    ct, structures = prp.load_tg119()
    (folder / "nrrd").mkdir()
    sitk.WriteImage(ct.cube_hu, folder / "nrrd/ct.nrrd")
    for voi in structures.vois:
        sitk.WriteImage(voi.mask, folder / f"nrrd/{voi.name}.nrrd")
    plan = plan_of(list(range(0, 360, 40)), 5)
    steering = prp.generate_stf(ct, structures, plan)
    matrix = prp.calc_dose_influence(ct, structures, steering, plan)
    parts = {
        name: part.to_matrad()
        for name, part in {"ct": ct, "cst": structures, "pln": plan, "dij": matrix}.items()
    }
    # Its own export of the steering fails with current numpydantic, so we write the fields that matter.
    parts["stf"] = [
        {
            "gantryAngle": beam.gantry_angle,
            "couchAngle": beam.couch_angle,
            "bixelWidth": beam.bixel_width,
            "radiationMode": beam.radiation_mode,
            "SAD": beam.sad,
            "isoCenter": beam.iso_center,
            "ray": [{"rayPos_bev": ray.ray_pos_bev} for ray in beam.rays],
        }
        for beam in steering.beams
    ]
    savemat(folder / "workspace.mat", parts)


def pelvis(folder: Path) -> None:
    asked = json.loads((folder / "asked.json").read_text())
    ct, vois = prp.validate_ct(cube_hu=sitk.ReadImage(folder / "in/ct.nrrd")), []
    wishes = {
        "ptv": ("TARGET", [SquaredDeviation(priority=1000, d_ref=2)]),
        "rectum": ("OAR", [MeanDose(priority=1)]),
        "bladder": ("OAR", [MeanDose(priority=0.5)]),
        # Both programs keep D5% of the femoral heads under 53 Gy of 78.
        "femur_left": ("OAR", [MaxDVH(priority=1000, d=1.33, v_max=5)]),
        "femur_right": ("OAR", [MaxDVH(priority=1000, d=1.33, v_max=5)]),
        "body": ("OAR", [SquaredOverdosing(priority=300, d_max=1.6)]),
    }
    for rank, (name, (kind, objectives)) in enumerate(wishes.items()):
        mask = sitk.ReadImage(folder / f"in/{name}.nrrd")
        vois.append(
            create_voi(
                name=name,
                voi_type=kind,
                ct_image=ct,
                mask=mask,
                objectives=objectives,
                overlap_priority=rank + 1,
            )
        )
    structures = prp.StructureSet(vois=vois, ct_image=ct)
    plan = plan_of(
        asked["gantry_deg"],
        asked["voxel_mm"],
        iso_center=np.array([asked["isocenter_mm"]] * len(asked["gantry_deg"])),
    )

    began = time.perf_counter()
    steering = prp.generate_stf(ct, structures, plan)
    matrix = prp.calc_dose_influence(ct, structures, steering, plan)
    built = time.perf_counter()
    fluence = prp.fluence_optimization(ct, structures, steering, matrix, plan)
    seconds = built - began, time.perf_counter() - built
    sitk.WriteImage(matrix.compute_result_dose_grid(fluence)["physical_dose"], folder / "dose.nrrd")
    rays = [(number, *ray.ray_pos_bev) for number, beam in enumerate(steering.beams) for ray in beam.rays]
    np.savez(folder / "answer.npz", fluence=fluence, rays=rays, seconds=seconds)


if __name__ == "__main__":
    {"phantom": phantom, "pelvis": pelvis}[sys.argv[1]](Path(sys.argv[2]))
