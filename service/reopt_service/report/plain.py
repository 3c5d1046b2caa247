"""The report's figures as plain HTML, for a reader whose mail or browser runs no scripts."""

from collections.abc import Iterable, Sequence
from html import escape

from reopt_service.contract.results import Goal, Result, Score


def title_of(result: Result) -> str:
    """It names the patient, the case and the plans, and heads each printed page."""
    plans = (
        f"result {result.fraction}: adapted plan {result.plan_uid}, "
        f"scheduled plan {result.scheduled_plan_uid}"
        if result.scheduled
        else f"reference plan {result.plan_uid}"
    )
    name = result.patient_name or "No name"
    return f"{name} · patient {result.patient_id} · case {result.case_id} · {plans}"


def plain_report(result: Result) -> str:
    scores: dict[str, Score | Result] = (
        {"Scheduled": result.scheduled, "Adapted": result} if result.scheduled else {"Reference": result}
    )
    lines = [
        f"{result.protocol}, {result.prescription_gy:g} Gy in {result.fractions_planned}, {result.machine}"
        + f", phase {result.phase}" * (result.phase > 1),
        *([f"Recommended: {result.recommended}. {result.reason}"] if result.scheduled else []),
        *map(str, result.findings),
        *(f"Second image. {each.reason}" for each in result.position_checks[-1:]),
        *(f"Monte Carlo, on plan {each.plan_uid}: {each.verdict}" for each in result.verifications),
    ]
    plans = (
        [name, each.status, "none" if each.monitor_units is None else f"{each.monitor_units:.1f}"]
        for name, each in scores.items()
    )
    goals = (
        [goal.structure, goal.label + " *" * goal.mandatory, *(_value(s.goals[n]) for s in scores.values())]
        for n, goal in enumerate(result.goals)
    )
    means = [{dvh.structure: dvh.mean_gy for dvh in each.dvhs} for each in scores.values()]
    structures = (
        [
            dvh.structure,
            f"{dvh.volume_cc:.1f}",
            *(f"{gy[dvh.structure]:.1f}" for gy in means if dvh.structure in gy),
        ]
        for dvh in result.dvhs
    )
    return "".join(
        [
            f"<h1>{escape(title_of(result))}</h1>",
            *(f"<p>{escape(line)}</p>" for line in lines),
            _table(["Plan", "Status", "MU a fraction"], plans),
            _table(["Structure", "Goal (* mandatory)", *scores], goals),
            _table(["Structure", "cc", *(f"{name}, mean Gy" for name in scores)], structures),
            "<p>Doses are scaled to the whole course. The images, charts and approvals need scripts.</p>",
        ]
    )


def _value(goal: Goal) -> str:
    return f"{goal.amount}, {goal.verdict}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<section><table>{row('th', head)}{''.join(row('td', each) for each in rows)}</table></section>"
