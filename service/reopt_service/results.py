"""What calls answer. The fields are those of proto/reopt/v1/reopt.proto, which describes them."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["met", "relaxed"]
Choice = Literal["adapted", "scheduled", "neither"]
SolverName = Literal["interior", "highs"]

NOTICE = "Research software, not a medical device. Do not treat patients with it."


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class Goal(Message):
    structure: str
    goal: str
    value: float
    unit: str
    met: bool
    shortfall: float
    priority: int
    mandatory: bool
    limit_gy: float
    volume_percent: float | None


class Dvh(Message):
    structure: str
    volume_cc: float
    mean_gy: float
    dose_gy: list[float]
    volume_percent: list[float]


class Score(Message):
    status: Status
    goals: list[Goal]
    segments: int
    monitor_units: float | None
    dvhs: list[Dvh]


class Indices(Message):
    conformity: float
    homogeneity: float
    hot_spot_gy: float
    hottest_mm: list[float]


class Optimum(Message):
    model: str = "l1"
    solver: Literal["interior", "highs", "smooth"]
    fell_back: bool
    steps: int
    objective: float
    lower_bound: float
    shortfalls_percent: dict[str, float]
    impossible: bool


class Segment(Message):
    monitor_units: float | None
    weight: float
    jaws_mm: list[float]
    x1_leaves_mm: list[float]
    x2_leaves_mm: list[float]


class Fluence(Message):
    x_edges_mm: list[float]
    y_edges_mm: list[float]
    optimal_mu: list[float]
    delivered_mu: list[float]


class Beam(Message):
    gantry_deg: float
    collimator_deg: float
    couch_deg: float
    leaf_boundaries_mm: list[float]
    segments: list[Segment]
    fluence: Fluence


class Registration(Message):
    registration_id: str
    method: str
    density: str
    series_uid: str
    frame_of_reference_uid: str
    couch_shift_mm: list[float] | None
    bone_correlation: float
    rotation_deg: float
    similarity_rigid: float
    similarity: float
    least_jacobian: float
    inconsistency_mm: float
    shading_hu: float
    volume_ratios: dict[str, float]
    warnings: list[str]
    seconds: float


class Result(Message):
    format: int = 1
    notice: str = NOTICE
    software_version: str
    case_id: str
    patient_id: str
    fraction: int
    protocol: str
    prescription_gy: float
    fractions_planned: int
    machine: str
    status: Status
    recommended: Choice | None = None
    warnings: list[str]
    frame_of_reference_uid: str
    isocenter_mm: list[float]
    couch_shift_mm: list[float] | None = None
    density: str = "planning CT"
    goals: list[Goal]
    segments: int
    monitor_units: float | None
    indices: Indices
    scheduled: Score | None = None
    optimum: Optimum
    registration: Registration | None = None
    check_difference_percent: float | None
    seconds: dict[str, float]
    roles: dict[str, str]
    plan_uid: str
    dvhs: list[Dvh]
    beams: list[Beam]


class CaseSummary(Message):
    case_id: str
    patient_id: str
    protocol: str
    status: Status
    created_at: str


class FractionSummary(Message):
    fraction: int
    status: Status
    recommended: Choice | None
    delivered: Choice | None
    created_at: str
    caller: str
    monitor_units: float | None
    goals: list[Goal]
    scheduled_goals: list[Goal]
    warnings: int


class CaseDetails(Message):
    summary: CaseSummary
    roles: dict[str, str]
    frame_of_reference_uid: str
    series_uid: str
    protocol_toml: str
    machine_toml: str
    fractions: list[FractionSummary]


class CasePage(Message):
    cases: list[CaseSummary]
    next_page_token: str


class Course(Message):
    fractions_delivered: int
    fractions_planned: int
    dvhs: list[Dvh]
    eqd2_dvhs: list[Dvh]
    alpha_beta_gy: dict[str, float]
    warnings: list[str]
