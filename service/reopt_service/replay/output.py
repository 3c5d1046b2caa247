"""A replay's table and pictures."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reopt.evaluate.uncertainty import COVERED
from reopt_service.replay.courses import Resampling
from reopt_service.replay.days import PLANS, uniform_margin_mm
from reopt_service.replay.run import Arm, needed_margins

COLOURS = ("#e69f00", "#009e73", "#56b4e9", "#cc79a7", "#0072b2", "#d55e00")
STYLES = {"scheduled": ("--", "s", "#e69f00"), "adapted": ("-", "o", "#0072b2")}


def document(arms: Sequence[Arm], scenario: str, how: Resampling, notes: Sequence[str]) -> dict[str, Any]:
    """What replay.json holds."""
    content = {
        "format": 1,
        "simulated": scenario != "days",
        "scenario": scenario,
        "seed": how.seed,
        "notes": list(notes),
        "summary": [arm.summary for arm in arms],
        "latency": [arm.latency for arm in arms],
    }
    if any(arm.courses for arm in arms):
        content |= {
            "errors": {name: vars(error) for name, error in how.errors.items()},
            "coverage": str(how.coverage),
            "margins": needed_margins(arms, how),
            "courses": [
                {"case": arm.case_id, "margin_mm": arm.margin, "plan": plan, **courses.figures}
                for arm in arms
                for plan, courses in arm.courses.items()
            ],
        }
    return content | {"days": [row for arm in arms for row in arm.rows]}


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
            else value
        )

    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
        csv.writer(file).writerows([inert(cell) for cell in line] for line in lines)


def picture(arms: Sequence[Arm], simulated: bool = True) -> Figure:
    """A column for each arm: the goal that the scheduled plan misses most often, and any accumulated dose."""
    rows = 2 if any(arm.accumulated for arm in arms) else 1
    figure = Figure((max(6, 4.6 * len(arms)), 3.6 * rows), layout="constrained")
    figure.suptitle(f"{'Simulated' if simulated else 'Replayed'} days: scheduled (dashed) against adapted")
    missed = [
        goal
        for arm in arms
        for day in arm.days
        for goal in day.row.get("scheduled_missed", "").split("; ")
        if goal
    ]
    scored = [
        key.removeprefix("adapted ")
        for arm in arms
        for day in arm.days
        for key in day.row
        if key.startswith("adapted ")
    ]
    goal = max(missed or scored or [""], key=missed.count)
    for column, arm in zip(
        figure.subplots(rows, len(arms), squeeze=False, sharey="row").T, arms, strict=True
    ):
        for plan in PLANS:
            line, marker, colour = STYLES[plan]
            values = [day.row.get(f"{plan} {goal}", np.nan) for day in arm.days]
            label = f"{plan}: {arm.summary[f'{plan}_acceptable_percent']:.0f}% of days are acceptable"
            column[0].plot(
                range(1, len(values) + 1),
                values,
                line + marker,
                color=colour,
                markersize=4,
                linewidth=1,
                label=label,
            )
            for index, (name, dvh) in enumerate(arm.accumulated.get(plan, {}).items()):
                dose, volume = np.r_[0, dvh.dose_gy], np.r_[100, 100 * dvh.volume_cc / dvh.cc]
                column[1].plot(
                    dose, volume, line, color=COLOURS[index % len(COLOURS)], label=name * (plan == "adapted")
                )
        column[0].set_title(
            f"{arm.case_id}, margin: {arm.margin}{' mm' * (arm.margin != 'case')}", parse_math=False
        )
        column[0].set(xlabel="day", ylabel=goal)
        column[0].legend(fontsize="small", loc="lower left")
        if arm.accumulated:
            column[1].set(xlabel="accumulated dose (Gy)", ylabel="volume (%)")
            column[1].legend(fontsize="small", loc="center", bbox_to_anchor=(0.65, 0.65))
    return figure


def margin_picture(arms: Sequence[Arm], how: Resampling) -> Figure | None:
    """A column for each case with several margins: the courses that are covered, and the organs' dose."""
    cases: dict[str, dict[float, Arm]] = {}
    for arm in arms:
        is_judged = arm.courses and arm.courses["adapted"].covered is not None
        if is_judged and (mm := uniform_margin_mm(arm.protocol)) is not None:
            cases.setdefault(arm.case_id, {})[mm] = arm
    if not (cases := {name: dict(sorted(each.items())) for name, each in cases.items() if len(each) > 1}):
        return None
    figure = Figure((max(6, 4.2 * len(cases)), 6.4), layout="constrained")
    figure.suptitle("Courses with simulated errors: scheduled (dashed) against adapted")
    columns = figure.subplots(2, len(cases), squeeze=False, sharex="col").T
    for (above, below), (case_id, by_mm) in zip(columns, cases.items(), strict=True):
        for plan, (line, marker, colour) in STYLES.items():
            figures = [arm.courses[plan].figures for arm in by_mm.values()]
            covered = [each["covered_percent"] for each in figures]
            above.plot(list(by_mm), covered, line + marker, color=colour, label=plan)
            for index, name in enumerate(figures[0]["mean_gy"]):
                gy = [each["mean_gy"][name]["median"] for each in figures]
                style = {"color": f"C{index}", "label": name * (plan == "adapted"), "markersize": 3}
                below.plot(list(by_mm), gy, line + marker, **style)
        above.axhline(100 * COVERED, color="grey", linewidth=0.7)
        above.set_title(case_id, parse_math=False)
        above.set(ylabel=f"courses with CTV {how.coverage} (%)", ylim=(-3, 103))
        above.legend(fontsize="small", loc="lower right")
        below.set(xlabel="margin (mm)", ylabel="mean dose (Gy)")
        if figures[0]["mean_gy"]:
            below.legend(fontsize="x-small", ncols=2)
    return figure
