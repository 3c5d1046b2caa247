"""What is unusual in a plan itself."""

from collections.abc import Iterator

from reopt.delivery.complexity import Complexity, complexity
from reopt.delivery.limits import real_violations
from reopt.delivery.plan import Plan
from reopt.findings import Finding, note, review
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol

MU_SURPRISE = 0.3  # a day's MU, relative to the reference plan's
# By technique: the most MU a gray, the least modulation complexity score, and the most narrow openings that
# are usual. docs/machines.md has the clinical plans behind them.
USUAL = {
    "step-and-shoot": Complexity(mcs=0.15, small_aperture_share=0.5, mu_per_gy=450),
    "arc": Complexity(mcs=0.12, small_aperture_share=0.5, mu_per_gy=450),
    "sliding window": Complexity(mcs=0.08, small_aperture_share=0.7, mu_per_gy=1000),
}
WELL_OUTSIDE = 1.2


def monitor_units(plan: Plan, protocol: Protocol, reference: Plan | None) -> Iterator[Finding]:
    mu, most = plan.monitor_units, protocol.delivery.max_mu_per_gy
    if most and (mu_per_gy := mu * protocol.fractions / protocol.dose_gy) > most:
        yield review("plan", f"The plan takes {mu_per_gy:.0f} MU/Gy, and the protocol allows {most:g}.")
    if reference and abs(mu / reference.monitor_units - 1) > MU_SURPRISE:
        yield review(
            "plan", f"The plan has {mu:.0f} MU, far from the reference plan's {reference.monitor_units:.0f}."
        )


def modulation(plan: Plan, machine: Machine, protocol: Protocol, reference: Plan | None) -> Iterator[Finding]:
    """What the protocol allows, or the reference plan had already, is a note."""
    fraction_gy, technique = protocol.dose_gy / protocol.fractions, plan.beams[0].technique
    own, usual = complexity(plan, machine.mlc, fraction_gy), USUAL[technique]
    for name, sign, words in (
        ("mu_per_gy", 1, "takes {:.0f} MU/Gy, where up to {:g}"),
        ("mcs", -1, "has a modulation complexity score of {:.2f}, where at least {:g}"),
        ("small_aperture_share", 1, "has {:.0%} of its openings under 10 mm, where up to {:.0%}"),
    ):
        value, limit = getattr(own, name), getattr(usual, name)
        if sign * value <= sign * limit:
            continue
        known = [limit * WELL_OUTSIDE**sign]
        if name == "mu_per_gy" and protocol.delivery.max_mu_per_gy:
            known.append(protocol.delivery.max_mu_per_gy)
        if reference:
            known.append(getattr(complexity(reference, machine.mlc, fraction_gy), name) * 1.1**sign)
        report = review if all(sign * value > sign * each for each in known) else note
        text = f"The plan {words.format(value, limit)} is usual for its technique ({technique})."
        yield report("plan", f"{text} Measure it: see `reopt qa`.")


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
