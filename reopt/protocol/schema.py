"""The protocol file. docs/protocols.md describes every key."""

from collections.abc import Collection, Mapping
from functools import cached_property
from graphlib import CycleError
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from reopt import datafile
from reopt.datafile import Section
from reopt.errors import InputError
from reopt.protocol.beams import Beams, inherited
from reopt.protocol.derived import Derived, Role
from reopt.protocol.effect import UniformDose, eqd2_gy, physical_gy
from reopt.protocol.goals import EQD2, Criterion, parse_criterion, with_dose_unit
from reopt.protocol.lineage import Lineage
from reopt.protocol.objective import Objective

FOLDER = Path(__file__).parent / "builtin"
DEFAULT_PROTOCOL = "prostate-78"
UID_PATTERN = r"^[0-9][0-9.]{1,62}[0-9]$"

Gray = Annotated[float, Field(gt=0, le=200)]
CtNumber = Annotated[int, Field(ge=-1024, le=32767)]
# For a protocol that has no table of its own. Stored cases rely on it.
DEFAULT_MEDIAN_HU = {
    "ctv": (-250, 250),
    "bladder": (-130, 700),
    "femur_left": (90, 32767),
    "femur_right": (90, 32767),
}


class Goal(Section):
    structure: Role
    goal: str
    priority: Literal[1, 2, 3] = 2  # 1 is given up last
    mandatory: bool = False
    acceptable: str | None = None  # a variation that is tolerated, like "107%"
    optimize: bool = True  # or it is only reported, and decides nothing
    percent_of: Gray | Role | None = None  # a dose or a target; see `Protocol.reference_gy` for the default
    whole_course: bool = False  # an upper limit on the sum over all phases

    @field_validator("goal")
    @classmethod
    def _in_standard_spelling(cls, text: str) -> str:
        return str(parse_criterion(text))

    @cached_property
    def criterion(self) -> Criterion:
        return parse_criterion(self.goal)

    @cached_property
    def variation(self) -> Criterion:
        """The goal with the acceptable limit in place of its own."""
        name, relation = self.criterion.name, self.criterion.relation
        if self.acceptable is None:
            return self.criterion
        return parse_criterion(f"{name} {relation} {self.acceptable.lstrip('<>=≤≥ ')}")

    @model_validator(mode="after")
    def _variation_is_looser(self) -> Self:
        own, other = self.criterion.limit, self.variation.limit
        if own.unit != other.unit or self.criterion.value_sign * (other.value - own.value) < 0:
            raise ValueError(
                f"the acceptable {self.acceptable!r} must be looser than {self.goal!r}, and in "
                f"{own.unit or 'no unit'}"
            )
        return self

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.mandatory and not self.optimize:
            raise ValueError(f"the goal {self.goal!r} cannot be both mandatory and only reported")
        if self.percent_of and self.criterion.dose.unit != "%":
            raise ValueError(f"the goal {self.goal!r} has a percent_of, and no dose in %")
        if self.whole_course and (self.criterion.sign < 0 or self.criterion.dose.unit == "%"):
            raise ValueError(f"the goal {self.goal!r} is for the whole course, so it must limit a dose in Gy")
        if self.criterion.is_ratio and self.structure == "body":
            raise ValueError(f"the goal {self.goal!r} compares the body with a target: name that target")
        return self

    def __str__(self) -> str:
        return f"{self.structure} {self.goal}"


class Delivery(Section):
    technique: Literal["step-and-shoot", "sliding-window"] = "step-and-shoot"  # of fixed beams
    max_segments_per_beam: int = Field(8, ge=1, le=40)
    max_mu_per_gy: float | None = Field(None, ge=50)
    unflattened_mu_factor: float = Field(1, ge=1, le=3)  # on that limit: such a beam gives less for each MU


