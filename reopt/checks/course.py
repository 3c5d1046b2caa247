"""Whether a day belongs where it stands in the course."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from reopt.findings import Finding, review

Dates = Mapping[str, str]  # YYYYMMDD by DICOM keyword, the most telling first


@dataclass(frozen=True)
class History:
    delivered: int = 0
    last_image: Dates = field(default_factory=dict)  # of the last delivered fraction that had one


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


def course_findings(history: History, planned: int, today: Dates) -> Iterator[Finding]:
    yield from out_of_date(today, history.last_image, "the last delivered image")
    if history.delivered >= planned:
        text = f"All {planned} planned fractions are delivered already. This day would be past the last one."
        yield review("course", text)
