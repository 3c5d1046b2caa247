"""Monte Carlo on a stored plan."""

import io
from contextlib import suppress

from reopt.checks.monte_carlo.verdict import require_engine
from reopt.errors import InputError
from reopt.library.verify import verify_exported
from reopt_service.contract.errors import AlreadyExists, OutOfTime
from reopt_service.contract.results import Choice, Compared, Verification
from reopt_service.store.ledger import Details, Row
from reopt_service.store.store import Entry
from reopt_service.workflow.context import Context
from reopt_service.workflow.day_names import day_of
from reopt_service.workflow.stored_plan import StoredPlan


def verify_fraction(context: Context, case_id: str, fraction: int, plan: Choice = "adapted") -> Verification:
    """Once for each plan: it is seeded, so another run would say the same."""
    stored = StoredPlan.of(context, case_id, fraction, plan)
    if not stored.record.rtplan:
        raise InputError(
            "This plan has no MU, for its dose model is not calibrated. So it cannot be verified."
        )
    if done := stored.result.verification(plan):
        return done
    require_engine()
    context.call.on_stage("Monte Carlo")
    began = _record(context, stored, "verifying")  # so that even a run which kills the process leaves a mark
    try:
        return _run(context, stored)
    except BaseException as error:
        stopped = isinstance(error, OutOfTime | KeyboardInterrupt)
        cause = "was stopped before its verdict." if stopped else f"crashed ({type(error).__name__})."
        details = Details(crashed=not stopped, ends=began.number)
        _record(context, stored, "unverified", details, f"Monte Carlo {cause}")
        raise


def _record(
    context: Context, stored: StoredPlan, kind: str, details: Details | None = None, text: str = ""
) -> Row:
    with context.store.ledger(stored.row, writing=True) as ledger:
        about = stored.result.fraction, stored.plan, day_of(stored.result)
        return ledger.add(kind, *about, context.call.caller, details, plan_uid=stored.uid, text=text)


def _run(context: Context, stored: StoredPlan) -> Verification:
    from reopt.library import plots

    case, (x, y, z) = stored.case, stored.result.isocenter_mm
    found = verify_exported(
        stored.bundle.rtplan,
        case.machine,
        stored.medium,
        stored.gy_on_medium,
        stored.record.structures,
        case.protocol,
        context.call.checkpoint,
    )
    plots.difference(found.grid, found.difference_percent, (x, y, z), found.verdict).savefig(
        picture := io.BytesIO(), format="png", dpi=90
    )
    verification = Verification(
        plan=stored.plan,
        plan_uid=stored.uid,
        structures={role: Compared(**vars(each)) for role, each in found.structures.items()},
        **{
            name: getattr(found, name)
            for name in (
                "passed",
                "verdict",
                "gamma_pass_percent",
                "uncertainty_percent",
                "histories",
                "seconds",
            )
        },
    )
    entry = Entry(
        "verification",
        lambda _: verification.model_dump_json(),
        picture.getvalue(),
        context.call.caller,
        entry_name(stored),
    )
    with suppress(AlreadyExists):  # another call has just done the same
        context.store.add_entries(stored.row, [entry])
    return verification


def entry_name(stored: StoredPlan) -> str:
    return f"{stored.result.fraction} {stored.plan}"
