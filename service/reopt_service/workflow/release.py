"""No plan leaves without being exported, read back and checked."""

from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from reopt.delivery.check import check_plan
from reopt.errors import SolverError
from reopt.evaluate.patient import Structures
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import Origin, new_uid
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.optimize.closest import Solver
from reopt.planning import Outcome
from reopt.protocol.schema import Protocol
from reopt_service.results import Result
from reopt_service.store.records import Dose, FractionRecord
from reopt_service.workflow import describe

VERSION = version("reopt")


@dataclass(frozen=True)
class Released:
    result: Result
    record: FractionRecord


def release(
    outcome: Outcome,
    protocol: Protocol,
    origin: Origin,
    drawn: Structures,
    solver: Solver,
    case_id: str,
    predecessor_uid: str | None = None,
) -> Released:
    """A plan with a predecessor is a day's, and holds one fraction."""
    setup, delivered = outcome.setup, outcome.delivered
    header = PlanHeader(
        label="Adapted" if predecessor_uid else "Reference",
        fractions=1 if predecessor_uid else protocol.fractions,
        fraction_gy=protocol.dose_gy / protocol.fractions,
        uid=new_uid(),
        structure_set_uid=new_uid(),
        predecessor_uid=predecessor_uid,
    )
    rtplan, difference = _checked(outcome, protocol, header, origin) if setup.is_calibrated else (b"", None)
    result = Result(
        **dict(describe.score(delivered, protocol, setup.is_calibrated)),
        software_version=VERSION,
        case_id=case_id,
        patient_id=origin.patient_id,
        fraction=0,
        protocol=protocol.name,
        prescription_gy=protocol.dose_gy,
        fractions_planned=protocol.fractions,
        machine=setup.machine.name,
        warnings=list(outcome.warnings),
        frame_of_reference_uid=origin.frame_uid,
        isocenter_mm=list(setup.isocenter_mm),
        indices=describe.quality(outcome, protocol),
        optimum=describe.optimum(outcome, protocol, solver),
        check_difference_percent=difference,
        seconds={},
        roles={},
        plan_uid=header.uid if rtplan else "",
        beams=describe.beams(outcome),
    )
    dose = Dose.of(setup.medium.grid, delivered.dose_gy)
    record = FractionRecord(
        origin,
        "",
        solver.name,
        drawn,
        outcome.patient.structures,
        rtplan,
        header.structure_set_uid,
        new_uid(),
        dose,
        None,
    )
    return Released(result, record)


def _checked(outcome: Outcome, protocol: Protocol, header: PlanHeader, origin: Origin) -> tuple[bytes, float]:
    setup, delivered = outcome.setup, outcome.delivered
    rtplan = write_rtplan(delivered.plan, setup.machine, header, origin)
    exported = read_rtplan(Catalog.of([Source("rtplan.dcm", rtplan)]).files[0])
    if (exported.fractions, exported.patient_id) != (header.fractions, origin.patient_id):
        raise SolverError("the exported plan does not read back with its patient and fractions")
    fraction_gy = delivered.dose_gy / np.float32(protocol.fractions)
    difference = check_plan(
        exported.on(setup.machine), setup.machine, setup.medium, fraction_gy, outcome.own_segments
    )
    return rtplan, difference
