"""Synthetic patients and simulated days, as the DICOM that a clinic would send."""

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.formats.dicom.ct import write_ct
from reopt.formats.dicom.origin import Origin, new_uid
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.formats.sources import Source


def synthetic_origin(patient_id: str = "SYNTHETIC") -> Origin:
    return Origin(tags={"PatientID": patient_id, "PatientName": "Synthetic^Pelvis", "PatientSex": "M"})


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