class Gain(Section):
    """What adapting must gain to be recommended, in % of the prescription."""

    goal_percent: float = Field(
        0.5, ge=0, le=20
    )  # on a goal that the scheduled plan does not acceptably meet
    organ_percent: float = Field(4, ge=0, le=100)  # in a spared organ's mean


class DailyLimits(Section):
    """How far today's target may differ from the planned one. Half of a limit is for review."""

    target_shift_mm: float = Field(25, gt=0, le=40)
    target_volume_change: float = Field(0.6, gt=0, le=10)
    target_shrinkage: float = Field(0, ge=0, le=0.95)  # the share of its volume that a tumour may lose


class ContourReview(Section):
    """How far a day's contour may differ from the planned one before it is for review."""

    target_surface_mm: float = Field(6, gt=0, le=50)  # once the two are laid over each other
    target_length_mm: float = Field(5.5, gt=0, le=50)
    organ_volume_ratio: float = Field(2.5, gt=1, le=100)


class MonteCarlo(Section):
    """What a plan must reach to be confirmed. The gamma test's defaults are TG-218's (Miften et al. 2018)."""

    gamma_percent: float = Field(3, ge=1, le=10)  # of the prescription
    gamma_mm: float = Field(2, ge=0.5, le=5)
    threshold_percent: float = Field(10, ge=5, le=80)  # points with less of the prescription are left out
    pass_percent: float = Field(95, ge=50, le=100)
    mean_percent: float = Field(3, ge=0.5, le=10)  # by which a target's mean may differ
    region_percent: float = Field(0.3, gt=0, le=100)  # of the points, that may fail in one piece


