"""What has been given, and when."""

import datetime

from reopt.checks.course import History
from reopt.errors import InputError
from reopt_service.contract.errors import AlreadyExists, NotFound
from reopt_service.contract.results import Choice
from reopt_service.store.ledger import Row
from reopt_service.workflow.cases import get_fraction
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState, fractions_in_all
from reopt_service.workflow.day_names import day_of, day_of_image
from reopt_service.workflow.images import imaged
from reopt_service.workflow.later_findings import superseded

MAX_REASON = 1000
EARLIEST = "2000-01-01"  # of a delivery. Past courses are entered for research, so only a slip is refused


def record_delivery(
    context: Context, case_id: str, fraction: int, plan: Choice, date: str = "", reason: str = ""
) -> int:
    """Returns how many fractions are given. A day without adaptation is the reference plan, scheduled.

    "neither" is another plan than ours, and `reason` says which.
    """
    result, when = get_fraction(context, case_id, fraction), _date(date)
    if when < EARLIEST:
        raise InputError(f"A delivery cannot be dated {when}, which is before {EARLIEST}. Check the year.")
    if plan not in ("adapted", "scheduled", "neither")[result.is_reference :]:
        raise InputError(
            "A delivery is of a day's adapted or scheduled plan. "
            f"Without adaptation it is result {fraction if result.is_reference else 0}, scheduled."
        )
    if plan == "neither" or reason:
        _require_reason("A delivery of another plan than the adapted or scheduled one", reason)
    day = f"date {when}" if result.is_reference else day_of(result)
    with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
        given = ledger.deliveries
        for row in (row for row in given if row.session == day):
            if (row.fraction, row.plan) == (fraction, plan) and (not date or row.date == when):
                return len(given)
            raise AlreadyExists(
                f"That day is recorded already, with {_named(row.fraction, row.plan)} on {row.date}. "
                "If that is wrong, withdraw it first."
            )
        state = CourseState(ledger)
        if result.is_reference and not date and (replaced := superseded(result, ledger)):
            raise InputError(f"{replaced} If this one was given all the same, name the `date`.")
        if any(each.fractions_delivered > each.fractions_planned for each in state.phases(fraction)):
            raise InputError(
                f"All {fractions_in_all(state.phases())} planned fractions of {case_id!r} "
                "are recorded already."
                if fraction >= max(ledger.phases, default=0)
                else f"One more in phase {result.phase} would pass the planned fractions of {case_id!r}."
            )
        uid = "" if plan == "neither" else result.uid_of(plan)
        ledger.add(
            "delivered",
            fraction,
            plan,
            day,
            context.call.caller,
            date=when,
            plan_uid=uid,
            text=reason.strip(),
        )
    context.call.on_delivery(case_id)
    return len(given) + 1


def withdraw_delivery(
    context: Context, case_id: str, fraction: int, plan: Choice, reason: str, date: str = ""
) -> int:
    _require_reason("A withdrawal", reason)
    when = date and _date(date)
    with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
        meant = [
            row
            for row in ledger.deliveries
            if (row.fraction, row.plan) == (fraction, plan) and when in ("", row.date)
        ]
        if not meant:
            raise NotFound(f"No delivery of {_named(fraction, plan)} is recorded{when and f' on {when}'}.")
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
        given, state = ledger.deliveries, CourseState(ledger)
        by_day = {day_of_image(each): each for _, each in state.registrations} if given else {}
        planned = fractions_in_all(state.phases()) if ledger.phases else None
    treated = [(by_day[row.session], row.date) for row in given if row.session in by_day]
    if not treated:
        return History(len(given), planned=planned)
    last = treated[-1][0]
    return History(
        len(given),
        last.image_dates or imaged(context, case, last.registration_id).record.origin.known_dates,
        {name: date for image, date in treated for name in (image.series_uid, image.image_digest) if name},
        planned,
    )


def _require_reason(what: str, reason: str) -> None:
    if not reason.strip() or len(reason) > MAX_REASON or not reason.isprintable():
        raise InputError(f"{what} needs a `reason`: one line of up to {MAX_REASON} characters.")


def _named(number: int, plan: Choice) -> str:
    return (
        f"another plan than result {number}'s" if plan == "neither" else f"the {plan} plan of result {number}"
    )


def _date(text: str) -> str:
    today = datetime.date.today()
    try:
        day = datetime.date.fromisoformat(text.strip()) if text else today
    except ValueError:
        raise InputError(f"`date` is a day like {today}, not {text[:40]!r}.") from None
    if day > today + datetime.timedelta(days=1):  # the caller's clock may be in another time zone
        raise InputError(f"A delivery cannot be dated {day}, which is in the future.")
    return day.isoformat()
