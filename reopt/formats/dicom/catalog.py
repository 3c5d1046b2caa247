"""What DICOM objects a heap of files holds."""

import io
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pydicom
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement

from reopt.errors import InputError
from reopt.formats.sources import Budget, Source

_UNDEFINED_LENGTH = 0xFFFFFFFF
_FRAMES = "multi-frame CT"
_FRAME_GROUPS = ("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation")
_KINDS = {
    uid.CTImageStorage: "CT",
    uid.MRImageStorage: "MR",
    uid.EnhancedMRImageStorage: "MR",
    uid.EnhancedCTImageStorage: _FRAMES,
    uid.LegacyConvertedEnhancedCTImageStorage: _FRAMES,
    uid.RTStructureSetStorage: "RTSTRUCT",
    uid.SegmentationStorage: "SEG",
    uid.UID("1.2.840.10008.5.1.4.1.1.66.7"): "SEG",  # a label map
    uid.RTPlanStorage: "RTPLAN",
    uid.RTIonPlanStorage: "RTPLAN",
    uid.RTDoseStorage: "RTDOSE",
    uid.SpatialRegistrationStorage: "REG",
}


@dataclass(frozen=True)
class DicomFile:
    source: Source
    dataset: Dataset
    kind: str
    frame: int | None = None  # of a file that holds many, which then stands for one slice

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def uid(self) -> str:
        return text(self.dataset, "SOPInstanceUID")

    @contextmanager
    def reading(self) -> Iterator[Dataset]:
        """pydicom parses on access, and a damaged file can make it raise nearly anything."""
        try:
            yield self.dataset
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            raise InputError(
                f"The {self.kind} file {self.name!r} is unreadable ({cause}). Export it again."
            ) from None


@dataclass
class Catalog:
    files: list[DicomFile] = field(default_factory=list)
    damaged: list[str] = field(default_factory=list)  # names of files that begin as DICOM and break off
    others: list[Source] = field(default_factory=list)

    @classmethod
    def of(cls, sources: Iterable[Source]) -> "Catalog":
        catalog, budget = cls(), Budget()
        for source in sources:
            if not _looks_like_dicom(source.content):
                catalog.others.append(source)
            elif file := _parse(source, budget):
                catalog.files += _frames(file, budget) if file.kind == _FRAMES else [file]
            elif source.content[128:132] == b"DICM" or b"1.2.840.10008.5.1.4.1.1." in source.content[:2000]:
                catalog.damaged.append(source.name)
            else:
                catalog.others.append(source)
        return catalog

    def require_whole(self) -> None:
        if self.damaged:
            raise InputError(
                f"Unreadable DICOM, truncated or damaged: {listed(self.damaged)}. Export it again."
            )

    def of_kind(self, kind: str) -> list[DicomFile]:
        """A file that came twice counts once."""
        return list({file.source.content: file for file in self.files if file.kind == kind}.values())

    def series(self, kind: str = "CT") -> dict[str, list[DicomFile]]:
        series: dict[str, list[DicomFile]] = {}
        for file in self.files:
            if file.kind == kind:
                series.setdefault(text(file.dataset, "SeriesInstanceUID"), []).append(file)
        return series

    def absence(self, wanted: str) -> str:
        kinds = sorted({file.kind for file in self.files})
        found = [f"DICOM of other kinds: {', '.join(kinds)}"] if kinds else []
        if self.others:
            found.append(f"files that are unreadable as DICOM: {listed([s.name for s in self.others])}")
        return f"The input holds no {wanted}. It holds {'; and '.join(found) or 'no files'}."


def text(dataset: Dataset, keyword: str) -> str:
    """A tag as text, and empty where it is missing or cannot be read."""
    try:
        value: Any = dataset.get(keyword)
    except Exception:
        return ""
    parts = value if isinstance(value, Sequence) and not isinstance(value, str | bytes) else [value]
    return "" if value is None else "\\".join(map(str, parts)).strip(" \0")


def listed(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(repr, names[:most])) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def _frames(file: DicomFile, budget: Budget) -> list[DicomFile]:
    """Each with its own place and rescale where a single slice has them. All share the pixels."""
    with file.reading() as dataset:
        each_frame, frames = dataset.PerFrameFunctionalGroupsSequence, []
        budget.spend(0, len(each_frame))
        for number, own in enumerate(each_frame):
            flat = Dataset({tag: dataset.get_item(tag) for tag in dataset.keys()})  # noqa: SIM118
            flat.file_meta = dataset.file_meta
            flat.set_original_encoding(
                dataset.original_encoding[0], dataset.original_encoding[1], dataset.original_character_set
            )
            for groups in *(dataset.get("SharedFunctionalGroupsSequence") or []), own:
                for name in _FRAME_GROUPS:
                    for values in groups.get(f"{name}Sequence") or []:
                        flat.update(values)
            frames.append(DicomFile(file.source, flat, "CT", number))
        return frames


def _looks_like_dicom(content: bytes) -> bool:
    """With no preamble, a file starts with the meta group or with group 8."""
    return content[128:132] == b"DICM" or content[:2] in (b"\x02\x00", b"\x08\x00")


def _parse(source: Source, budget: Budget) -> DicomFile | None:
    try:
        _count_deflated(source.content, budget)
        dataset = pydicom.dcmread(io.BytesIO(source.content), force=True)
        for element in dataset.elements():
            declared = element.length if isinstance(element, RawDataElement) else _UNDEFINED_LENGTH
            if declared != _UNDEFINED_LENGTH and len(element.value or b"") < declared:
                return None
        sop_class = uid.UID(
            text(dataset, "SOPClassUID") or text(dataset.file_meta, "MediaStorageSOPClassUID")
        )
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit = dataset.original_encoding[0]
            dataset.file_meta.TransferSyntaxUID = (
                uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
            )
    except InputError:
        raise
    except Exception:
        return None
    kind = _KINDS.get(sop_class, sop_class.name)
    if sop_class.is_private and text(dataset, "Modality") in (
        "RTPLAN",
        "RTSTRUCT",
        "RTDOSE",
    ):  # a vendor's own class
        kind = text(dataset, "Modality")
    if kind == "CT" and "LOCALIZER" in text(dataset, "ImageType"):
        kind = "scout"
    needed = {"CT": "PixelData", "SEG": "PixelData", "RTSTRUCT": "ROIContourSequence"}.get(kind)
    return DicomFile(source, dataset, kind) if kind and (not needed or needed in dataset) else None


def _count_deflated(content: bytes, budget: Budget) -> None:
    """pydicom inflates a deflated file whole, however large that makes it."""
    start = 132 if content[128:132] == b"DICM" else 0
    if uid.DeflatedExplicitVRLittleEndian.encode() not in content[start : start + 1000]:
        return
    rest = content[start + 12 + int.from_bytes(content[start + 8 : start + 12], "little") :]
    budget.spend_inflated(rest, -zlib.MAX_WBITS)
