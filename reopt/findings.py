"""What a person should know about a result, and whether they must look at it first."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

Code = Literal[
    "outline", "contour", "registration", "density", "input", "date", "course", "plan", "second-check"
]
Severity = Literal["note", "review"]


@dataclass(frozen=True)
class Finding:
    """A finding that is always there is read by nobody: what is ordinary is a `note`, and holds nothing back.

    A doubt that could move the target's dose by 2%, or its edge by 3 mm, is for `review`.
    """

    code: Code
    severity: Severity
    text: str  # what was seen, how large it is, and what to do
    structure: str = ""
    position_mm: tuple[float, float, float] | None = None  # where to look, in the frame of its result
    z_range_mm: tuple[float, float] | None = None  # the slices to go through

    def __str__(self) -> str:
        return f"{self.severity.capitalize()} ({self.code}): {self.text}"


def note(code: Code, text: str, structure: str = "") -> Finding:
    return Finding(code, "note", text, structure)


def review(
    code: Code,
    text: str,
    structure: str = "",
    position_mm: Iterable[float] | None = None,
    z_range_mm: tuple[float, float] | None = None,
) -> Finding:
    if position_mm is None:
        return Finding(code, "review", text, structure)
    x, y, z = (round(float(mm), 2) for mm in position_mm)
    ends_mm = z_range_mm and (round(float(z_range_mm[0]), 2), round(float(z_range_mm[1]), 2))
    return Finding(code, "review", text, structure, (x, y, z), ends_mm)


class Reported(TypedDict):
    findings: tuple[Finding, ...]
    warnings: tuple[str, ...]


def reported(findings: Iterable[Finding]) -> Reported:
    """The two fields in which every result carries them: each once, and those for review first."""
    ordered = tuple(sorted(dict.fromkeys(findings), key=lambda finding: finding.severity != "review"))
    return Reported(findings=ordered, warnings=tuple(finding.text for finding in ordered))


def stored(findings: Sequence[Finding], warnings: Iterable[str]) -> list[Finding]:
    """A record of format 1 holds only texts. Nothing says that they are harmless, so they are for review."""
    return list(findings) or [review("input", text) for text in warnings]
