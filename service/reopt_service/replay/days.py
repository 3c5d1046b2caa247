"""One replayed day. Everything that it needs comes in as arguments, so that it can run on any machine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from reopt import datafile
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.case import Case, make_case
from reopt.checks.shape import is_same
from reopt.day import adapt
from reopt.errors import InputError, SolverError
from reopt.evaluate.scorecard import GoalScore, score
from reopt.fluence.closest import Solver
from reopt.protocol.patient import derive
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_registration import follow
from reopt_registration.by_contours import match_contours
from reopt_registration.deformation import Deformation
from reopt_service.contract.results import Goal, Result
from reopt_service.replay.points import Points, Treated, covered_targets
from reopt_service.replay.scenarios import Day, Input
from reopt_service.store.archive import pack, unpack
from reopt_service.store.records import CaseRecord, ResultRecord
from reopt_service.workflow import describe

PLANS = ("scheduled", "adapted")
Treat = Callable[[str], tuple[Result, ResultRecord]]  # by margin


@dataclass(frozen=True)
class Variant:
    """The case at one margin."""

    protocol: Protocol
    points: Points | None  # None where the days are no course, and are not summed
    case: bytes = b""  # empty where a server plans it


@dataclass(frozen=True)
class Replayed:
    """One day at one margin."""

    margin: str
    row: dict[str, Any]  # numbers and text only
    seconds: float | None = None
    treated: Treated | None = None


@dataclass(frozen=True)
class ReplayedDay:
    margins: tuple[Replayed, ...]


def with_margin(protocol: Protocol, margin: str) -> Protocol:
    """A margin of "5" is 5 mm all round, "10/7" is 7 mm at the back, and "case" the protocol's own."""
    if margin == "case":
        return protocol
    try:
        widths = dict(zip(("default", "posterior"), map(float, margin.split("/", 1)), strict=False))
        if min(widths.values()) < 0:
            raise ValueError
    except ValueError:
        raise InputError(
            f"--margin takes millimetres, like 5, or 10/7 for 7 at the back, not {margin!r}."
        ) from None
    if not (grown := _grown(protocol)):
        raise InputError(
            f"The protocol {protocol.name!r} grows no target by a margin, so there is none to vary."
        )
    table = protocol.model_dump(exclude_none=True)
    for name in grown:
        table["structures"][name]["margin_mm"] = widths
    return datafile.validate(Protocol, table, f"The margin {margin!r}")


def uniform_margin_mm(protocol: Protocol) -> float | None:
    """If all targets have one, in all directions."""
    margins = (protocol.structures[name].margin_mm for name in _grown(protocol))
    widths = {mm for each in margins if each for mm in each.margin}
    return widths.pop() if len(widths) == 1 else None


def _grown(protocol: Protocol) -> set[str]:
    """The last structure with a margin on the way to each target, which may be cropped from it."""

    def nearest(name: str) -> Iterator[str]:
        if not (recipe := protocol.structures.get(name)):
            return
        if recipe.margin_mm and not recipe.shrinks:
            yield name
        else:
            yield from (found for part in recipe.parts for found in nearest(part))

    return {found for name in protocol.target_doses_gy for found in nearest(name)}


def plan_variant(case: bytes, margin: str) -> bytes:
    """The stored case, planned again at another margin."""
    record = unpack(CaseRecord, case)
    protocol = with_margin(record.protocol, margin)
    return pack(CaseRecord.of(make_case(record.anatomy, protocol, record.machine, Solver(), Stopwatch())))


def replay_day(variants: Mapping[str, Variant], day: Day) -> bytes:
    """Through the same steps as ReOptimize, without a store. The image is registered once for all margins."""
    first = _loaded(next(iter(variants.values())).case)
    try:
        given = day.input(first)
        today, deformation = given.registered or (None, None)
        earlier = 0.0
        if given.scan:
            today = followed = follow(first, given.scan, watch=(registering := Stopwatch()))
            deformation, earlier = followed.registration.deformation, registering.seconds()["total"]
    except (InputError, SolverError) as error:
        return pack(ReplayedDay(tuple(_refused(margin, error) for margin in variants)))

    def treat(margin: str) -> tuple[Result, ResultRecord]:
        case, solver, watch = _loaded(variants[margin].case), Solver(), Stopwatch()
        adapted = adapt(case, today, given.contours, roles=given.roles, solver=solver, watch=watch)
        result = describe.timed(describe.day("replay", adapted, None, solver), watch, earlier)
        return result, ResultRecord.of(adapted.adapted, adapted.drawn, solver.name, "", adapted.scheduled)

    carried = today.structures if today else first.anatomy.structures
    return evaluate_day(variants, given, treat, carried, deformation.to_today if deformation else np.copy)


