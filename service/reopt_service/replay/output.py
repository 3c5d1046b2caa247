"""A replay's table and pictures."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reopt_service.replay.days import PLANS
from reopt_service.replay.run import Arm

COLOURS = ("#e69f00", "#009e73", "#56b4e9", "#cc79a7", "#0072b2", "#d55e00")
STYLES = {"scheduled": ("--", "s", "#e69f00"), "adapted": ("-", "o", "#0072b2")}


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


def picture(arms: Sequence[Arm]) -> Figure:
    """A column for each arm: the goal that the scheduled plan misses most often, and any accumulated dose."""
    rows = 2 if any(arm.accumulated for arm in arms) else 1
    figure = Figure((max(6, 4.6 * len(arms)), 3.6 * rows), layout="constrained")
    figure.suptitle("Simulated days: scheduled (dashed) against adapted")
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
