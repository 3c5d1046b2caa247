"""A structure set, in and out."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from pydicom import Dataset, uid

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Assigned
from reopt.anatomy.outlines import keyholed, untangled
from reopt.anatomy.roles import STANDARD_NAMES
from reopt.anatomy.structure import ON_SLICE_MM, Structure
from reopt.arrays import Floats
from reopt.formats.dicom.catalog import DicomFile, text
from reopt.formats.dicom.origin import Origin, item, new_object, printable, reference, to_bytes
from reopt.formats.dicom.packed import decimals, packed
from reopt.formats.drawing import Drawing, distinct, kind_of

_STUDY = "1.2.840.10008.3.1.2.3.1"
_ISOCENTER = "AcqIsocenter"
_TYPES = {"ctv": "CTV", "ptv": "PTV", "body": "EXTERNAL", _ISOCENTER: "ISOCENTER"}
_COLOURS = {"ctv": [230, 159, 0], "ptv": [213, 94, 0], "rectum": [0, 158, 115], "bladder": [0, 114, 178]}


def read_rtstruct(file: DicomFile) -> Drawing:
    with file.reading() as dataset:
        outlines: dict[int, list[Dataset]] = {}
        for roi in dataset.ROIContourSequence:
            closed = (c for c in roi.get("ContourSequence") or [] if _encloses_an_area(c))
            outlines.setdefault(int(roi.ReferencedROINumber), []).extend(closed)
        observations = dataset.get("RTROIObservationsSequence") or []
        kinds = {int(o.ReferencedROINumber): text(o, "RTROIInterpretedType").upper() for o in observations}
        densities = {
            int(o.ReferencedROINumber): density for o in observations if (density := _density(o)) is not None
        }
        points = {
            int(roi.ReferencedROINumber): as_point(decimals(contours[0], "ContourData"))
            for roi in dataset.ROIContourSequence
            if len(contours := roi.get("ContourSequence") or []) == 1
            and text(contours[0], "ContourGeometricType") == "POINT"
            and len(decimals(contours[0], "ContourData")) == 3
        }
        rois = {int(roi.ROINumber): roi for roi in dataset.StructureSetROISequence}
        if len(rois) < len(dataset.StructureSetROISequence):
            raise ValueError("two structures have the same ROINumber")
        names = distinct({n: text(roi, "ROIName") for n, roi in rois.items()})
        tissues = [n for n in rois if kind_of(names[n], kinds.get(n, "")) == "tissue"]
        series = [
            each
            for frame in dataset.get("ReferencedFrameOfReferenceSequence") or []
            for study in frame.get("RTReferencedStudySequence") or []
            for each in study.get("RTReferencedSeriesSequence") or []
        ]
        images = [image for each in series[:1] for image in each.get("ContourImageSequence") or []]
        return Drawing(
            contours={names[n]: partial(_points, file, outlines[n]) for n in rois if outlines.get(n)},
            empty=tuple(names[n] for n in rois if not outlines.get(n)),
            external=tuple(names[n] for n in rois if kinds.get(n) == "EXTERNAL"),
            kinds={names[n]: kinds.get(n, "") for n in rois},
            densities={names[n]: densities[n] for n in rois if n in densities},
            points_mm={names[n]: points[n] for n in rois if n in points and np.isfinite(points[n]).all()},
            heights_mm=partial(_heights, [contour for n in tissues for contour in outlines.get(n, ())]),
            frames={names[n]: text(roi, "ReferencedFrameOfReferenceUID") for n, roi in rois.items()},
            patient_id=text(dataset, "PatientID"),
            series_uid=text(series[0], "SeriesInstanceUID") if series else "",
            image_uids=frozenset(text(image, "ReferencedSOPInstanceUID") for image in images),
        )


def write_rtstruct(
    structures: Mapping[str, Structure],
    origin: Origin,
    sop_uid: str | None = None,
    made: str = "",
    names: Mapping[str, str] | None = None,
    isocenter_mm: Floats | None = None,
    boli: Sequence[Assigned] = (),
) -> bytes:
    """Structures by role, under their standard names. The user's own `names` become their descriptions.

    `isocenter_mm` is marked as that of the acquisition. The `boli` are numbered on from the structures.
    """
    dataset = new_object(origin, uid.RTStructureSetStorage, "RTSTRUCT", sop_uid, made)
    dataset.StructureSetLabel = "reopt"
    dataset.StructureSetDate, dataset.StructureSetTime = (
        dataset.InstanceCreationDate,
        dataset.InstanceCreationTime,
    )
    dataset.ApprovalStatus = "UNAPPROVED"
    frame = item(FrameOfReferenceUID=origin.frame_uid)
    if origin.slices:
        images = [_image(origin, image) for image in dict.fromkeys(image for _, image in origin.slices)]
        study = reference(_STUDY, origin.study_uid)
        study.RTReferencedSeriesSequence = [
            item(SeriesInstanceUID=origin.series_uid, ContourImageSequence=images)
        ]
        frame.RTReferencedStudySequence = [study]
    dataset.ReferencedFrameOfReferenceSequence = [frame]
    dataset.StructureSetROISequence, dataset.ROIContourSequence, dataset.RTROIObservationsSequence = (
        [],
        [],
        [],
    )
    own = {f"bolus {each.name}": each for each in boli}  # no role has a space
    rois = {
        role: [
            _contour(np.c_[points, np.full(len(points), z)], origin)
            for z, plane in zip(structure.planes_mm, structure.polygons, strict=True)
            for points in keyholed(plane)
        ]
        for role, structure in {**structures, **{key: each.structure for key, each in own.items()}}.items()
    }
    if isocenter_mm is not None:
        rois[_ISOCENTER] = [_contour(isocenter_mm[None], origin)]
    for number, (role, contours) in enumerate(rois.items(), 1):
        dataset.StructureSetROISequence.append(
            item(
                ROINumber=number,
                ReferencedFrameOfReferenceUID=origin.frame_uid,
                ROIName=own[role].name if role in own else STANDARD_NAMES.get(role, role),
                ROIGenerationAlgorithm="",
            )
        )
        if name := (names or {}).get(role):
            dataset.StructureSetROISequence[-1].ROIDescription = printable(name)[:1024]
        colour = _COLOURS.get(role, [150, 150, 150])
        dataset.ROIContourSequence.append(
            item(ReferencedROINumber=number, ROIDisplayColor=colour, ContourSequence=contours)
        )
        kind = "BOLUS" if role in own else _TYPES.get(role) or _TYPES.get(role[:3], "ORGAN")
        dataset.RTROIObservationsSequence.append(
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=kind,
                ROIInterpreter="",
            )
        )
        if role in own:
            dataset.RTROIObservationsSequence[-1].ROIPhysicalPropertiesSequence = [
                item(ROIPhysicalProperty="REL_ELEC_DENSITY", ROIPhysicalPropertyValue=own[role].density)
            ]
    return to_bytes(dataset)


def _contour(points_mm: Floats, origin: Origin) -> bytes:
    on_slice = [image for z, image in origin.slices if abs(z - points_mm[0, 2]) <= ON_SLICE_MM]
    return packed(
        ContourGeometricType="POINT" if len(points_mm) == 1 else "CLOSED_PLANAR",
        NumberOfContourPoints=len(points_mm),
        ContourData=points_mm.round(3),
        **({"ContourImageSequence": [_image(origin, on_slice[0])]} if on_slice else {}),
    )


def _image(origin: Origin, sop_uid: str) -> bytes:
    return packed(ReferencedSOPClassUID=origin.image_class, ReferencedSOPInstanceUID=sop_uid)


def _encloses_an_area(contour: Dataset) -> bool:
    data = getattr(contour.get_item("ContourData"), "value", None) or b""
    numbers = data.count(b"\\") + 1 if isinstance(data, bytes) else len(data)
    return numbers >= 9 and not text(contour, "ContourGeometricType").startswith(("POINT", "OPEN"))


def _points(file: DicomFile, contours: list[Dataset]) -> list[Floats]:
    with file.reading():
        outlines = [np.reshape(decimals(contour, "ContourData"), (-1, 3)) for contour in contours]
        return outlines if text(contours[0], "ContourGeometricType").endswith("XOR") else untangled(outlines)


def _heights(contours: list[Dataset]) -> Floats:
    """Without reading the rest of each outline."""
    heights = []
    for contour in contours:
        data = contour.get_item("ContourData").value
        with suppress(ValueError, IndexError):  # only a structure that is used has to be sound
            heights.append(float(data[:80].split(b"\\")[2] if isinstance(data, bytes) else data[2]))
    return np.array(heights)


def _density(observation: Dataset) -> float | None:
    """Above water, a mass density holds fewer electrons: about four fifths as many, from bone to steel."""
    stated = {
        text(each, "ROIPhysicalProperty"): float(values[0])
        for each in observation.get("ROIPhysicalPropertiesSequence") or []
        if len(values := decimals(each, "ROIPhysicalPropertyValue"))
    }
    mass = stated.get("REL_MASS_DENSITY")
    return stated.get("REL_ELEC_DENSITY", None if mass is None else min(mass, 1 + 0.8 * (mass - 1)))
