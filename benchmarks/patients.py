"""The two public patients, and simulated days of them. REOPT_TEST_DATA names the folder that holds them."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.case import Case, plan
from reopt.formats.dicom.origin import Origin
from reopt.formats.sources import Source, read_sources
from reopt.library.anatomy import read
from reopt.library.planning_anatomy import assign_roles
from reopt.protocol.schema import load_protocol
from reopt.stopwatch import Stopwatch
from reopt_registration.motion import deform, draw_motion
from reopt_service.contract.requests import NewCase

ROLES = ("ctv", "rectum", "bladder", "femur_left", "femur_right")
CONTOUR_SETS = {
    "DL": ("Prostate_DL", "Anorectum_DL", "Bladder_DL", "Femur_Head_L_DL", "Femur_Head_R_DL"),
    "manual": ("Prostata", "Retto", "Vescica", "FemoreSinistro", "FemoreDestro"),
    "MBS": ("Prostate_MBS", "Rectum_MBS", "Bladder_MBS", "FemoralHead (Left)_MBS", "FemoralHead (Right)_MBS"),
}
NAMES = ("prostate-a", "prostate-b")
DAYS = 20


def data_folder() -> Path:
    if not os.environ.get("REOPT_TEST_DATA"):
        raise SystemExit(
            "Set REOPT_TEST_DATA to the folder of public test data. docs/validation.md lists it."
        )
    return Path(os.environ["REOPT_TEST_DATA"])


def roles_of(name: str, contour_set: str = "DL") -> dict[str, str]:
    return dict(zip(ROLES, CONTOUR_SETS[contour_set], strict=True)) if name == "prostate-a" else {}


@dataclass(frozen=True)
class RealPatient:
    name: str
    files: list[Source]
    image: Image
    origin: Origin
    structures: Structures

    def new_case(self, protocol: str = "", protocol_toml: str = "", case_id: str = "") -> NewCase:
        case_id = case_id or f"{self.name} {protocol}".strip()
        return NewCase(
            case_id=case_id,
            files=self.files,
            protocol=protocol,
            protocol_toml=protocol_toml,
            roles=roles_of(self.name),
        )


@cache
def patient(name: str) -> RealPatient:
    files = read_sources(data_folder() / name)
    found = assign_roles(read(files, roles_of(name)), load_protocol())
    return RealPatient(name, files, found.image, found.origin, found.structures)


def planned(name: str, protocol: str = "prostate-78") -> Case:
    return plan(read(patient(name).files, roles_of(name)), protocol, watch=Stopwatch())


@cache
def contours_of_day(name: str, day: int) -> Structures:
    """In the planning frame, as after a match on bone. Each day is of another simulated course."""
    real = patient(name)
    motion = replace(draw_motion(day, day), setup_shift_mm=(0, 0, 0), setup_turn_deg=(0, 0, 0), fat_mm=0)
    deformation = deform(real.image, real.structures, motion)
    return {role: deformation.carry(real.structures[role], real.image.slices_mm) for role in ROLES}
