"""Results for people. What came from a user's file is printed as text, never as markup."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from reopt.findings import Finding
from reopt_service.cli import progress
from reopt_service.cli.flags import as_flags
from reopt_service.contract.results import (
    NOTICE,
    CaseDetails,
    Choice,
    Course,
    Event,
    FractionSummary,
    Goal,
    Phase,
    PositionCheck,
    Result,
    shift_in_words,
)

VERDICTS = {
    "adapted": "Recommended: the adapted plan.",
    "scheduled": "Recommended: the scheduled plan.",
    "neither": "Recommended: NEITHER plan.",
}


def plain(value: object, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() else "?" for c in str(value)), style)


def say(line: object, style: str = "") -> None:
    progress.stop()
    Console().print(plain(line, style), soft_wrap=True)


def as_json(document: BaseModel | dict[str, Any]) -> None:
    progress.stop()
    print(json.dumps(document.model_dump() if isinstance(document, BaseModel) else document, indent=1))


def table(headers: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    progress.stop()
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        grid.add_column(plain(header), overflow="fold")
    for row in rows:
        grid.add_row(
            *(
                c
                if isinstance(c, Text)
                else plain(f"{c:.2f}" if isinstance(c, float) else "" if c is None else c)
                for c in row
            )
        )
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def result(found: Result, plan: Choice = "adapted") -> None:
    """Both plans' goals, and the figures of one."""
    what = f"result {found.fraction}" if found.fraction else "reference plan"
    if found.phase > 1:
        what += f", {'the reference plan of' if found.is_reference else 'in'} phase {found.phase}"
    say(f"{found.case_id}, {what}: {found.protocol} on {found.machine}", "bold")
    columns = (
        {"scheduled": found.scheduled.goals, "adapted": found.goals}
        if found.scheduled
        else {"plan": found.goals}
    )
    rows = zip(*columns.values(), strict=True)
    table(
        ["structure", "goal", *columns], ([row[0].structure, row[0].label, *map(_value, row)] for row in rows)
    )
    findings(found.findings)
    if found.couch_shift_mm:
        say(f"Couch shift: {shift_in_words(found.couch_shift_mm)}")
    if found.couch_rotation_deg:
        say("Couch rotation: pitch {:.1f}, roll {:.1f}, yaw {:.1f} degrees".format(*found.couch_rotation_deg))
    for check in found.position_checks[-1:]:
        say(f"Second image. {check.reason}", "" if check.verdict == "go" else "bold red")
    own = found.score_of(plan)
    amount = "no MU" if own.monitor_units is None else f"{own.monitor_units:.0f} MU"
    missed = "RELAXED: this is the closest plan, and it misses goals" if own is found else "It MISSES goals"
    status = f"The {plan} plan: " * bool(found.scheduled) + (
        "Every goal is met" if own.status == "met" else missed
    )
    if own.delivery_seconds:
        amount += f", delivered in {own.delivery_seconds:.0f} s"
    arcs = sum(beam.technique == "arc" for beam in found.beams)
    shape = f"{arcs} arc(s)" if arcs else f"{own.segments} segments"
    first = f"REVIEW FIRST: {len(found.reviews)} finding(s) above. " * bool(found.reviews)
    say(f"{first}{status}. {shape}, {amount}. Made in {found.seconds['total']:.1f} s.", "bold")
    if own.complexity:
        say(own.complexity)
    if own is found and own.monitor_units is not None:
        say(f"Its dose is by the {found.dose_engine}.")
    if not found.is_reference:
        say(found.density_sources)
    if found.recommended:
        say(f"{VERDICTS[found.recommended]} {found.reason}", "bold")
    say(NOTICE, "dim")


def position(found: PositionCheck) -> None:
    when = "as the patient lies" if found.verdict == "go" else "after the shift"
    table(["structure", "goal", when], ([goal.structure, goal.label, _value(goal)] for goal in found.goals))
    findings(found.findings)
    first = f"REVIEW FIRST: {len(found.reviews)} finding(s) above. " * bool(found.reviews)
    say(first + found.reason, "bold" if found.verdict == "go" else "bold red")


def case(details: CaseDetails) -> None:
    by_day: dict[tuple[int, int], list[FractionSummary]] = {}
    for each in details.fractions:
        by_day.setdefault((each.phase, each.day), []).append(each)
    if len(details.phases) > 1:
        phases(details.phases)
    headers = (
        "day",
        "result",
        "other results",
        "made (UTC)",
        "to review",
        "recommended",
        "approved",
        "delivered",
    )
    table([*headers, "figures of", "status", "segments", "MU"], map(_day, by_day.values()))
    if details.events:
        table(["when (UTC)", "event", "result", "plan", "date", "by", ""], map(_event, details.events))
    findings(details.findings)


