"""A replay's tables, each with what its rows mean."""

from collections.abc import Mapping, Sequence
from typing import Any

from reopt_service.cli import show
from reopt_service.cli.flags import as_flags
from reopt_service.replay.scenarios import OTHER_IMAGE

Document = Mapping[str, Any]
PLANS = ("scheduled", "adapted")
# By a part of a row's name. The first that fits explains it.
MEANINGS = {
    "refused": "Days that gave no plan. They count as not met, and are left out of every sum of dose.",
    "met with margin": "Days on which every goal was met, those on the PTV included.",
    "met": "Days on which every goal was met. In a course, those on a PTV are left out.",
    "acceptable": "Days on which those goals were met, or missed within their acceptable variations.",
    "adapting recommended": "Days on which reopt would have told you to adapt.",
    "for review": "Days with a finding that a person would have had to look at.",
    "courses covered": "Whole courses, with their errors, in which every CTV was covered.",
    "eqd2 gy": "The sum in Gy, as the dose in 2 Gy fractions with the same effect.",
    "gy": "The dose of these days alone (of the first seed), summed in the tissue without any error.",
    "seconds": "A day's time from its input to a checked plan: the median, 95th percentile and longest.",
}


def replay(document: Document) -> None:
    _days(document)
    if document.get("courses"):
        _courses(document)
    _summary(document)
    if document.get("courses"):
        _margins(document)
    for text in document["notes"]:
        show.say(text)


def _days(document: Document) -> None:
    def goals_met(row: Document, plan: str) -> str:
        if row["status"] == "refused":
            return f"refused: {as_flags(row['note'])}" * (plan == "adapted")
        missed = [goal for goal in row[f"{plan}_missed"].split("; ") if goal]
        return "; ".join(f"{goal}: {row[f'{plan} {goal}']}" for goal in missed) or "met"

    rows, own = document["days"], [] if document["simulated"] else ["contours", "reviews"]
    seeds = ["seed"] * (len({row.get("seed") for row in rows}) > 1)
    show.table(
        ["case", "margin", *seeds, "simulated day" if document["simulated"] else "day", *own, *PLANS],
        (
            [*map(row.get, ["case", "margin_mm", *seeds, "day", *own]), *(goals_met(row, p) for p in PLANS)]
            for row in rows
        ),
    )
    if own:
        show.say(
            "Each plan is judged on its day's contours: those that are named came with the day, and the "
            "others were carried by the registration. Carried contours flatter the adapted plan, which was "
            "made for them."
        )
    for row in rows:
        if (
            own
            and (row.get("reviews") or OTHER_IMAGE in row["note"])
            and row["margin_mm"] == rows[0]["margin_mm"]
        ):
            show.say(f"{row['day']}: {as_flags(row['note'])}")


def _summary(document: Document) -> None:
    figures = [own | latency for own, latency in zip(document["summary"], document["latency"], strict=True)]
    keys = dict.fromkeys(key for each in figures for key in each)
    lines = [[key.replace("_", " "), *(each.get(key) for each in figures)] for key in keys]
    show.table([str(cell) for cell in lines[0]], lines[1:])
    used = {next((part for part in MEANINGS if f" {part} " in f" {line[0]} "), "") for line in lines}
    for part, meaning in MEANINGS.items():
        if part in used:
            show.say(f"{part}: {meaning}")


def _courses(document: Document) -> None:
    def spread(figure: Document, met_percent: float | None = None) -> str:
        met = "" if met_percent is None else f", {met_percent:.0f}%"
        return f"{figure['median']:.1f} ({figure['low']:.1f} to {figure['high']:.1f}){met}"

    def column(courses: Document) -> dict[str, str]:
        cells = {
            each["goal"] + " *" * each["on_margin"]: spread(each, each["met_percent"])
            for each in courses["goals"]
        }
        if courses["coverage"]:
            cells[f"CTV {document['coverage']}"] = spread(courses["coverage"], courses["covered_percent"])
        return cells | {f"{name} mean, Gy": spread(each) for name, each in courses["mean_gy"].items()}

    for pair in zip(document["courses"][::2], document["courses"][1::2], strict=True):
        scheduled, adapted = map(column, pair)
        title = f"{pair[0]['case']}, margin {pair[0]['margin_mm']}: summed dose"
        show.table([title, *PLANS], ([name, cell, adapted[name]] for name, cell in scheduled.items()))
    show.say(
        f"The days are scaled to {document['courses'][0]['courses']} whole courses, each with errors of its "
        "own. A cell has the median course, the range of nine in ten, and the share that meet the goal."
    )
    if any(each["on_margin"] for each in document["courses"][0]["goals"]):
        show.say("* is a goal on a margin, which the errors are meant to use up.")


def _margins(document: Document) -> None:
    def millimetres(values: Sequence[float]) -> str:
        return ", ".join(f"{mm:g}" for mm in values)

    def needed(each: Document) -> str:
        least, most = each["tried_mm"][0], each["tried_mm"][-1]
        if each["bound"]:
            return f"over {most:g} mm" if each["bound"].startswith("over") else f"at most {least:g} mm"
        low, high = each["interval_mm"]
        return f"{each['margin_mm']} mm ({low or f'{least:g} or less'} to {high or f'over {most:g}'})"

    show.table(
        ["simulated error", "systematic SD (x, y, z)", "random SD, in mm"],
        (
            [n, millimetres(e["systematic_mm"]), millimetres(e["random_mm"])]
            for n, e in document["errors"].items()
        ),
    )
    show.say("Only the adapted plan has the motion while adapting. Set your own sizes with --error.")
    if not (margins := document["margins"]):
        return show.say("No margin is stated: that needs a CTV, and a PTV that is grown evenly from it.")
    show.table(
        ["case", "plan", "margin needed", "van Herk (x, y, z)", "mean dose at that margin"],
        (
            [
                each["case"],
                each["plan"],
                needed(each),
                f"{millimetres(each['van_herk_mm'])} mm",
                "; ".join(f"{name} {gy:.1f} Gy" for name, gy in each["mean_gy"].items()),
            ]
            for each in margins
        ),
    )
    show.say(
        f"margin needed: The smallest at which 90% of courses give every CTV {document['coverage']}, with "
        "its 90% interval. Compare the organs here, where both plans cover the CTV equally."
    )
    show.say(
        "van Herk: The formula's margin for the errors alone. It knows nothing of deformation, or of how "
        "tightly a plan fits its PTV."
    )
    if any(each["bound"] for each in margins):
        show.say("To find a margin, try some on either side of it, like --margin 2 --margin 5 --margin 8.")
    if any(row.get("seed") is not None for row in document["days"]) and (
        len({row["seed"] for row in document["days"]}) == 1
    ):
        show.say("All courses share one seed's anatomy. With --seeds 5, the intervals cover that too.")
