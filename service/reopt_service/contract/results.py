"""What calls answer. The fields are those of proto/reopt/v1/reopt.proto, which describes them."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from reopt.findings import Finding, stored

Status = Literal["met", "relaxed"]
Choice = Literal["adapted", "scheduled", "neither"]
SolverName = Literal["interior", "highs"]

NOTICE = "Research software, not a medical device. Do not treat patients with it."


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class WithFindings(Message):
    findings: list[Finding] = Field(default_factory=list)
    warnings: list[str]  # their texts

    @model_validator(mode="before")
    @classmethod
    def _from_texts(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return values | {"findings": stored(values.get("findings", ()), values.get("warnings", ()))}

    @property
    def reviews(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "review"]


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
    acceptable_limit: float | None = None
    acceptable: bool | None = None  # always, if it is only reported
    only_reported: bool = False
    percent_of_gy: float | None = None  # if the goal has a dose in %

    @property
    def label(self) -> str:
        return self.goal + (f" (100% = {self.percent_of_gy:g} Gy)" if self.percent_of_gy else "")

    @property
    def amount(self) -> str:
        return f"{self.value:.1f} {self.unit}" if self.unit else f"{self.value:.2f}"

    @property
    def verdict(self) -> str:
        if self.met:
            return "met"
        return (
            "missed, only reported" if self.only_reported else "acceptable" if self.acceptable else "MISSED"
        )


class Dvh(Message):
    structure: str
    volume_cc: float
    mean_gy: float
    dose_gy: list[float]
    volume_percent: list[float]


class Complexity(Message):
    mcs: float
    small_aperture_share: float
    mu_per_gy: float

    def __str__(self) -> str:
        return (
            f"{self.mu_per_gy:.0f} MU/Gy, a modulation complexity score of {self.mcs:.2f}, and "
            f"{self.small_aperture_share:.0%} of openings under 10 mm."
        )


class Score(Message):
    status: Status
    goals: list[Goal]
    segments: int
    monitor_units: float | None
    delivery_seconds: float | None = None
    complexity: Complexity | None = None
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
    method: str = ""
    goals: list[Goal] = Field(default_factory=list)  # of the LP's own fluence
    cold: bool = False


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


class ControlPoint(Message):
    gantry_deg: float
    cumulative_mu: float
    jaws_mm: list[float]
    x1_leaves_mm: list[float]
    x2_leaves_mm: list[float]


class Sector(Message):
    gantry_deg: float
    fluence: Fluence


class Beam(Message):
    gantry_deg: float
    collimator_deg: float
    couch_deg: float
    leaf_boundaries_mm: list[float]
    segments: list[Segment]
    fluence: Fluence
    technique: str = "step-and-shoot"
    control_points: list[ControlPoint] = Field(default_factory=list)
    sectors: list[Sector] = Field(default_factory=list)


class Registration(WithFindings):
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
    seconds: float
    density_sources: str = ""
    image_dates: dict[str, str] = Field(default_factory=dict)
    image_digest: str = ""
    phase: int = 1


class Compared(Message):
    mean_gy: float
    mean_ratio: float
    figure: str
    figure_gy: float
    figure_ratio: float


class Verification(Message):
    format: int = 1
    plan: Choice
    plan_uid: str
    passed: bool
    verdict: str
    gamma_pass_percent: float
    uncertainty_percent: float
    histories: int
    seconds: float
    structures: dict[str, Compared]


class PositionCheck(WithFindings):
    format: int = 1
    fraction: int
    plan: Choice
    plan_uid: str
    verdict: Literal["go", "shift", "adapt"]
    reason: str
    couch_shift_mm: list[float]
    rotation_deg: float
    goals: list[Goal]
    series_uid: str
    created_at: str
    seconds: float


class Gamma(Message):
    passed: bool
    verdict: str
    gamma_pass_percent: float
    points: int
    dose_ratio: float
    dose_percent: float
    distance_mm: float
    threshold_percent: float
    pass_percent: float


class Qa(Message):
    format: int = 1
    plan_uid: str
    diameter_mm: float
    isocenter_gy: float
    gamma: Gamma | None = None


class Result(WithFindings):
    format: int = 1
    notice: str = NOTICE
    software_version: str
    case_id: str
    patient_id: str
    patient_name: str = ""
    created_at: str = ""
    fraction: int
    phase: int = 1
    protocol: str
    prescription_gy: float
    fractions_planned: int
    machine: str
    status: Status
    recommended: Choice | None = None
    reason: str = ""
    frame_of_reference_uid: str
    isocenter_mm: list[float]
    couch_shift_mm: list[float] | None = None
    couch_rotation_deg: list[float] | None = None
    density: str = "planning CT"
    density_sources: str = ""
    depth_changes_mm: list[float] = Field(default_factory=list)
    volume_ratios: dict[str, float] = Field(default_factory=dict)
    goals: list[Goal]
    segments: int
    monitor_units: float | None
    delivery_seconds: float | None = None
    complexity: Complexity | None = None
    indices: Indices
    scheduled: Score | None = None
    optimum: Optimum
    registration: Registration | None = None
    dose_engine: str = "pencil beam"
    check_difference_percent: float | None
    seconds: dict[str, float]
    roles: dict[str, str]
    plan_uid: str
    scheduled_plan_uid: str = ""
    edit_revision: int = 0
    verifications: list[Verification] = Field(default_factory=list)
    position_checks: list[PositionCheck] = Field(default_factory=list)
    dvhs: list[Dvh]
    beams: list[Beam]

    @property
    def is_reference(self) -> bool:
        """Of its phase. Every other result is a day's."""
        return self.scheduled is None

    def score_of(self, plan: Choice) -> "Score | Result":
        """That plan's own status, goals, segments and MU. The reference plan answers to either name."""
        return self.scheduled if self.scheduled and plan == "scheduled" else self

    def name_of(self, plan: str) -> str:
        if not self.is_reference:
            return f"the {plan} plan of result {self.fraction}"
        return f"the reference plan of phase {self.phase}" if self.fraction else "the reference plan"

    def uid_of(self, plan: Choice) -> str:
        return self.scheduled_plan_uid if self.scheduled and plan == "scheduled" else self.plan_uid

    def verification(self, plan: Choice) -> Verification | None:
        return next((each for each in self.verifications if each.plan == plan or not self.scheduled), None)

    def to_acknowledge(self, plan: Choice) -> list[str]:
        """The findings for review, and the goals that this plan misses beyond their acceptable variation."""
        missed = (goal for goal in self.score_of(plan).goals if not (goal.met or goal.acceptable))
        return [
            *(finding.text for finding in self.reviews),
            *(f"The plan misses '{goal.structure} {goal.goal}'." for goal in missed),
        ]