class Protocol(Section):
    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=64)
    dose_gy: Gray
    fractions: int = Field(ge=1, le=100)
    machine: str = "generic-6mv"
    dose_model: Literal["pencil-beam", "geometric", "nizin"] = "pencil-beam"
    single_slice: bool = False  # through the isocentre
    voxel_mm: float = Field(2.5, ge=1, le=10)
    targets: dict[Role, Gray] = Field(default_factory=dict)
    optional: tuple[Role, ...] = ()  # roles whose goals apply only where they are drawn
    beams: Beams
    structures: dict[Role, Derived] = Field(default_factory=dict, max_length=40)
    goals: tuple[Goal, ...] = Field(min_length=1, max_length=100)
    densities: dict[Role, Annotated[float, Field(ge=0, le=15)]] = Field(
        default_factory=dict
    )  # of drawn structures
    objective: Objective = Objective()
    delivery: Delivery = Delivery()
    daily_limits: DailyLimits = DailyLimits()
    contour_review: ContourReview = ContourReview()
    median_hu: dict[Role, tuple[CtNumber, CtNumber]] = Field(default_factory=DEFAULT_MEDIAN_HU.copy)
    worthwhile_gain: Gain = Gain()
    monte_carlo: MonteCarlo = MonteCarlo()
    alpha_beta_gy: dict[Role, Gray] = Field(default_factory=dict)  # for EQD2; 3 where none is given
    # By target: what the clinic's record sums its dose under.
    dose_reference_uids: dict[Role, Annotated[str, Field(pattern=UID_PATTERN)]] = Field(default_factory=dict)

    @property
    def technique(self) -> str:
        return "arc" if self.beams.arcs else self.delivery.technique

    @property
    def target_doses_gy(self) -> dict[str, float]:
        return self.targets or {"ptv": self.dose_gy}

    @property
    def sparing(self) -> dict[str, float]:
        """The price of each organ's mean dose. By default it is 1 for every organ that a goal limits."""
        if self.objective.sparing is not None:
            return self.objective.sparing
        limits = (goal for goal in self.optimized_goals if goal.criterion.sign > 0)
        limited = (name for goal in limits for name in self.drawn_sources(goal.structure))
        treated = [*self.target_doses_gy, *(goal.structure for goal in self.coverage_goals)]
        others = {"body", *self.optional, *(each for name in treated for each in self.drawn_sources(name))}
        return {name: 1.0 for name in limited if name not in others}

    @property
    def fall_off(self) -> float:
        """A protocol that prices no organ, and says nothing of it, prices no spill either."""
        return (
            float(self.objective.sparing != {})
            if self.objective.fall_off is None
            else self.objective.fall_off
        )

    @classmethod
    def based_on(cls, base: Mapping[str, Any], changes: Mapping[str, Any], name: str = "") -> dict[str, Any]:
        beams = inherited(base.get("beams", {}), changes.get("beams"), name)
        return datafile.merged({**base, "beams": beams}, changes)

    def without(self, absent: Collection[str]) -> "Protocol":
        """Less whatever concerns these optional structures. The others are then needed."""
        recipes, gone = self.lineage.without(absent)
        tables = {
            key: table and {n: v for n, v in table.items() if n not in gone}
            for key in ("sparing", "weights")
            for table in [getattr(self.objective, key)]
        }
        goals = tuple(
            goal.model_copy(update={"percent_of": self.percent_gy(goal)}) if goal.percent_of in gone else goal
            for goal in self.goals
            if goal.structure not in gone
        )
        objective = self.objective.model_copy(update=tables)
        return self.model_copy(
            update={
                "goals": goals,
                "structures": recipes,
                "objective": objective,
                "optional": (),
                "targets": {n: gy for n, gy in self.targets.items() if n not in gone},
                "densities": {n: d for n, d in self.densities.items() if n not in gone},
            }
        )

    def changed(self, changes: Mapping[str, Any], source: str) -> "Protocol":
        """As if a file were based on this one. `source` is what an error blames."""
        return datafile.validate(Protocol, self.based_on(self.model_dump(exclude_none=True), changes), source)

    def for_beam(self, flattened: bool) -> "Protocol":
        """With the limit on MU that holds for it."""
        if flattened or not (most := self.delivery.max_mu_per_gy):
            return self
        limit = {"max_mu_per_gy": most * self.delivery.unflattened_mu_factor, "unflattened_mu_factor": 1}
        return self.model_copy(update={"delivery": self.delivery.model_copy(update=limit)})

    def reference_gy(self, structure: str) -> float:
        """What 100% means on this structure: its target's dose, or else the prescription."""
        return self.lineage.dose_gy(structure) or self.dose_gy

    def percent_gy(self, goal: Goal) -> float:
        """What a dose of 100% is, in this goal."""
        if isinstance(goal.percent_of, str):
            return self.target_doses_gy[goal.percent_of]
        return goal.percent_of or self.reference_gy(goal.structure)

    def alpha_beta_of(self, structure: str) -> float:
        """A union, a part, and whatever has a goal in EQD2 default to the lowest of their sources'."""
        recipe = self.structures.get(structure)
        in_eqd2 = any(goal.structure == structure and goal.criterion.dose.unit == EQD2 for goal in self.goals)
        if recipe and (in_eqd2 or recipe.within or recipe.shrinks or len(recipe.parts) > 1):
            return self._inherited_alpha_beta(structure)
        return self.alpha_beta_gy.get(structure, 3.0)

    def _inherited_alpha_beta(self, name: str) -> float:
        if name in self.alpha_beta_gy or name not in self.structures:
            return self.alpha_beta_gy.get(name, 3.0)
        return min(map(self._inherited_alpha_beta, self.structures[name].parts))

    @property
    def planning_volumes(self) -> set[str]:
        """The structures that are no tissue: PTVs, margins, overlaps, and what is made of those."""
        names = {name for name in (*self.roles, *self.optional, *self.structures) if name.startswith("ptv")}
        for name in self.lineage.build_order:
            recipe = self.structures[name]
            widths = (*recipe.gap_mm.margin, *(recipe.margin_mm.margin if recipe.margin_mm else ()))
            if any(widths) or recipe.within or names & {*recipe.inputs}:
                names.add(name)
        return names

    def limit_gy(self, goal: Goal) -> float:
        """The physical dose at which the goal stands."""
        dose = goal.criterion.dose
        if dose.unit == EQD2:
            return physical_gy(dose.value, self.fractions, self.alpha_beta_of(goal.structure))
        return dose.absolute(self.percent_gy(goal))

    def expressed(self, goal: Goal, gy: float) -> float:
        """A physical dose, in the unit of the goal's dose."""
        dose = goal.criterion.dose
        if dose.unit == EQD2:
            return eqd2_gy(gy, self.fractions, self.alpha_beta_of(goal.structure))
        return dose.expressed(gy, self.percent_gy(goal))

    def uniform_dose(self, goal: Goal, per_gy: float = 1.0) -> UniformDose | None:
        """For a goal on a mean that is not linear in the dose, of which there are `per_gy` units in a Gy."""
        criterion = goal.criterion
        if criterion.is_mean and criterion.dose.unit == EQD2:
            return UniformDose(criterion.a, per_gy * self.fractions * self.alpha_beta_of(goal.structure))
        return UniformDose(criterion.a) if criterion.a != 1 else None

    @property
    def lineage(self) -> Lineage:
        return Lineage(self.structures, self.target_doses_gy)

    def drawn_sources(self, name: str, drawn: Collection[str] = ()) -> list[str]:
        """The drawn structures that a derived one goes back to."""
        names = self.lineage.ancestors(name, drawn)
        return [each for each in names if each in drawn or each not in self.structures]

    def drawn_source(self, name: str, drawn: Collection[str]) -> str:
        """The first of them."""
        return self.drawn_sources(name, drawn)[0]

    def drawn_targets(self, drawn: Collection[str]) -> list[str]:
        """The targets that are drawn, and the drawn structures that the others grow from."""
        sources = (each for name in self.target_doses_gy for each in self.drawn_sources(name, drawn))
        return list(dict.fromkeys(sources))

    def main_target(self, drawn: Collection[str]) -> str:
        """The drawn structure that the isocentre follows."""
        return self.drawn_targets(drawn)[0]

    @property
    def optimized_goals(self) -> list[Goal]:
        return [goal for goal in self.goals if goal.optimize]

    @property
    def coverage_goals(self) -> list[Goal]:
        """Those that ask for dose."""
        return [goal for goal in self.optimized_goals if goal.criterion.sign < 0]

    @property
    def roles(self) -> list[str]:
        """The structures that somebody has to draw. The body is not among them: it can be derived."""
        sources = [name for recipe in self.structures.values() for name in recipe.inputs]
        named = [*self.target_doses_gy, *sources, *(goal.structure for goal in self.goals)]
        others = {*self.structures, *self.optional, "body"}
        return [
            name
            for name in dict.fromkeys([*named, *(self.objective.sparing or ()), *self.densities])
            if name not in others
        ]

    def wanted_roles(self, chosen: Collection[str]) -> list[str]:
        """Those that must be drawn, and those for which the user names a structure in place of a recipe."""
        known = [*self.roles, *self.optional, "body", *self.structures]
        if unknown := [role for role in chosen if role not in known]:
            raise InputError(
                f"The protocol {self.name!r} has no role {unknown[0]!r}. Its roles are {', '.join(known)}."
            )
        return list(dict.fromkeys([*self.roles, *(role for role in chosen if role != "body")]))

    @model_validator(mode="before")
    @classmethod
    def _doses_have_units(cls, table: Any) -> Any:
        if (
            not isinstance(table, dict)
            or not isinstance(goals := table.get("goals"), list)
            or not isinstance(gy := table.get("dose_gy"), int | float)
        ):
            return table
        written = (
            each | {"goal": with_dose_unit(each["goal"], gy)}
            if isinstance(each, dict) and isinstance(each.get("goal"), str)
            else each
            for each in goals
        )
        return table | {"goals": list(written)}

    @model_validator(mode="after")
    def _has_no_cycle(self) -> Self:
        if "body" in self.structures:
            raise ValueError("the body cannot be derived")
        try:
            _ = self.lineage.build_order
        except CycleError as error:
            circle = " needs ".join(map(repr, error.args[1][::-1]))
            raise ValueError(f"a structure cannot be derived from itself: {circle}") from None
        return self

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if unknown := set(self.objective.weights) - {"body", *self.roles, *self.optional, *self.structures}:
            raise ValueError(f"objective.weights names {min(unknown)!r}, which the protocol does not use")
        if derived := self.densities.keys() & self.structures.keys():
            raise ValueError(
                f"densities names {min(derived)!r}, which is derived; only a drawn structure can have one"
            )
        if backwards := [role for role, (least, most) in self.median_hu.items() if least >= most]:
            raise ValueError(f"median_hu.{backwards[0]} must be the least and then the most")
        if self.beams.arcs and (self.single_slice or self.dose_model != "pencil-beam"):
            raise ValueError("arcs need the pencil beam, and all slices")
        for goal in self.goals:
            if isinstance(goal.percent_of, str) and goal.percent_of not in self.target_doses_gy:
                raise ValueError(f"percent_of names {goal.percent_of!r}, which is not among the targets")
        if self.target_doses_gy.keys() <= self.lineage.without(self.optional)[1]:
            raise ValueError("every target is optional; at least one has to be needed")
        if self.single_slice and any(collimator or couch for _, collimator, couch in self.beams.angles):
            raise ValueError("a single slice needs the collimator and the couch at 0")
        return self

    @model_validator(mode="after")
    def _goals_make_sense(self) -> Self:
        lower_limits = self.coverage_goals
        upper_limits = [goal for goal in self.optimized_goals if goal.criterion.sign > 0]
        for target in self.target_doses_gy:
            if not any(goal.structure == target for goal in lower_limits):
                raise ValueError(f"the target {target!r} has no goal that asks for dose, like 'D99% >= 95%'")
        for lower, upper in product(lower_limits, upper_limits):
            if _bounds_the_same_tissue(lower, upper) and self.limit_gy(lower) > self.limit_gy(upper):
                raise ValueError(f"the goals '{lower}' and '{upper}' contradict each other")
        return self


