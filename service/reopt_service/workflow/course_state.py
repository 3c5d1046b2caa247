"""The state of a course: its results as days, and which approvals and deliveries are in force."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from reopt.findings import Finding, reported, review
from reopt_service.contract.errors import NotFound
from reopt_service.contract.results import (
    Event,
    FractionSummary,
    ImageSummary,
    Registration,
    Result,
    Verification,
)
from reopt_service.store.ledger import Ledger, Row


@dataclass(frozen=True)
class CourseState:
    ledger: Ledger

    @cached_property
    def rows(self) -> list[Row]:
        return sorted(self.ledger.answers("fraction"), key=lambda row: int(row.name))

    @cached_property
    def results(self) -> list[Result]:
        """By number."""
        verifications = self.ledger.answers("verification")
        return [completed(row, verifications) for row in self.rows]

    def result(self, fraction: int) -> Result:
        if not 0 <= fraction < len(self.rows):
            raise NotFound(f"The case {self.results[0].case_id!r} has no fraction {fraction}.")
        return self.results[fraction]

    def basis(self, result: Result) -> str:
        """What an approval of this result holds for. Whatever changes it makes the approval lapse."""
        return (
            f"{len(self.rows)} results, edit {self.revision_under(result)}, {len(result.findings)} findings"
        )

    def revision_under(self, result: Result) -> int:
        return self.ledger.revisions.get(result.registration.registration_id, 0) if result.registration else 0

    @cached_property
    def approval(self) -> Row | None:
        """Only the latest can stand."""
        last = next((row for row in reversed(self.ledger.events) if row.kind == "approved"), None)
        return last if last and last.basis == self.basis(self.results[last.fraction]) else None

    def event(self, row: Row) -> Event:
        stands = {"approved": row == self.approval, "delivered": row in self.ledger.deliveries}
        names = ("kind", "fraction", "plan", "plan_uid", "date", "text", "caller", "created_at")
        return Event(**{name: getattr(row, name) for name in names}, stands=stands.get(row.kind, True))

    def fractions(self) -> list[FractionSummary]:
        given = {row.fraction: row.plan for row in self.ledger.deliveries}
        days = list(dict.fromkeys(map(day_of, self.results)))
        return [
            FractionSummary(
                fraction=result.fraction,
                status=result.status,
                recommended=result.recommended,
                delivered=given.get(result.fraction),
                created_at=row.created_at,
                caller=row.caller,
                monitor_units=result.monitor_units,
                goals=result.goals,
                scheduled_goals=result.scheduled.goals if result.scheduled else [],
                warnings=len(result.warnings),
                reviews=len(result.reviews),
                day=days.index(day_of(result)),
                registration_id=result.registration.registration_id if result.registration else "",
                edit_revision=result.edit_revision,
                approved=self.approval.plan
                if self.approval and self.approval.fraction == result.fraction
                else None,
                sent=any(
                    (each.kind, each.fraction) == ("sent", result.fraction) for each in self.ledger.events
                ),
            )
            for row, result in zip(self.rows, self.results, strict=True)
        ]

    def images(self) -> list[ImageSummary]:
        images = []
        for row in self.ledger.answers("registration"):
            found = Registration.model_validate_json(row.answer)
            date = min(found.image_dates.items(), default=("", ""))[1]
            images.append(
                ImageSummary(
                    registration_id=row.name,
                    created_at=row.created_at,
                    caller=row.caller,
                    date=date and f"{date[:4]}-{date[4:6]}-{date[6:]}",
                    reviews=len(found.reviews),
                    edit_revision=self.ledger.revisions.get(row.name, 0),
                )
            )
        return images


def day_of(result: Result) -> str:
    return f"image {result.registration.series_uid}" if result.registration else f"fraction {result.fraction}"


def counted_twice(ledger: Ledger) -> list[Finding]:
    dates = Counter(row.date for row in ledger.deliveries)
    return [
        review(
            "course",
            f"{count} deliveries are dated {date}. "
            "If the patient was treated once that day, withdraw the others.",
        )
        for date, count in dates.items()
        if count > 1
    ]


def completed(row: Row, verifications: Sequence[Row]) -> Result:
    """A stored result never changes. What was learnt of it later is added when it is read."""
    result = Result.model_validate_json(row.answer)
    own = [
        Verification.model_validate_json(each.answer)
        for each in verifications
        if each.name.partition(" ")[0] == row.name
    ]
    failed = [
        review("second-check", f"The {each.plan if result.fraction else 'reference'} plan: {each.verdict}")
        for each in own
        if not each.passed
    ]
    findings = reported([*result.findings, *failed])
    changes = (
        {"findings": list(findings["findings"]), "warnings": list(findings["warnings"])} if failed else {}
    )
    return result.model_copy(
        update={"verifications": own, "created_at": result.created_at or row.created_at, **changes}
    )
