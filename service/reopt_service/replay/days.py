"""One replayed day. Everything that it needs comes in as arguments, so that it can run on any machine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from reopt import datafile
from reopt.anatomy.grid import as_point
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.case import Case, make_case
from reopt.daily.anatomy import DailyAnatomy
from reopt.day import adapt
from reopt.errors import InputError, SolverError
from reopt.evaluate.accumulate import mapped_dose, sample_points
from reopt.evaluate.scorecard import score
from reopt.fluence.closest import Solver
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.synthetic import later
from reopt.protocol.patient import derive
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_registration import Day, follow, simulate_day
from reopt_registration.organ_shifts import organ_shifts
from reopt_registration.simulate import as_cone_beam
from reopt_service.contract.results import Result
from reopt_service.store.archive import pack, unpack
from reopt_service.store.records import CaseRecord, ResultRecord
from reopt_service.workflow import describe

PLANS = ("scheduled", "adapted")
Treat = Callable[[str, Scan | None, Structures], tuple[Result, ResultRecord]]  # by margin


@dataclass(frozen=True)
class Scenario:
    name: str
    seed: int = 0
    cone_beam: bool = False


@dataclass(frozen=True)
class Replayed:
    """One day at one margin."""

    day: str
    margin: str
    row: dict[str, Any]  # numbers and text only
    seconds: float | None = None
    # Of one fraction, at the structures' points.
    doses_gy: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)


@dataclass(frozen=True)
class ReplayedDay:
    margins: tuple[Replayed, ...]


def with_margin(protocol: Protocol, margin: str) -> Protocol:
    """A margin of "5" is 5 mm all round, "10/7" is 7 mm at the back, and "case" the protocol's own."""
    if margin == "case":
        return protocol
    try:
        widths = dict(zip(("default", "posterior"), map(float, margin.split("/", 1)), strict=False))
    except ValueError:
        raise InputError(
            f"--margin takes millimetres, like 5, or 10/7 for 7 at the back, not {margin!r}."
        ) from None
    table = protocol.model_dump(exclude_none=True)
    grown = [
        table["structures"][name]
        for name in protocol.target_doses_gy
        if "margin_mm" in table["structures"].get(name, {})
    ]
    if not grown:
        raise InputError(
            f"The protocol {protocol.name!r} grows no target by a margin, so there is none to vary."
        )
    for recipe in grown:
        recipe["margin_mm"] = widths
    return datafile.validate(Protocol, table, f"The margin {margin!r}")


def plan_variant(case: bytes, margin: str) -> bytes:
    """The stored case, planned again at another margin."""
    if margin == "case":
        return case
    record = unpack(CaseRecord, case)
    protocol = with_margin(record.protocol, margin)
    return pack(CaseRecord.of(make_case(record.anatomy, protocol, record.machine, Solver(), Stopwatch())))


def replay_day(variants: Mapping[str, bytes], scenario: Scenario, day: str) -> bytes:
    """Through the same steps as ReOptimize, without a store."""
    registered: list[tuple[DailyAnatomy, float]] = []

    def treat(margin: str, scan: Scan | None, drawn: Structures) -> tuple[Result, ResultRecord]:
        case, solver = _loaded(variants[margin]), Solver()
        if scan and not registered:
            watch = Stopwatch()
            registered.append((follow(case, scan, watch=watch), watch.seconds()["total"]))
        (today, earlier), watch = registered[0] if scan else (None, 0.0), Stopwatch()
        adapted = adapt(case, today, None if scan else drawn, solver=solver, watch=watch)
        result = describe.timed(describe.day("replay", adapted, None, solver), watch, earlier)
        return result, ResultRecord.of(adapted.adapted, adapted.drawn, solver.name, "", adapted.scheduled)

    protocols = {margin: _loaded(content).protocol for margin, content in variants.items()}
    return evaluate_day(_loaded(next(iter(variants.values()))), protocols, scenario, day, treat)


def evaluate_day(
    case: Case, protocols: Mapping[str, Protocol], scenario: Scenario, day: str, treat: Treat
) -> bytes:
    record, scan, deformation = case.anatomy, None, None
    if scenario.name == "course":
        scan, simulated = _simulated(case, scenario, int(day))
        truth, deformation = simulated.structures, simulated.deformation
    else:
        truth = organ_shifts(record.structures)[day]

    outcomes, points = [], structure_points(case)
    for margin, protocol in protocols.items():
        try:
            result, fraction = treat(margin, scan, truth)
            true_patient = derive(
                truth,
                protocol,
                fraction.dose.grid,
                (fraction.dose.gy > 0).reshape(fraction.dose.grid.shape),
            )
        except (InputError, SolverError) as error:
            outcomes.append(Replayed(day, margin, {"status": "refused", "note": str(error)}))
            continue
        row: dict[str, Any] = {
            "status": result.status,
            "recommended": result.recommended,
            "reviews": len(result.reviews),
            "note": " ".join(result.warnings),
        }
        row["monitor_units"], doses = result.monitor_units, {}
        for plan, dose, own in zip(
            PLANS, (fraction.scheduled_dose, fraction.dose), (result.scheduled, result), strict=True
        ):
            assert dose and own
            if deformation:
                scores = [
                    (str(s.goal), s.goal.structure, s.value, s.met)
                    for s in score(dose.gy, true_patient.tissues, protocol).goals
                ]
                doses[plan] = {
                    n: mapped_dose(p, deformation.to_today, dose.grid, dose.gy) / protocol.fractions
                    for n, (p, _) in points.items()
                }
            else:
                scores = [
                    (f"{goal.structure} {goal.goal}", goal.structure, goal.value, goal.met)
                    for goal in own.goals
                ]
            # A margin exists to be used up: on the true anatomy, it is the CTV that must be covered.
            margins = {name for name in protocol.target_doses_gy if name not in truth and deformation}
            row[f"{plan}_missed"] = "; ".join(
                name for name, structure, _, met in scores if not met and structure not in margins
            )
            row[f"{plan}_met"] = not row[f"{plan}_missed"]
            row[f"{plan}_met_with_margin"] = all(met for *_, met in scores)
            row |= {f"{plan} {name}": round(value, 2) for name, _, value, _ in scores}
        outcomes.append(Replayed(day, margin, row, result.seconds["total"], doses))
    return pack(ReplayedDay(tuple(outcomes)))


def _simulated(case: Case, scenario: Scenario, day: int) -> tuple[Scan, Day]:
    """The first target moves against the bones. A cone-beam CT marks the isocentre, as a real one does."""
    image, structures = case.anatomy.image, case.anatomy.structures
    target, origin = (
        case.protocol.drawn_targets(structures)[0],
        later(case.anatomy.origin, scenario.cone_beam),
    )
    simulated = simulate_day(image, structures, scenario.seed, day, target=target)
    if not scenario.cone_beam:
        return Scan(simulated.image, origin), simulated
    centre_mm = structures[target].centroid_mm
    simulated = as_cone_beam(simulated, centre_mm, 1000 * scenario.seed + day)
    isocenter_mm = as_point(case.setup.isocenter_mm - centre_mm)
    return Scan(simulated.image, origin, isocenters_mm=(isocenter_mm,)), simulated


def structure_points(case: Case) -> dict[str, tuple[Floats, Floats]]:
    return {
        role: sample_points(case.patient.tissues[role]) for role in case.anatomy.structures if role != "body"
    }


@lru_cache(maxsize=4)
def _loaded(case: bytes) -> Case:
    return unpack(CaseRecord, case).rebuilt()
