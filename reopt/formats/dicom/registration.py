"""Spatial registration objects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset, uid

from reopt.arrays import Floats
from reopt.dose.beams import ON_THE_COUCH, Beam
from reopt.errors import InputError
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import Origin, item, new_object, reference, to_bytes
from reopt.formats.dicom.packed import decimals


@dataclass(frozen=True)
class SpatialRegistration:
    """From today's frame of reference to the planning one, isocentre on isocentre.

    It turns the patient as the couch does on that day, which is how the day's plans are computed.
    """

    today: Origin
    planning: Origin
    matrix: Floats

    @classmethod
    def between(
        cls, today: Origin, beam: Beam, planning: Origin, planning_mm: Sequence[float]
    ) -> "SpatialRegistration | None":
        """From a beam of the day, and the planned isocentre. A frame cannot be registered to itself."""
        if today.frame_uid == planning.frame_uid:
            return None
        matrix = np.eye(4)
        matrix[:3, :3] = ON_THE_COUCH[beam.position] @ beam.room_axes.T
        matrix[:3, 3] = (planning_mm - matrix[:3, :3] @ beam.isocenter_mm).round(4)
        return cls(today, planning, matrix.round(9) + 0.0)


def write_registration(registration: SpatialRegistration, sop_uid: str, made: str = "") -> bytes:
    """In today's study. Its own frame is the one that the matrices lead to (PS3.3 C.20.2)."""
    today, planning = registration.today, registration.planning
    dataset = new_object(today, uid.SpatialRegistrationStorage, "REG", sop_uid, made)
    dataset.FrameOfReferenceUID = planning.frame_uid
    dataset.PositionReferenceIndicator = planning.tags.get("PositionReferenceIndicator", "")[:64]
    dataset.ContentDate, dataset.ContentTime = dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.ContentLabel, dataset.ContentCreatorName, dataset.Laterality = "TO_PLANNING", "", ""
    dataset.ContentDescription = "Apply this or the day's RTPLAN isocentre, never both"
    del dataset.OperatorsName
    dataset.RegistrationSequence = [
        _registered(planning, np.eye(4), "125021", "Frame of Reference Identity"),
        _registered(today, registration.matrix, "125024", "Image Content-based Alignment"),
    ]
    imaged = [each for each in (planning, today) if each.slices]
    if own := [_series(each) for each in imaged if each.study_uid == today.study_uid]:
        dataset.ReferencedSeriesSequence = own
    if planning.slices and planning.study_uid != today.study_uid:
        dataset.StudiesContainingOtherReferencedInstancesSequence = [
            item(StudyInstanceUID=planning.study_uid, ReferencedSeriesSequence=[_series(planning)])
        ]
    return to_bytes(dataset)


def connection(files: Iterable[DicomFile], from_frame: str, to_frame: str) -> Floats | None:
    """The rigid matrix that takes points from one frame of reference to another, if an object gives it."""
    found = []
    for file in files:
        with file.reading() as dataset:
            into_own: dict[str, Floats] = {text(dataset, "FrameOfReferenceUID"): np.eye(4)}
            for entry in dataset.RegistrationSequence:
                matrix: Floats = np.eye(4)
                for step in entry.MatrixRegistrationSequence[0].MatrixSequence:
                    matrix = decimals(step, "FrameOfReferenceTransformationMatrix").reshape(4, 4) @ matrix
                into_own[text(entry, "FrameOfReferenceUID")] = matrix
            if from_frame in into_own and to_frame in into_own:
                found.append(matrix := np.linalg.solve(into_own[to_frame], into_own[from_frame]))
                turn = matrix[:3, :3]
                if not (
                    np.allclose(turn @ turn.T, np.eye(3), atol=1e-3)
                    and np.linalg.det(turn) > 0
                    and np.isfinite(matrix).all()
                ):
                    raise InputError(
                        f"The registration in {file.name!r} is not rigid. Export a rigid one, or none."
                    )
    if any(not np.allclose(matrix, found[0], atol=0.01) for matrix in found):
        raise InputError(
            "Several registration objects connect the two frames, and they differ. Send only one."
        )
    return found[0] if found else None


def _registered(origin: Origin, matrix: Floats, code: str, meaning: str) -> Dataset:
    step = item(
        FrameOfReferenceTransformationMatrixType="RIGID", FrameOfReferenceTransformationMatrix=matrix.ravel()
    )
    method = item(CodeValue=code, CodingSchemeDesignator="DCM", CodeMeaning=meaning)
    entry = item(
        FrameOfReferenceUID=origin.frame_uid,
        MatrixRegistrationSequence=[item(MatrixSequence=[step], RegistrationTypeCodeSequence=[method])],
    )
    if origin.slices:
        entry.ReferencedImageSequence = _images(origin)
    return entry


def _series(origin: Origin) -> Dataset:
    return item(SeriesInstanceUID=origin.series_uid, ReferencedInstanceSequence=_images(origin))


def _images(origin: Origin) -> list[Dataset]:
    """The slices of a multi-frame image share one UID."""
    return [reference(origin.image_class, each) for each in dict.fromkeys(uid for _, uid in origin.slices)]
