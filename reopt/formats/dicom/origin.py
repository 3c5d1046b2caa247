"""Whose image it is and where it came from, which every exported object repeats."""

import io
import re
import uuid
from collections.abc import Iterable
from datetime import datetime
from importlib.metadata import version
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from pydicom import Dataset, FileMetaDataset, config, uid
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pydicom.valuerep import validate_value

from reopt.errors import InputError
from reopt.formats.dicom.catalog import text
from reopt.formats.dicom.packed import set_packed

VERSION = version("reopt")
NOTICE = "Research software, not a medical device"
_DATES = ("AcquisitionDate", "ContentDate", "SeriesDate", "StudyDate")
_COPIED = [
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
]


def new_uid() -> str:
    return str(uid.generate_uid(prefix=None))


def derived_uid(source: str, purpose: str) -> str:
    """The same whenever it is asked for, so that an archive knows an object that it is sent again."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{source} {purpose}').int}"


class Origin(BaseModel):
    model_config = ConfigDict(frozen=True)

    tags: dict[str, str] = Field(default_factory=dict)  # of the patient and the study, by keyword
    study_uid: str = Field(default_factory=new_uid)
    series_uid: str = Field(default_factory=new_uid)
    frame_uid: str = Field(default_factory=new_uid)
    slices: tuple[tuple[float, str], ...] = ()  # z in mm, and the image's UID
    image_class: str = uid.CTImageStorage
    dates: dict[str, str] = Field(default_factory=dict)  # of the image, by keyword

    @classmethod
    def of(cls, dataset: Dataset, slices: Iterable[tuple[float, str]] = ()) -> "Origin":
        return cls(
            tags={keyword: text(dataset, keyword) for keyword in _COPIED},
            study_uid=text(dataset, "StudyInstanceUID") or new_uid(),
            series_uid=text(dataset, "SeriesInstanceUID") or new_uid(),
            frame_uid=text(dataset, "FrameOfReferenceUID") or new_uid(),
            slices=tuple(slices),
            image_class=text(dataset, "SOPClassUID") or uid.CTImageStorage,
            dates={
                key: date
                for key in _DATES
                if re.fullmatch(r"[12]\d{7}", date := text(dataset, key).replace(".", ""))
            },
        )

    @property
    def patient_id(self) -> str:
        return self.tags.get("PatientID", "")

    @property
    def known_dates(self) -> dict[str, str]:
        """A record of format 1 holds only the study's."""
        return self.dates or {key: self.tags[key] for key in _DATES if len(self.tags.get(key, "")) == 8}

    def require_patient(self, what: str, patient_id: str | None) -> None:
        if patient_id is not None and printable(patient_id) != printable(self.patient_id):
            raise InputError(
                f"{what} belongs to another patient: "
                f"its PatientID is {patient_id!r}, not {self.patient_id!r}."
            )


def new_object(
    origin: Origin, sop_class: str, modality: str, sop_uid: str | None = None, made: str = ""
) -> Dataset:
    """What all objects share. With its UID and `made`, YYYYMMDDHHMMSS, an object repeats exactly."""
    dataset = item(
        SpecificCharacterSet="ISO_IR 192", SOPClassUID=sop_class, SOPInstanceUID=sop_uid or new_uid()
    )
    for keyword in _COPIED:
        _copy(dataset, keyword, origin.tags.get(keyword, ""))
    _copy(dataset, "StudyInstanceUID", origin.study_uid)
    _copy(dataset, "FrameOfReferenceUID", origin.frame_uid)
    made = made or f"{datetime.now():%Y%m%d%H%M%S}"
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = made[:8], made[8:]
    dataset.Modality, dataset.SeriesDescription = modality, NOTICE
    dataset.SeriesInstanceUID = derived_uid(dataset.SOPInstanceUID, "series")
    dataset.SeriesNumber = dataset.InstanceNumber = 1
    dataset.Manufacturer, dataset.SoftwareVersions, dataset.OperatorsName = "reopt", VERSION, ""
    return dataset


def printable(value: str) -> str:
    """With a space for each run of control characters, which DICOM forbids in names."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", value).strip(" ")


def item(**values: Any) -> Dataset:
    """Marked as implicit VR already, so that pydicom writes raw elements as they are."""
    dataset = Dataset()
    for keyword, value in values.items():
        if isinstance(value, np.ndarray) or (
            value and isinstance(value, list) and isinstance(value[0], bytes)
        ):
            set_packed(dataset, keyword, value)
        elif isinstance(value, str):
            setattr(dataset, keyword, printable(value))
        else:
            setattr(dataset, keyword, f"{value:.9g}" if isinstance(value, float) else value)
    dataset.set_original_encoding(True, True, ["UTF8"] if "SpecificCharacterSet" in values else "iso8859")
    return dataset


def reference(sop_class: str, sop_uid: str) -> Dataset:
    return item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=sop_uid)


def to_bytes(dataset: Dataset) -> bytes:
    """Implicit VR, because long contours overflow the explicit one."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()


def _copy(dataset: Dataset, keyword: str, value: str) -> None:
    """What identifies the patient is copied even if it is invalid. Anything else is then left empty."""
    vr, value = dictionary_VR(keyword), printable(value)
    if keyword not in ("PatientID", "PatientName") and vr != "UI":
        try:
            validate_value(vr, value, config.RAISE)
        except ValueError:
            value = ""
    if keyword == "PatientSex" and value not in ("M", "F", "O"):
        value = ""
    dataset.add(DataElement(keyword, vr, value, validation_mode=config.IGNORE))
