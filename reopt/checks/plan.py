"""What is unusual in a plan itself."""

from collections.abc import Iterator

from reopt.delivery.limits import real_violations
from reopt.delivery.plan import Plan
from reopt.findings import Finding, note, review
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol

MU_SURPRISE = 0.3  # a day's MU, relative to the reference plan's


def monitor_units(plan: Plan, protocol: Protocol, reference: Plan | None) -> Iterator[Finding]:
    mu, most = plan.monitor_units, protocol.delivery.max_mu_per_gy
    if most and (mu_per_gy := mu * protocol.fractions / protocol.dose_gy) > most:
        yield review("plan", f"The plan takes {mu_per_gy:.0f} MU/Gy, and the protocol allows {most:g}.")
    if reference and abs(mu / reference.monitor_units - 1) > MU_SURPRISE:
        yield review(
            "plan", f"The plan has {mu:.0f} MU, far from the reference plan's {reference.monitor_units:.0f}."
        )


def beam_model(machine: Machine) -> Iterator[Finding]:
    if machine.commissioning == "generic":
        text = "is generic, so these MU are no real machine's. Fit it to your measurements with `reopt fit`."
        yield note("plan", f"The beam of {machine.name} {text}")
    elif machine.commissioning == "failed":
        yield review(
            "plan", f"The beam of {machine.name} failed its commissioning, so the dose may be wrong."
        )


def empty_beams(plan: Plan) -> Iterator[Finding]:
    for segments in plan.beams:
        if not len(segments.mu):
            yield note("plan", f"The beam at {segments.beam} is empty, and is left out of the exported plan.")


def breaches(given: Plan, machine: Machine) -> Iterator[Finding]:
    for segments in given.beams:
        for breach in real_violations(segments, machine):
            yield review("plan", f"The given plan breaks a limit at {breach}.")