def _bounds_the_same_tissue(lower: Goal, upper: Goal) -> bool:
    low, high = lower.criterion, upper.criterion
    if lower.structure != upper.structure:
        return upper.structure == "body" and high.metric == "max"
    if high.metric == "CV" or high.is_ratio:
        return False
    if low.volume and high.volume:
        return low.volume.unit == high.volume.unit and low.volume.value >= high.volume.value
    return low.metric == "min" or high.metric == "max" or low.metric == high.metric


def _believable(protocol: Protocol, source: str) -> Protocol:
    """A slip of the unit gives a goal that is always met. Stored cases are not asked this."""
    most_gy = max(protocol.dose_gy, *protocol.target_doses_gy.values())
    for goal in protocol.goals:
        gy = protocol.limit_gy(goal)
        too_high = gy > 2 * most_gy and not goal.whole_course
        if too_high or (goal.criterion.sign < 0 and gy < protocol.percent_gy(goal) / 10):
            size = "over twice" if gy > most_gy else "under a tenth of"
            raise InputError(
                f"{source} is not valid. The goal '{goal}' names {gy:g} Gy, {size} the prescription. "
                "Check its unit."
            )
    return protocol


def load_protocol(name_or_path: str | Path = DEFAULT_PROTOCOL) -> Protocol:
    return _believable(
        datafile.load(Protocol, name_or_path, FOLDER), f"The protocol {Path(name_or_path).name!r}"
    )


def parse_protocol(text: str | bytes) -> Protocol:
    return _believable(datafile.parse(Protocol, text, FOLDER, "The protocol"), "The protocol")
