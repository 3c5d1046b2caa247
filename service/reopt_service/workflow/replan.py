"""Another reference plan for a case: by another model, on other beams, or from a chosen fluence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from reopt import planning
from reopt.arrays import Floats
from reopt.dose.beams import Beam
from reopt.errors import InputError
from reopt.optimize.closest import Solver
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_service.results import Result
from reopt_service.store.records import CaseRecord
from reopt_service.store.store import Entry, Row
from reopt_service.workflow.new_case import Planned, seconds
from reopt_service.workflow.release import release
from reopt_service.workflow.workflow import Workflow


def variant(protocol: Protocol, model: str | None = None, beams: str | None = None) -> Protocol:
    """`beams` is a number of evenly spaced beams, or angles like "0,72,144/10", with any couch angle last."""
    changes: dict[str, Any] = {"objective": {"model": model}} if model not in (None, "case") else {}
    if beams not in (None, "case"):
        assert beams is not None
        try:
            if beams.isdecimal() and 0 < int(beams) <= 180:
                angles = [[round(360 * k / int(beams), 1)] for k in range(int(beams))]
            else:
                angles = [
                    [float(part) for part in each.split("/", 1)] for each in beams.rstrip(",").split(",")
                ]
        except ValueError:
            raise InputError(
                f"--beams takes a count like 7, or angles like 0,72,144/10, not {beams!r}."
            ) from None
        changes["beams"] = {
            "gantry_deg": [each[0] for each in angles],
            "couch_deg": [each[1] if len(each) > 1 else 0 for each in angles],
            "collimator_deg": protocol.beams.angles[0][1],
        }
    return protocol.changed(changes, "The choice of model and beams")


def as_text(beams: Sequence[Beam]) -> str:
    """What `variant` reads. One angle alone ends in a comma, or it would be a count."""
    return ",".join(
        f"{b.gantry_deg:g}" + (f"/{b.couch_deg:g}" if b.couch_deg else "") for b in beams
    ) + "," * (len(beams) == 1)


def replanned(
    case_id: str,
    record: CaseRecord,
    protocol: Protocol,
    solver: Solver,
    watch: Stopwatch,
    fluence: Floats | None = None,
) -> Planned:
    """Nothing is stored."""
    if record.imported and protocol.beams != record.protocol.beams:
        raise InputError("This case's dose matrix was imported, so its beams cannot change.")
    setup, patient = replace(record, protocol=protocol).set_up(protocol.beams.isocenter_mm, watch)
    case, outcome = planning.plan_on(
        setup, patient, record.structures, protocol, solver, watch, fluence=fluence
    )
    with watch.stage("check"):
        outcome = replace(outcome, warnings=tuple(dict.fromkeys([*record.warnings, *outcome.warnings])))
        released = release(outcome, protocol, record.origin, record.structures, solver, case_id)
    result = released.result.model_copy(update={"roles": record.roles, "seconds": seconds(watch)})
    record = replace(
        record,
        protocol=protocol,
        reference=case.reference,
        reference_uid=result.plan_uid,
        warm_start=case.warm_start,
    )
    return Planned(case, record, replace(released, result=result))


def replan(
    workflow: Workflow,
    case: Row,
    protocol: Protocol,
    fluence: Floats | None = None,
    kept: Sequence[Entry] = (),
) -> Result:
    """The plan becomes the reference, and later days keep its protocol."""
    workflow.store.require_untreated(case)
    solver, watch = Solver(checkpoint=workflow.call.checkpoint), workflow.call.stopwatch()
    planned = replanned(case.case_id, workflow.record(case), protocol, solver, watch, fluence)
    return Result.model_validate_json(workflow.keep_case(planned, replaces=case, others=kept))
