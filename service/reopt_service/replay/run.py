"""A replay of some cases, and its summary."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from reopt.case import Case
from reopt.errors import InputError
from reopt.evaluate.accumulate import Accumulation
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.uncertainty import summed_gy
from reopt.kernels import on_all_cores
from reopt.protocol.schema import Protocol
from reopt_registration.organ_shifts import organ_shifts
from reopt_service.contract.requests import Service, fingerprint
from reopt_service.replay import scenarios
from reopt_service.replay.courses import Courses, Resampling, resample
from reopt_service.replay.days import (
    PLANS,
    Replayed,
    ReplayedDay,
    Variant,
    plan_variant,
    replay_day,
    uniform_margin_mm,
    with_margin,
)
from reopt_service.replay.margins import needed_margin
from reopt_service.replay.points import Points, Treated
from reopt_service.replay.remote import remote_replay
from reopt_service.replay.scenarios import Day
from reopt_service.replay.tasks import Runner, Task, key_of
from reopt_service.store.archive import unpack
from reopt_service.store.records import CaseRecord

IMAGES_AT_ONCE = 12  # of the user's own, which are held in memory until they are replayed


@dataclass(frozen=True)
class Scenario:
    name: str
    seeds: Sequence[int] = (0,)
    fractions: int | None = None
    cone_beam: bool = False
    folders: Sequence[Path] = ()
    roles: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Arm:
    """One case at one margin. The last three are empty where the days are no course."""

    case_id: str
    margin: str
    protocol: Protocol
    targets: Sequence[str]
    days: list[Replayed]
    accumulated: dict[str, dict[str, Dvh]] = field(default_factory=dict)  # by plan and structure
    eqd2: dict[str, dict[str, Dvh]] = field(default_factory=dict)
    courses: dict[str, Courses] = field(default_factory=dict)  # by plan

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [{"case": self.case_id, "margin_mm": self.margin, **day.row} for day in self.days]

    @property
    def summary(self) -> dict[str, Any]:
        rows = [day.row for day in self.days]
        summary: dict[str, Any] = {"case": self.case_id, "margin_mm": self.margin, "days": len(rows)}
        summary["refused"] = sum(row["status"] == "refused" for row in rows)
        for key in ("met", "met_with_margin") if self.accumulated else ("met",):
            summary |= {
                f"{plan}_{key}_percent": 100
                * sum(row.get(f"{plan}_{key}", False) for row in rows)
                / len(rows)
                for plan in PLANS
            }
        shares = {f"{plan}_acceptable": [self._is_acceptable(row, plan) for row in rows] for plan in PLANS}
        shares["adapting_recommended"] = [row.get("recommended") == "adapted" for row in rows]
        shares["for_review"] = [bool(row.get("reviews")) for row in rows]
        summary |= {f"{name}_percent": 100 * sum(holds) / len(rows) for name, holds in shares.items()}
        for plan, courses in self.courses.items():
            if courses.covered is not None:
                summary[f"{plan}_courses_covered_percent"] = courses.figures["covered_percent"]
        for name in self.accumulated.get("adapted", ()):
            for unit, sums in ("gy", self.accumulated), ("eqd2_gy", self.eqd2):
                for plan in PLANS:
                    dvh = sums[plan][name]
                    figure, gy = (
                        ("D99", dvh.dose_at_percent(99)) if name in self.targets else ("mean", dvh.mean_gy)
                    )
                    summary[f"{plan}_{name}_{figure}_{unit}"] = round(gy, 2)
        return summary

    def _is_acceptable(self, row: dict[str, Any], plan: str) -> bool:
        """The rows' values are rounded, so a goal that is met is not judged again."""
        missed = row.get(f"{plan}_missed", "").split("; ")
        return row["status"] != "refused" and all(
            goal.variation.holds(row[f"{plan} {goal}"]) for goal in self.protocol.goals if str(goal) in missed
        )

    @property
    def latency(self) -> dict[str, Any]:
        seconds = [day.seconds for day in self.days if day.seconds is not None]
        percentiles = {
            f"p{p}_seconds": float(np.percentile(seconds, p)) if seconds else None for p in (50, 95, 100)
        }
        return {"case": self.case_id, "margin_mm": self.margin, **percentiles}


