"""What has been given, and when."""

import datetime

from reopt.checks.course import History
from reopt.errors import InputError
from reopt_service.contract.errors import AlreadyExists, NotFound
from reopt_service.contract.results import Choice
from reopt_service.store.ledger import Row
from reopt_service.workflow.cases import get_fraction
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import day_of
from reopt_service.workflow.images import imaged

MAX_REASON = 1000


def record_delivery(context: Context, case_id: str, fraction: int, plan: Choice, date: str = "") -> int:
    """Returns how many fractions stand. A day without adaptation is fraction 0, scheduled."""
    result, day = get_fraction(context, case_id, fraction), _day(date)
    if plan not in ("adapted", "scheduled")[not fraction :]:
        raise InputError(
            "A delivery is of a day's adapted or scheduled plan. "
            "Without adaptation it is fraction 0, scheduled."
        )
    session = day_of(result) if fraction else f"date {day}"
    with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
        for row in (given := ledger.deliveries):
            if (
                row.session == session
                and (row.fraction, row.plan) == (fraction, plan)
                and (not date or row.date == day)
            ):
                return len(given)
            if row.session == session:
                raise AlreadyExists(
                    f"That day is recorded already, with the {row.plan} plan of fraction {row.fraction} "
                    f"on {row.date}. "
                    "If that is wrong, withdraw it first."
                )
        if len(given) >= result.fractions_planned:
            raise InputError(
                f"All {result.fractions_planned} planned fractions of {case_id!r} are recorded already."
            )
        ledger.add("delivered", fraction, plan, session, context.call.caller, date=day)
        return len(given) + 1


def withdraw_delivery(
    context: Context, case_id: str, fraction: int, plan: Choice, reason: str, date: str = ""
) -> int:
    if not reason.strip() or len(reason) > MAX_REASON or not reason.isprintable():
        raise InputError(f"A withdrawal needs a `reason`: one line of up to {MAX_REASON} characters.")
    day = date and _day(date)
    with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
        meant = [
            row
            for row in ledger.deliveries
            if (row.fraction, row.plan) == (fraction, plan) and day in ("", row.date)
        ]
        if not meant:
            raise NotFound(
                f"No delivery of the {plan} plan of fraction {fraction} stands{day and f' on {day}'}."
            )
        if len(meant) > 1:
            raise InputError(
                f"That plan was given on {', '.join(row.date for row in meant)}. Choose one with `date`."
            )
        ledger.add(
            "withdrawn",
            fraction,
            plan,
            meant[0].session,
            context.call.caller,
            date=meant[0].date,
            text=reason.strip(),
        )
        return len(ledger.deliveries)


def history(context: Context, case: Row) -> History:
    with context.store.ledger(case) as ledger:
        given = ledger.deliveries
    if not (last := next((row for row in reversed(given) if row.session.startswith("image")), None)):
        return History(len(given))
    found = get_fraction(context, case.case_id, last.fraction).registration
    assert found
    return History(
        len(given),
        found.image_dates or imaged(context, case, found.registration_id).record.origin.known_dates,
    )


def _day(text: str) -> str:
    today = datetime.date.today()
    try:
        day = datetime.date.fromisoformat(text.strip()) if text else today
    except ValueError:
        raise InputError(f"`date` is a day like {today}, not {text[:40]!r}.") from None
    if day > today + datetime.timedelta(days=1):  # the caller's clock may be in another time zone
        raise InputError(f"A delivery cannot be dated {day}, which is in the future.")
    return day.isoformat()
