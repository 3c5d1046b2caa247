"""A second opinion on a plan's dose."""

from collections.abc import Callable, Mapping

from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks.monte_carlo.verdict import Verification, verified
from reopt.dose.medium import Medium
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.heartbeat import watched
from reopt.library.scored import ScoredPlan
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch


def verify(
    plan: ScoredPlan, *, criteria: Mapping[str, float] | None = None, watch: Stopwatch | None = None
) -> Verification:
    """Compute the plan's exported RTPLAN by Monte Carlo, and compare. It needs the extra `verify`.

    `criteria` take the place of those in the protocol's `monte_carlo`.
    """
    if not isinstance(plan, ScoredPlan):
        raise InputError(f"Give a plan, like `day.adapted` or `case.reference`, not a {type(plan).__name__}.")
    setup, protocol = plan.setup, plan.context.protocol
    if criteria:
        protocol = protocol.changed({"monte_carlo": {**dict(protocol.monte_carlo), **criteria}}, "`criteria`")
    with watched(watch) as watch, watch.stage("Monte Carlo"):
        return verify_exported(
            plan.checked[0].rtplan,
            setup.machine,
            setup.medium,
            plan.dose_gy,
            plan.context.structures,
            protocol,
        )


def verify_exported(
    rtplan: bytes,
    machine: Machine,
    medium: Medium,
    course_gy: Floats,
    structures: Structures,
    protocol: Protocol,
    checkpoint: Callable[[], None] = lambda: None,
) -> Verification:
    if not rtplan:
        raise InputError(
            "This plan has no MU, for its dose model is not calibrated. So it cannot be verified."
        )
    exported = read_rtplan(Catalog.of([Source("rtplan.dcm", rtplan)]).files[0]).on(machine)
    return verified(exported, machine, medium, course_gy, structures, protocol, checkpoint)
