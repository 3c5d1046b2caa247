"""What a route is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.results import Choice, Result, SolverName
from reopt_service.dispatch.dispatcher import Priority
from reopt_service.web.jobs import Jobs
from reopt_service.workflow.workflow import Workflow

STATIC = Path(__file__).parent / "static"
HTML = "text/html; charset=utf-8"


class Listed(BaseModel):
    name: str = Field(max_length=300)
    size: int = Field(ge=0)


class Form(BaseModel):
    """The first line of a POST's body. The files that it lists follow."""

    case_id: str = ""
    protocol_toml: str = ""
    roles: dict[str, str] = {}
    series: str = ""
    structure_set: str = ""
    beams_from: str = ""
    keep_segments: bool = False
    machine: str = ""  # a built-in one
    machine_toml: str = ""
    solver: SolverName = "interior"
    files: list[Listed] = []
    contour_count: int = Field(0, ge=0)  # so many of the files, the first, are contours
    from_result: int | None = Field(None, ge=0, le=10**6)
    fractions: int | None = None
    organ: str = ""
    wanted_gy: float = 0
    now_gy: dict[str, float] = {}
    locked: list[str] = []
    shares: list[float] = []
    revision: int = 0
    contours: dict[str, list[list[float]]] = {}
    plan: Choice = "adapted"
    plan_uid: str = ""
    acknowledge: bool = False
    findings_seen: int | None = None
    date: str = ""
    reason: str = ""


@dataclass(frozen=True)
class Asked:
    query: Mapping[str, str]
    form: Form
    files: list[Source]
    made: Callable[[Result], None]  # to be told of each day's result that is stored
    jobs: Jobs

    @property
    def case_id(self) -> str:
        return self.query.get("case", "")

    @property
    def registration_id(self) -> str:
        return self.query.get("image", "")

    @property
    def result_number(self) -> int:
        """An address may give it as `fraction`, as the RPCs do."""
        text = self.query.get("result") or self.query.get("fraction", "")
        if not text.isdecimal() or len(text) > 9:
            raise InputError("The address needs a result's number.")
        return int(text)


@dataclass(frozen=True)
class Content:
    kind: str
    body: bytes
    file_name: str = ""


@dataclass(frozen=True)
class Route:
    priority: Priority
    answer: Callable[[Workflow, Asked], Content | BaseModel | dict[str, Any]]
    outlives_page: bool = False  # as a job: its outcome is stored, so it goes on when the page is gone