def _day(results: Sequence[FractionSummary]) -> list[object]:
    """Its delivered or else its latest result, with the figures of the plan that was given, or is to be."""
    shown = next((each for each in results if each.delivered), results[-1])
    figures: Sequence[object] = (
        "adapted" if shown.day else "reference",
        shown.status,
        shown.segments,
        shown.monitor_units,
    )
    if shown.day and shown.delivered == "neither":
        figures = [None] * 4
    elif shown.day and (shown.delivered or shown.approved or shown.recommended) == "scheduled":
        figures = "scheduled", shown.scheduled_status, shown.scheduled_segments, shown.scheduled_monitor_units
    return [
        shown.day or ("plan" if shown.phase == 1 else f"phase {shown.phase}"),
        shown.fraction,
        " ".join(str(each.fraction) for each in results if each is not shown),
        shown.created_at[:16],
        shown.reviews or "",
        shown.recommended,
        shown.approved,
        "another" if shown.delivered == "neither" else shown.delivered,
        *figures,
    ]


def _event(event: Event) -> list[object]:
    other = "another" if event.kind in ("delivered", "withdrawn") else ""
    arrived = ", ".join(event.arrived) if event.kind != "failed" else ""  # a failure's text tells
    texts = (
        *(event.text or event.destination).splitlines(),
        arrived,
        *event.warnings,
        event.commitment,
        event.monte_carlo * (event.kind == "approved"),
    )
    return [
        event.created_at[:16],
        event.kind + ("" if event.stands else " (no longer)"),
        event.fraction if event.kind != "accepted" else "",
        other if event.plan == "neither" else event.plan,
        event.date,
        event.caller,
        Text("\n").join(map(plain, filter(None, texts))),
    ]


def phases(found: Sequence[Phase]) -> None:
    table(
        ["phase", "reference", "protocol", "machine", "Gy a fraction", "delivered", "from", "to", "change"],
        (
            [
                each.number,
                f"result {each.reference}",
                each.protocol,
                each.machine,
                each.fraction_gy,
                f"{each.fractions_delivered} of {each.fractions_planned}",
                each.first_date,
                each.last_date,
                each.change,
            ]
            for each in found
        ),
    )


def course(found: Course) -> None:
    say(f"{found.fractions_delivered} of {found.fractions_planned} fractions are delivered.", "bold")
    if found.dates:
        say(f"From {found.dates[0]} to {found.dates[-1]}: an overall time of {found.overall_days} day(s).")
    for gap in found.gaps:
        say(f"A gap of {gap.days} days between {gap.after} and {gap.before}.")
    phases(found.phases)
    rows = (
        (d.structure, d.dose_gy[1], d.mean_gy, d.dose_gy[-1], e.mean_gy, found.alpha_beta_gy[d.structure])
        for d, e in zip(found.dvhs, found.eqd2_dvhs, strict=True)
    )
    table(["structure", "min Gy", "mean Gy", "max Gy", "mean EQD2 Gy", "alpha/beta Gy"], rows)
    pairs = zip(found.goals_so_far, found.goals_projected, strict=True)
    table(
        ["structure", "goal", "so far, scaled to the course", "if the rest goes as planned"],
        ([a.structure, a.label, _value(a), _value(b)] for a, b in pairs),
    )
    findings(found.findings)


def findings(found: Iterable[Finding]) -> None:
    for finding in found:
        say(as_flags(str(finding)), "bold yellow" if finding.severity == "review" else "")


def side_by_side(plans: dict[str, Result]) -> None:
    found = list(plans.values())
    rows: list[list[object]] = [
        [f"{row[0].structure} {row[0].goal}", *map(_value, row)]
        for row in zip(*(each.goals for each in found), strict=True)
    ]
    means = [{dvh.structure: dvh.mean_gy for dvh in each.dvhs} for each in found]
    rows += [[f"{name} mean Gy", *(each[name] for each in means)] for name in means[0]]
    rows += [
        [key.replace("_", " "), *(getattr(each, key) for each in found)]
        for key in ("status", "segments", "monitor_units")
    ]
    table(["", *plans], [*rows, ["objective", *(each.optimum.objective for each in found)]])
    findings(found[-1].findings)


def _value(goal: Goal) -> Text:
    if goal.met:
        return plain(goal.amount)
    if goal.acceptable:
        tolerated = "only reported" if goal.only_reported else "acceptable"
        return plain(f"{goal.amount}  missed by {goal.shortfall:.2g}, {tolerated}", "yellow")
    return plain(
        f"{goal.amount}  MISSED by {goal.shortfall:.2g}{', mandatory' * goal.mandatory}",
        "bold red",
    )