def evaluate_day(
    variants: Mapping[str, Variant],
    given: Input,
    treat: Treat,
    carried: Structures,
    registered: Callable[[Floats], Floats],
) -> bytes:
    """Tissue is followed by the truth, or else as it was `registered` and then to the day's own contours."""
    outcomes: list[Replayed] = []
    onto: Deformation | None = None
    for margin, variant in variants.items():
        try:
            result, record = treat(margin)
            row = _row(variant, given, result, record)
        except (InputError, SolverError) as error:
            outcomes.append(_refused(margin, error))
            continue
        treated = None
        if variant.points:
            assert record.scheduled_dose
            if given.truth:
                today_mm = given.truth[1].to_today(variant.points.mm)
            else:
                row["contours"] = ", ".join(redrawn := _redrawn(carried, record.drawn)) or "carried"
                today_mm = registered(variant.points.mm)
                if redrawn:
                    onto = onto or match_contours(carried, record.drawn)
                    today_mm = onto.to_today(today_mm)
                targets = *covered_targets(variant.protocol, record.drawn), *variant.protocol.target_doses_gy
                contours = {name: each for name, each in record.structures.items() if name in targets}
                today_mm = variant.points.within(today_mm, contours)
            doses = {"scheduled": record.scheduled_dose, "adapted": record.dose}
            treated = Treated.of(variant.points, today_mm, doses)
        outcomes.append(Replayed(margin, row, result.seconds["total"], treated))
    return pack(ReplayedDay(tuple(outcomes)))


def margin_volumes(protocol: Protocol, drawn: Structures) -> set[str]:
    """A margin exists to be used up: over a course, it is the CTV that must be covered."""
    asked = {goal.structure for goal in protocol.coverage_goals} & protocol.planning_volumes
    return {*protocol.target_doses_gy, *asked} - drawn.keys()


def _row(variant: Variant, given: Input, result: Result, record: ResultRecord) -> dict[str, Any]:
    """A simulated day's plans are judged on its true contours."""
    protocol, grid, tissues = variant.protocol, record.dose.grid, None
    if given.truth:
        tissues = derive(given.truth[0], protocol, grid, (record.dose.gy > 0).reshape(grid.shape)).tissues
    margins = margin_volumes(protocol, record.drawn) if variant.points else set()
    row: dict[str, Any] = {
        "status": result.status,
        "recommended": result.recommended,
        "reviews": len(result.reviews),
        "note": " ".join([given.note, *result.warnings]).strip(),
        "monitor_units": result.monitor_units,
    }
    for plan, dose, own in zip(
        PLANS, (record.scheduled_dose, record.dose), (result.scheduled, result), strict=True
    ):
        assert dose and own
        scores: Sequence[GoalScore | Goal] = score(dose.gy, tissues, protocol).goals if tissues else own.goals
        values = [(goal, each.value, each.met) for goal, each in zip(protocol.goals, scores, strict=True)]
        missed = [goal for goal, _, met in values if goal.optimize and not met]
        row[f"{plan}_missed"] = "; ".join(str(goal) for goal in missed if goal.structure not in margins)
        row[f"{plan}_met"], row[f"{plan}_met_with_margin"] = not row[f"{plan}_missed"], not missed
        row |= {f"{plan} {goal}": round(value, 2) for goal, value, _ in values}
    return row


def _refused(margin: str, error: Exception) -> Replayed:
    return Replayed(margin, {"status": "refused", "note": str(error)})


def _redrawn(carried: Structures, drawn: Structures) -> list[str]:
    return [r for r, each in drawn.items() if r != "body" and not is_same(each, carried.get(r, each))]


@lru_cache(maxsize=6)
def _loaded(case: bytes) -> Case:
    return unpack(CaseRecord, case).rebuilt()