def replay(
    service: Service,
    case_id: str,
    scenario: Scenario,
    margins: Sequence[str],
    how: Resampling,
    runner: Runner,
    live: bool = False,
    on_note: Callable[[str], None] = lambda text: None,
) -> list[Arm]:
    """`live` has the service make the plans."""
    details = service.get_case(case_id)
    content = service.export_fraction(case_id, details.reference, ["case.npz"])[0].content
    record, is_course = unpack(CaseRecord, content), scenario.name != "organ-shifts"
    protocols = {margin: with_margin(record.protocol, margin) for margin in margins}
    if set(margins) != {"case"} and record.protocol.target_doses_gy.keys() & record.structures.keys():
        raise InputError(f"The case {case_id!r} has a drawn PTV, so --margin would change nothing.")
    if record.imported and (live or is_course or set(margins) != {"case"}):
        raise InputError(
            "A case on an imported matrix replays only organ-shifts, at its own margin, without --server."
        )
    batches: Iterable[list[Day]]
    if scenario.name != "days":
        batches = [_made_up(scenario, record)]
    elif scenario.folders:
        batches = _batched(scenarios.folders(scenario.folders, scenario.roles))
    else:
        batches = _batched(scenarios.stored_days(service, details, on_note))

    case, case_key = record.rebuilt(), key_of(content)
    variants = {
        m: Variant(each, Points.of(case, each) if is_course else None) for m, each in protocols.items()
    }

    def replayed(treat: Callable[..., bytes], bulk: object) -> Iterator[Replayed]:
        for days in batches:
            keys = [key_of(case_key, tuple(protocols), fingerprint(vars(day)), live) for day in days]
            tasks: dict[str, Task] = {key: (treat, bulk, (day,)) for key, day in zip(keys, days, strict=True)}
            done = runner.run(f"{case_id}, days", tasks)
            for key, day in zip(keys, days, strict=True):
                names = {"day": day.name} | (
                    {"seed": day.seed} if isinstance(day, scenarios.Simulated) else {}
                )
                for each in unpack(ReplayedDay, done.pop(key)).margins:
                    yield replace(each, row=names | each.row)

    if live:
        with remote_replay(service, case) as treat_remotely:
            outcomes = list(replayed(treat_remotely, variants))
    else:
        planning: dict[str, Task] = {
            key_of(case_key, m): (plan_variant, content, (m,)) for m in protocols if m != "case"
        }
        planned = runner.run(f"{case_id}, plans", planning) if planning else {}
        variants = {
            m: replace(v, case=planned.get(key_of(case_key, m), content)) for m, v in variants.items()
        }
        outcomes = list(replayed(replay_day, variants))
    if scenario.name == "days" and all(each.row["status"] == "refused" for each in outcomes):
        row = outcomes[0].row
        raise InputError(f"No day could be replayed. The first, {row['day']!r}, is refused: {row['note']}")

    arms, targets = list[Arm](), record.protocol.drawn_targets(record.structures)
    for margin, variant in variants.items():
        runner.on_stage(f"{case_id}, courses: {len(arms)} of {len(variants)}")
        days = [each for each in outcomes if each.margin == margin]
        arm = Arm(case_id, margin, variant.protocol, targets, days)
        arms.append(_summed(arm, case, variant.points, how) if variant.points else arm)
    return arms


def needed_margins(arms: Sequence[Arm], how: Resampling) -> list[dict[str, Any]]:
    """For each case and plan, among the margins that are the same all round."""
    found: dict[tuple[str, str], dict[float, Courses]] = {}
    for arm in arms:
        for plan, courses in arm.courses.items():
            if courses.coverage is not None and (mm := uniform_margin_mm(arm.protocol)) is not None:
                found.setdefault((arm.case_id, plan), {})[mm] = courses
    return [{"case": case_id, **needed_margin(each, plan, how)} for (case_id, plan), each in found.items()]


def _made_up(scenario: Scenario, record: CaseRecord) -> list[Day]:
    if scenario.name == "organ-shifts":
        return [scenarios.OrganShift(name) for name in organ_shifts(record.structures)]
    count = scenario.fractions or record.protocol.fractions
    return [
        scenarios.Simulated(seed, number + 1, count, scenario.cone_beam)
        for seed in scenario.seeds
        for number in range(count)
    ]


def _batched(days: Iterator[Day]) -> Iterator[list[Day]]:
    while batch := list(islice(days, IMAGES_AT_ONCE)):
        yield batch


def _summed(arm: Arm, case: Case, points: Points, how: Resampling) -> Arm:
    """The first seed's days as they were, and then whole courses with their errors."""
    by_seed: dict[int, list[Treated]] = {}
    for day in arm.days:
        if day.treated:
            by_seed.setdefault(day.row.get("seed", 0), []).append(day.treated)
    if not by_seed:
        return arm
    protocol, drawn = arm.protocol, case.anatomy.structures
    spans = {name: points.spans[name] for name in drawn if name != "body"}

    def by_structure(values: Any) -> dict[str, Any]:
        return {name: values[span] for name, span in spans.items()}

    ratios, planned_gy = {n: protocol.alpha_beta_of(n) for n in spans}, points.planned_gy / protocol.fractions
    sums = {plan: Accumulation(by_structure(points.cc), ratios, by_structure(planned_gy)) for plan in PLANS}
    for treated in next(iter(by_seed.values())):
        for plan, total in sums.items():
            (gy,) = summed_gy([treated.by(plan)], np.zeros((1, 1, 3)), points.planned_gy)
            total.add(by_structure(gy / protocol.fractions))
    physical, eqd2 = ({plan: total.dvhs(flag) for plan, total in sums.items()} for flag in (False, True))
    courses = on_all_cores(lambda plan: resample(protocol, drawn, points, by_seed, plan, how), PLANS)
    return replace(arm, accumulated=physical, eqd2=eqd2, courses=dict(zip(PLANS, courses, strict=True)))
