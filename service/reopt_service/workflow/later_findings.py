"""A stored result never changes. Monte Carlo, second images and later phases are added when it is read."""

from collections.abc import Iterator

from reopt.findings import Finding, note, reported, review
from reopt_service.contract.results import Result, Verification
from reopt_service.store.ledger import Details, Ledger, Row, local_date
from reopt_service.workflow.day_names import day_of


def completed(row: Row, ledger: Ledger) -> Result:
    result = Result.model_validate_json(row.answer)
    changes = {
        "verifications": [each for each, _ in _verifications(int(row.name), ledger)],
        "position_checks": ledger.position_checks.get(day_of(result), []),
        "created_at": result.created_at or row.created_at,
    }
    later = [finding for finding, _ in later_findings(int(row.name), ledger)]
    if text := superseded(result, ledger):
        later.append(note("course", text))
    if later:
        findings = reported([*result.findings, *later])
        changes |= {"findings": list(findings["findings"]), "warnings": list(findings["warnings"])}
    return result.model_copy(update=changes)


def superseded(result: Result, ledger: Ledger) -> str:
    """That its phase is over, if it is."""
    if not (later := [number for number in ledger.phases if number > result.fraction]):
        return ""
    return (
        f"Result {result.fraction} is of phase {result.phase}, which was replaced on "
        f"{local_date(ledger.phases[later[0]].summary.created_at)}. Its plans are not for treatment "
        f"any more: the reference plan is now result {later[-1]}."
    )


def later_findings(number: int, ledger: Ledger) -> Iterator[tuple[Finding, str]]:
    """Each with the caller who ran it. None ever goes away, so their count tells of a new one."""
    verifications, is_day = _verifications(number, ledger), ledger.reference_of(number) != number
    for each, caller in verifications:
        if not each.passed:
            plan = each.plan if is_day else "reference"
            yield review("second-check", f"The {plan} plan: {each.verdict}"), caller
    crashes = {
        row.plan_uid: row
        for row in ledger.of_kind("unverified")
        if row.fraction == number and Details.of(row).crashed
    }
    for uid, row in crashes.items():
        text = f"The {row.plan if is_day else 'reference'} plan: {row.text}"
        if any(each.plan_uid == uid for each, _ in verifications):
            yield note("second-check", f"{text} Another run has finished."), row.caller
        else:
            yield review("second-check", f"{text} Its dose is not confirmed. Run it again."), row.caller


def _verifications(number: int, ledger: Ledger) -> list[tuple[Verification, str]]:
    return [
        (Verification.model_validate_json(row.answer), row.caller)
        for row in ledger.verifications
        if row.name.partition(" ")[0] == str(number)
    ]