class CaseSummary(Message):
    case_id: str
    patient_id: str
    protocol: str
    status: Status
    created_at: str
    patient_name: str = ""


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
    reviews: int = 0
    day: int = 0
    registration_id: str = ""
    edit_revision: int = 0
    approved: Choice | None = None
    sent: bool = False
    segments: int = 0
    scheduled_status: Status | None = None
    scheduled_monitor_units: float | None = None
    scheduled_segments: int = 0
    approved_uid: str = ""
    obstacle: str = ""
    refusal: str = ""
    phase: int = 1


class ImageSummary(Message):
    registration_id: str
    created_at: str
    caller: str
    date: str
    reviews: int
    edit_revision: int
    phase: int = 1


class Phase(Message):
    number: int
    reference: int
    change: str
    created_at: str
    caller: str
    protocol: str
    machine: str
    fraction_gy: float
    fractions_planned: int
    fractions_delivered: int
    first_date: str
    last_date: str


class Gap(Message):
    after: str
    before: str
    days: int


class Event(Message):
    kind: Literal[
        "approved",
        "sent",
        "delivered",
        "withdrawn",
        "exported",
        "sending",
        "failed",
        "refused",
        "verifying",
        "unverified",
        "accepted",
        "adopted",
        "position",
    ]
    fraction: int
    plan: Choice
    plan_uid: str = ""
    date: str = ""
    text: str = ""
    caller: str
    created_at: str
    stands: bool
    destination: str = ""
    arrived: list[str] = Field(default_factory=list)
    plan_left: bool = False
    warnings: list[str] = Field(default_factory=list)
    commitment: str = ""
    acknowledged: list[str] = Field(default_factory=list)
    monte_carlo: str = ""


class CaseDetails(Message):
    summary: CaseSummary
    roles: dict[str, str]
    frame_of_reference_uid: str
    series_uid: str
    protocol_toml: str
    machine_toml: str
    fractions: list[FractionSummary]
    patient_name: str = ""
    images: list[ImageSummary] = Field(default_factory=list)
    events: list[Event] = Field(default_factory=list)
    findings: list[Finding] = Field(default_factory=list)
    hold: str = ""
    next_page_token: str = ""
    phases: list[Phase] = Field(default_factory=list)

    @property
    def reference(self) -> int:
        """The number of the result that is the reference plan now."""
        return self.phases[-1].reference if self.phases else 0


class CasePage(Message):
    cases: list[CaseSummary]
    next_page_token: str
    warnings: list[str] = Field(default_factory=list)


class Loss(Message):
    case_id: str
    text: str
    accepted: bool


class StoreCheck(Message):
    losses: list[Loss]


class Course(WithFindings):
    fractions_delivered: int
    fractions_planned: int
    dvhs: list[Dvh]
    eqd2_dvhs: list[Dvh]
    alpha_beta_gy: dict[str, float]
    goals_so_far: list[Goal] = Field(default_factory=list)
    goals_projected: list[Goal] = Field(default_factory=list)
    phases: list[Phase] = Field(default_factory=list)
    prescription_gy: float = 0
    dates: list[str] = Field(default_factory=list)
    gaps: list[Gap] = Field(default_factory=list)
    overall_days: int = 0


def shift_in_words(shift_mm: Sequence[float]) -> str:
    ways = (
        ("to the patient's right", "to the patient's left"),
        ("anterior", "posterior"),
        ("towards the feet", "towards the head"),
    )
    return "move the patient " + ", ".join(
        f"{abs(mm):.1f} mm {way[mm > 0]}" for mm, way in zip(shift_mm, ways, strict=True)
    )
