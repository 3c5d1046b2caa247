"""A replay of some cases, and its summary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reopt.case import Case
from reopt.errors import InputError
from reopt.evaluate.accumulate import Accumulation
from reopt.evaluate.dvh import Dvh
from reopt.protocol.schema import Goal
from reopt_registration.organ_shifts import organ_shifts
from reopt_service.contract.requests import Service
from reopt_service.replay.days import (
    PLANS,
    Replayed,
    ReplayedDay,
    Scenario,
    plan_variant,
    replay_day,
    structure_points,
    with_margin,
)
from reopt_service.replay.remote import remote_replay
from reopt_service.replay.tasks import Runner, Task, key_of
from reopt_service.store.archive import unpack
from reopt_service.store.records import CaseRecord


@dataclass(frozen=True)
class Arm:
    """One case at one margin."""

    case_id: str
    margin: str
    days: list[Replayed]
    accumulated: dict[str, dict[str, Dvh]]  # by plan and structure; empty but for a course
    eqd2: dict[str, dict[str, Dvh]]
    targets: Sequence[str]
    goals: Sequence[Goal]

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {"case": self.case_id, "margin_mm": self.margin, "day": day.day, **day.row} for day in self.days
        ]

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
            goal.variation.holds(row[f"{plan} {goal}"]) for goal in self.goals if str(goal) in missed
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
    fractions: int | None,
    runner: Runner,
    live: bool,
) -> list[Arm]:
    content = service.export_fraction(case_id, 0, ["case.npz"])[0].content
    record = unpack(CaseRecord, content)
    protocols = {margin: with_margin(record.protocol, margin) for margin in margins}
    if set(margins) != {"case"} and record.protocol.target_doses_gy.keys() & record.structures.keys():
        raise InputError(f"The case {case_id!r} has a drawn PTV, so --margin would change nothing.")
    if record.imported and (live or scenario.name == "course" or set(margins) != {"case"}):
        raise InputError(
            "A case on an imported matrix replays only organ-shifts, at its own margin, without --server."
        )
    loaded = record.rebuilt()
    count = fractions or record.protocol.fractions
    days = (
        [str(n + 1) for n in range(count)]
        if scenario.name == "course"
        else list(organ_shifts(record.structures))
    )
    case_key = key_of(content)
    keys = {day: key_of(case_key, scenario, tuple(protocols), day, live) for day in days}

    if live:
        with remote_replay(service, loaded, protocols) as treat_remotely:
            tasks: dict[str, Task] = {keys[day]: (treat_remotely, None, (scenario, day)) for day in days}
            done = runner.run(f"{case_id}, days", tasks)
    else:
        planning: dict[str, Task] = {
            key_of(case_key, m): (plan_variant, content, (m,)) for m in protocols if m != "case"
        }
        planned = runner.run(f"{case_id}, plans", planning) if planning else {}
        variants = {margin: planned.get(key_of(case_key, margin), content) for margin in protocols}
        done = runner.run(
            f"{case_id}, days", {keys[day]: (replay_day, variants, (scenario, day)) for day in days}
        )
    outcomes = [outcome for day in days for outcome in unpack(ReplayedDay, done[keys[day]]).margins]
    return [
        _arm(case_id, loaded, margin, [each for each in outcomes if each.margin == margin])
        for margin in protocols
    ]


def _arm(case_id: str, loaded: Case, margin: str, days: list[Replayed]) -> Arm:
    protocol, points, grid = loaded.protocol, structure_points(loaded), loaded.setup.medium.grid
    cc = {name: each for name, (_, each) in points.items()}
    ratios = {name: protocol.alpha_beta_of(name) for name in points}
    fraction_gy = loaded.reference_gy / protocol.fractions
    planned_gy = {name: grid.interpolate(fraction_gy, places) for name, (places, _) in points.items()}
    sums = {plan: Accumulation(cc, ratios, planned_gy) for plan in PLANS if any(day.doses_gy for day in days)}
    for day in days:
        for plan, doses in day.doses_gy.items():
            sums[plan].add(doses)
    physical, eqd2 = ({plan: total.dvhs(flag) for plan, total in sums.items()} for flag in (False, True))
    return Arm(
        case_id,
        margin,
        days,
        physical,
        eqd2,
        protocol.drawn_targets(loaded.anatomy.structures),
        protocol.goals,
    )
