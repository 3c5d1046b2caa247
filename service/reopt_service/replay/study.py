"""A study: each case planned by each model on each set of beams, on equal terms (Acosta et al. 2008)."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reopt.errors import InputError, SolverError
from reopt.explore.variants import variant
from reopt_service.contract.requests import Service
from reopt_service.contract.results import Dvh, Result
from reopt_service.replay.output import COLOURS
from reopt_service.replay.tasks import Runner, Task, key_of
from reopt_service.store.archive import unpack
from reopt_service.store.records import CaseRecord
from reopt_service.workflow.context import Call
from reopt_service.workflow.replan import replanned

DASHES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Trial:
    case_id: str
    model: str
    beams: str
    result: Result | None
    refusal: str

    @property
    def row(self) -> dict[str, Any]:
        row: dict[str, Any] = {"case": self.case_id, "model": self.model, "beams": self.beams}
        if not (result := self.result):
            return row | {"status": "refused", "note": self.refusal}
        return row | {
            "status": result.status,
            "goals_missed": sum(not (goal.met or goal.only_reported) for goal in result.goals),
            "fluence_goals_missed": len(result.optimum.shortfalls_percent),
            "segments": result.segments,
            "monitor_units": result.monitor_units,
            "conformity": round(result.indices.conformity, 3),
            "homogeneity": round(result.indices.homogeneity, 3),
            "objective": round(result.optimum.objective, 3),
            "seconds": round(result.seconds["total"], 1),
            **{f"{goal.structure} {goal.goal}": round(goal.value, 2) for goal in result.goals},
            **{f"{dvh.structure} mean Gy": round(dvh.mean_gy, 2) for dvh in result.dvhs},
            "note": " ".join(result.warnings),
        }


def study(
    service: Service, case_ids: Sequence[str], models: Sequence[str], beam_sets: Sequence[str], runner: Runner
) -> list[Trial]:
    tasks: dict[str, Task] = {}
    keys = {}
    for case_id in case_ids:
        content = service.export_fraction(case_id, service.get_case(case_id).reference, ["case.npz"])[
            0
        ].content
        protocol, case_key = unpack(CaseRecord, content).protocol, key_of(content)
        for model, beams in product(models, beam_sets):
            chosen = variant(protocol, model, beams)  # a mistyped choice is refused before any work
            keys[case_id, chosen.objective.model, beams] = key = key_of(
                case_key, chosen.objective.model, beams
            )
            tasks[key] = plan_trial, content, (case_id, model, beams)
    done = {key: json.loads(content) for key, content in runner.run("plans", tasks).items()}
    return [
        Trial(
            *names, done[key]["result"] and Result.model_validate(done[key]["result"]), done[key]["refusal"]
        )
        for names, key in keys.items()
    ]


def plan_trial(case: bytes, case_id: str, model: str, beams: str) -> bytes:
    record, result, refusal = unpack(CaseRecord, case), None, ""
    try:
        result = replanned(case_id, record, variant(record.protocol, model, beams), Call())[1].model_dump()
    except (InputError, SolverError) as error:
        refusal = str(error)
    return json.dumps({"format": 1, "result": result, "refusal": refusal}).encode()


def picture(trials: Sequence[Trial]) -> Figure:
    """A panel for each structure of each case, with a histogram for each plan."""
    panels: dict[tuple[str, str], list[tuple[int, Dvh]]] = {}
    plans = list(dict.fromkeys((trial.model, trial.beams) for trial in trials if trial.result))
    for trial in trials:
        for dvh in trial.result.dvhs if trial.result else ():
            panels.setdefault((trial.case_id, dvh.structure), []).append(
                (plans.index((trial.model, trial.beams)), dvh)
            )
    columns = min(max(len(panels), 1), 5)
    rows = max(-(-len(panels) // columns), 1)
    figure = Figure(
        (max(3.2 * columns, 7), 2.7 * rows + 0.4 + 0.25 * -(-len(plans) // 3)), layout="constrained"
    )

    def style(plan: int) -> dict[str, Any]:
        return {
            "color": COLOURS[plan % len(COLOURS)],
            "linestyle": DASHES[plan // len(COLOURS) % len(DASHES)],
        }

    for number, ((case_id, structure), curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number, xlabel="Gy", ylabel="volume (%)")
        axes.set_title(f"{case_id}: {structure}", parse_math=False, fontsize="medium")
        for plan, dvh in curves:
            axes.plot(dvh.dose_gy[1:], dvh.volume_percent[1:], linewidth=1.2, **style(plan))
    labels = [model + ("" if beams == "case" else f", beams {beams[:40]}") for model, beams in plans]
    figure.legend(
        [Line2D([], [], **style(plan)) for plan in range(len(plans))],
        labels,
        loc="outside lower center",
        ncols=3,
    )
    return figure
