"""The state of a course: its results as days, and which approvals and deliveries are in force.

A result is what one adaptation stores, or a phase's reference plan. A day is all results on one image, or
one result without an image. A fraction is a day's delivery. In rows and messages of the proto, the field
`fraction` holds a result's number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

from reopt_service.contract.errors import NotFound
from reopt_service.contract.results import (
    Choice,
    Event,
    FractionSummary,
    ImageSummary,
    Phase,
    Registration,
    Result,
)
from reopt_service.store.ledger import Details, Ledger, Row, local_date
from reopt_service.workflow.day_names import day_of
from reopt_service.workflow.later_findings import completed, later_findings, superseded


@dataclass(frozen=True)
class CourseState:
    """As of its making: after adding an event, make another."""

    ledger: Ledger

    @cached_property
    def rows(self) -> dict[int, Row]:
        """By number, which has gaps where results were lost."""
        return dict(sorted((int(row.name), row) for row in self.ledger.briefs()))

    @cached_property
    def results(self) -> dict[int, Result]:
        """Without their beams and histograms."""
        return {number: completed(row, self.ledger) for number, row in self.rows.items()}

    @cached_property
    def registrations(self) -> list[tuple[Row, Registration]]:
        """The oldest first."""
        rows = self.ledger.answers("registration")
        return [(row, Registration.model_validate_json(row.answer)) for row in rows]

    def result(self, number: int) -> Result:
        if number not in self.rows:
            raise NotFound(f"The case {self.results[0].case_id!r} has no result {number}.")
        return self.results[number]

    def obstacle(self, result: Result) -> str:
        """Why neither plan of this result may be approved or leave: its day is given, or it is outdated."""
        if given := self._delivery_of(result):
            return (
                f"That day has already been given: a delivery of {given.date} is recorded. "
                "If that is wrong, withdraw it first."
            )
        since = datetime.fromisoformat(self.rows[result.fraction].created_at)
        if result.is_reference:
            since = max(since, datetime.combine(date.today(), datetime.min.time()).astimezone())
        return superseded(result, self.ledger) or next(self._newer(result, since.isoformat()), "")

    def phases(self, with_delivery_of: int | None = None) -> list[Phase]:
        """`with_delivery_of` counts one more delivery, of that result."""
        given = [(row.fraction, row.date) for row in self.ledger.deliveries]
        given += [] if with_delivery_of is None else [(with_delivery_of, "")]
        phases, left = [], self.results[0].fractions_planned
        for number in 0, *self.ledger.phases:
            start, result, row = self.ledger.phases.get(number), self.results[number], self.rows[number]
            dates = [when for each, when in given if self.ledger.reference_of(each) == number]
            planned = start.own_fractions if start and start.own_fractions else left
            left = planned - len(dates)
            phases.append(
                Phase(
                    number=result.phase,
                    reference=number,
                    change=start.change if start else "",
                    created_at=row.created_at,
                    caller=row.caller,
                    protocol=result.protocol,
                    machine=result.machine,
                    fraction_gy=result.prescription_gy / result.fractions_planned,
                    fractions_planned=planned,
                    fractions_delivered=len(dates),
                    first_date=min(dates, default=""),
                    last_date=max(dates, default=""),
                )
            )
        return phases

    def _delivery_of(self, result: Result) -> Row | None:
        """The reference plan serves any day, so its day is today. Giving it ends a day that was begun."""
        if result.is_reference:
            return next((row for row in self.ledger.deliveries if row.date == str(date.today())), None)
        made, by_day = self.rows[result.fraction].created_at, self._deliveries_by_day
        instead = (row for row in self._unadapted if row.created_at > made and row.date >= local_date(made))
        return by_day.get(day_of(result)) or next(instead, None)

    @cached_property
    def _deliveries_by_day(self) -> dict[str, Row]:
        return {row.session: row for row in self.ledger.deliveries}

    @cached_property
    def _unadapted(self) -> list[Row]:
        return [row for row in self.ledger.deliveries if self.results[row.fraction].is_reference]

    def _newer(self, result: Result, since: str) -> Iterator[str]:
        """What the case has gained that this result does not rest on."""
        number, own = result.fraction, result.registration

        def is_later(time: str) -> bool:
            return bool(time) and datetime.fromisoformat(time) > datetime.fromisoformat(since)

        if (last := max(self.rows)) > number and (
            not result.is_reference or is_later(self.rows[last].created_at)
        ):
            where = " on the same image" if day_of(self.results[last]) == day_of(result) else ""
            yield f"Result {last} is a later result{where}. Look at that one."
        if not self.registrations:
            return
        row, latest = self.registrations[-1]
        if (latest.series_uid != own.series_uid) if own else is_later(row.created_at):
            yield f"A newer image has come from {row.caller} ({latest.registration_id}). Adapt to that one."
        same = {
            each.registration_id for _, each in self.registrations if each.series_uid == latest.series_uid
        }
        if result.edit_revision != self.revision_under(result) or any(
            is_later(edit.saved_at) for edit in self.ledger.edits if edit.registration_id in same
        ):
            yield "The contours have been edited since this plan was made. Make it again, and look at it."

    def basis(self, result: Result) -> str:
        """What an approval of this result holds for. Whatever changes it makes the approval lapse."""
        return (
            f"{len(self.rows)} results, edit {self.revision_under(result)}, {len(result.findings)} findings"
        )

    def revision_under(self, result: Result) -> int:
        return self.ledger.revisions.get(self.edits_id(result.registration), 0) if result.registration else 0

    def edits_id(self, image: Registration) -> str:
        """A series that was brought twice has one set of edits, under the id on which they were begun."""
        if image.registration_id in self.ledger.revisions:
            return image.registration_id
        same = {each.registration_id for _, each in self.registrations if _is_same_image(each, image)}
        edited = [
            (row.saved_at, row.registration_id) for row in self.ledger.edits if row.registration_id in same
        ]
        return max(edited)[1] if edited else image.registration_id

    def approvals_of(self, result: Result) -> list[Row]:
        return [row for row in self.ledger.of_kind("approved") if row.fraction == result.fraction]

    @cached_property
    def approval(self) -> Row | None:
        """The one in force, which can only be the latest."""
        return next((row for row in self.ledger.of_kind("approved")[-1:] if not self.why_lapsed(row)), None)

    def why_lapsed(self, approval: Row) -> str:
        result = self.results[approval.fraction]
        if cause := self.obstacle(result) or next(self._newer(result, approval.created_at), ""):
            return cause
        series, day = result.registration and result.registration.series_uid, local_date(approval.created_at)
        new = "".join(f" {each.text}" for each in result.reviews if each.text not in approval.text)
        causes = {
            "Another plan has been approved since.": approval != self.ledger.of_kind("approved")[-1],
            "A fraction has been recorded as given since.": any(
                row.number > approval.number and (row.session == approval.session or row.date >= day)
                for row in self.ledger.of_kind("delivered")
            ),
            "Another image has come since.": any(
                row.created_at > approval.created_at and each.series_uid != series
                for row, each in self.registrations
            ),
            f"There is a new finding.{new}": approval.basis != self.basis(result),
        }
        return next((f"{cause} Look, and approve again." for cause, holds in causes.items() if holds), "")

    def monte_carlo(self, result: Result, plan: Choice) -> str:
        """Its verdict on this plan, or why there is none."""
        if found := result.verification(plan):
            return found.verdict
        meant = result.fraction, "adapted" if result.is_reference else plan
        runs = [
            row for row in self.ledger.of_kind("verifying", "unverified") if (row.fraction, row.plan) == meant
        ]
        if not runs:
            return "Monte Carlo has not been run on this plan."
        return runs[-1].text or "Monte Carlo has begun on this plan, and has given no verdict."

    def reviews_unseen_by(self, caller: str, result: Result) -> list[str]:
        """Those that were added to the result by another's call."""
        later = later_findings(result.fraction, self.ledger)
        return [each.text for each, by in later if each.severity == "review" and by != caller]

    def events(self) -> list[Event]:
        """The beginning of a sending or a Monte Carlo run is shown until its end is known."""
        verified = {each.plan_uid for result in self.results.values() for each in result.verifications}
        return [
            self.event(row)
            for row in self.ledger.history
            if not (row.kind == "verifying" and row.plan_uid in verified)
        ]

    def event(self, row: Row) -> Event:
        names = ("kind", "fraction", "plan", "plan_uid", "date", "text", "caller", "created_at")
        details = Details.of(row)
        return Event(
            **{name: getattr(row, name) for name in names},
            stands={"approved": row == self.approval, "delivered": row in self.ledger.deliveries}.get(
                row.kind, True
            ),
            destination=details.destination or (row.text if row.kind == "sent" else ""),
            arrived=details.arrived,
            warnings=details.warnings,
            commitment=details.commitment,
            plan_left=details.plan_left or row.kind == "sent",
            acknowledged=row.text.splitlines() if row.kind == "approved" else [],
            monte_carlo=details.monte_carlo,
        )

    def summaries(self) -> list[FractionSummary]:
        given = {row.fraction: row.plan for row in self.ledger.deliveries}
        sent = {row.fraction for row in self.ledger.of_kind("sent")}
        days = list(dict.fromkeys(day_of(each) for each in self.results.values() if not each.is_reference))
        summaries = []
        for number, result in self.results.items():
            approval = self.approval if self.approval and self.approval.fraction == number else None
            scheduled = result.scheduled
            summaries.append(
                FractionSummary(
                    fraction=number,
                    status=result.status,
                    recommended=result.recommended,
                    delivered=given.get(number),
                    created_at=self.rows[number].created_at,
                    caller=self.rows[number].caller,
                    monitor_units=result.monitor_units,
                    segments=result.segments,
                    goals=result.goals,
                    scheduled_status=scheduled.status if scheduled else None,
                    scheduled_monitor_units=scheduled.monitor_units if scheduled else None,
                    scheduled_segments=scheduled.segments if scheduled else 0,
                    scheduled_goals=scheduled.goals if scheduled else [],
                    warnings=len(result.warnings),
                    reviews=len(result.reviews),
                    day=0 if result.is_reference else 1 + days.index(day_of(result)),
                    phase=result.phase,
                    registration_id=result.registration.registration_id if result.registration else "",
                    edit_revision=result.edit_revision,
                    approved=approval.plan if approval else None,
                    approved_uid=approval.plan_uid if approval else "",
                    sent=number in sent,
                    obstacle=self.obstacle(result),
                )
            )
        return summaries

    def images(self) -> list[ImageSummary]:
        images = []
        for row, found in self.registrations:
            taken = min(found.image_dates.items(), default=("", ""))[1]
            images.append(
                ImageSummary(
                    registration_id=row.name,
                    created_at=row.created_at,
                    caller=row.caller,
                    date=taken and f"{taken[:4]}-{taken[4:6]}-{taken[6:]}",
                    reviews=len(found.reviews),
                    edit_revision=self.ledger.revisions.get(self.edits_id(found), 0),
                    phase=found.phase,
                )
            )
        return images


def _is_same_image(a: Registration, b: Registration) -> bool:
    """By its pixels too, where they are known: an anonymizer can give two images one UID."""
    return a.series_uid == b.series_uid and len({a.image_digest, b.image_digest} - {""}) < 2


def fractions_left(phases: Sequence[Phase]) -> int:
    return phases[-1].fractions_planned - phases[-1].fractions_delivered


def fractions_in_all(phases: Sequence[Phase]) -> int:
    return sum(each.fractions_delivered for each in phases) + fractions_left(phases)


def prescribed_gy(phases: Sequence[Phase]) -> float:
    """Of the delivered fractions and those that are left."""
    given_gy = sum(each.fractions_delivered * each.fraction_gy for each in phases)
    return round(given_gy + fractions_left(phases) * phases[-1].fraction_gy, 6)
