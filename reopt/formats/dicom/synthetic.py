"""Synthetic patients and simulated days, as the DICOM that a clinic would send."""

from typing import Literal

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.anatomy.synthetic_neck import synthetic_neck
from reopt.anatomy.synthetic_thorax import NODULE_MM, synthetic_thorax
from reopt.arrays import Floats
from reopt.formats.dicom.ct import write_ct
from reopt.formats.dicom.origin import Origin, derived_uid, new_uid
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source


def synthetic_origin(patient_id: str = "SYNTHETIC", site: str = "pelvis") -> Origin:
    return Origin(
        tags={"PatientID": patient_id, "PatientName": f"Synthetic^{site.title()}", "PatientSex": "M"}
    )


def synthetic_site(
    site: Literal["neck", "thorax"], seed: int = 0, weeks_later: bool = False
) -> tuple[list[Source], Source]:
    """As `as_dicom`. Weeks later, in the same frame, the tumour has shrunk and the neck is thinner."""
    x, y, z = NODULE_MM
    if not weeks_later:
        patient = synthetic_neck(2 * seed) if site == "neck" else synthetic_thorax(2 * seed)
    elif site == "neck":
        patient = synthetic_neck(2 * seed + 1, thinner_mm=7, tumour_scale=0.88)
    else:
        patient = synthetic_thorax(2 * seed + 1, nodule_mm=(x, y - 3, z + 6), diameter_mm=17)
    origin = synthetic_origin(patient_id := f"SYNTHETIC-{site.upper()}-{seed}", site)
    return as_dicom(*patient, origin.model_copy(update={"frame_uid": derived_uid(patient_id, "frame")}))


def later(origin: Origin, own_frame: bool = False) -> Origin:
    """Another series of the same patient."""
    return origin.model_copy(
        update={"series_uid": new_uid(), "frame_uid": new_uid() if own_frame else origin.frame_uid}
    )


def isocenter_mark(origin: Origin, isocenter_mm: Floats) -> Source:
    """The structure set that a treatment machine exports with a cone-beam CT."""
    return Source("isocenter.dcm", write_rtstruct({}, origin, isocenter_mm=isocenter_mm))


def as_dicom(image: Image, structures: Structures, origin: Origin) -> tuple[list[Source], Source]:
    """The slices, and the structure set."""
    slices, origin = write_ct(image, origin, "Simulated by reopt")
    return slices, Source("rtstruct.dcm", write_rtstruct(structures, origin))
