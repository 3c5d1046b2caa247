"""Whether a day belongs where it stands in the course."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from reopt.anatomy.image import SKIN_HU, Image
from reopt.arrays import Floats
from reopt.findings import Finding, review
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin

PIXELS_COMPARED = 50_000
Dates = Mapping[str, str]  # YYYYMMDD by DICOM keyword, the most telling first


@dataclass(frozen=True)
class History:
    delivered: int = 0
    last_image: Dates = field(default_factory=dict)  # of the last delivered fraction that had one
    images: Mapping[str, str] = field(
        default_factory=dict
    )  # the date it was treated, by series UID or digest
    planned: int | None = None  # fractions in all, where that is not the protocol's number


def out_of_date(today: Dates, earlier: Dates, what: str) -> Iterator[Finding]:
    """Like is compared with like: a cone-beam CT is often filed under the planning CT's study."""
    keywords = (
        key
        for key in ("AcquisitionDate", "ContentDate", "SeriesDate", "StudyDate")
        if key in today and key in earlier
    )
    if (key := next((key for key in keywords if today[key] != earlier[key]), None)) and today[key] < earlier[
        key
    ]:
        dated, other = (f"{date[:4]}-{date[4:6]}-{date[6:]}" for date in (today[key], earlier[key]))
        yield review(
            "date", f"The image is dated {dated}, before {what} of {other}. Check that it is today's."
        )


def course_findings(history: History, planned: int, today: tuple[Image, Origin] | None) -> Iterator[Finding]:
    if today:
        image, origin = today
        yield from out_of_date(origin.known_dates, history.last_image, "the last delivered image")
        if history.images and (
            date := history.images.get(origin.series_uid) or history.images.get(image.digest)
        ):
            yield review("course", f"This image was treated already, on {date}. Send today's image.")
    if history.delivered >= (planned := history.planned or planned):
        text = f"All {planned} planned fractions are delivered already. This day would be past the last one."
        yield review("course", text)


def planning_ct_again(scan: Scan, planning: Image, planned: Origin) -> Iterator[Finding]:
    same_series = scan.origin.series_uid == planned.series_uid
    if same_series or is_part_of(scan.image, planning):
        evidence = "its series UID" if same_series else "its pixels, under other UIDs"
        yield review("input", f"This image is the planning CT: it has {evidence}. Send today's image.")


def is_part_of(image: Image, other: Image) -> bool:
    """Whether its tissue has the other's very pixels, but for an offset. Two scans never share their noise.

    It is looked for where it lies, and corner on corner with each slice of the other.
    """
    voxels = np.random.default_rng(0).integers(image.hu.size, size=PIXELS_COMPARED)
    hu = image.hu[np.unravel_index(voxels, image.hu.shape)].astype(int)
    points_mm, hu = image.grid.centres_mm(voxels[hu > SKIN_HU]), hu[hu > SKIN_HU]

    def agree(shift_mm: Floats, count: int) -> bool:
        places = np.rint(other.grid.position(points_mm[:count] + shift_mm)).astype(int)[:, ::-1]
        within = ((places >= 0) & (places < other.hu.shape)).all(axis=1)
        differences = hu[:count][within] - other.hu[*places[within].T]
        return len(differences) > len(places) / 2 and not np.ptp(differences)

    x, y, _ = other.grid.origin_mm
    shifts_mm = [np.zeros(3), *(np.subtract((x, y, z), image.grid.origin_mm) for z in other.grid.axes_mm[2])]
    return any(agree(shift_mm, 100) and agree(shift_mm, len(hu)) for shift_mm in shifts_mm)
