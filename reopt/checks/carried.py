"""A plan that goes up to an organ's mandatory limit is only as safe as that organ's contour."""

from collections.abc import Iterator, Sequence

from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks.shape import is_same
from reopt.delivery.plan import Delivered
from reopt.evaluate.scorecard import GoalScore, Scorecard
from reopt.findings import Finding, review
from reopt.objective.constraints import reserve_cc
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

BINDS = 0.95  # of a limit's dose
RING_MM = 30.0  # around the targets: what clinics draw again each day


def unconfirmed_organs(
    carried: Structures, patient: Patient, protocol: Protocol, plans: Sequence[Delivered]
) -> Iterator[Finding]:
    """An organ that a person has drawn or edited is no longer the carried one."""
    others = {"body", *protocol.drawn_targets(carried)}
    for plan in plans:
        for score in plan.scorecard.optimized:
            goal, dose = score.goal, plan.dose_gy
            if not (goal.mandatory and goal.criterion.sign > 0 and _binds(score, plan.scorecard, protocol)):
                continue
            for role in protocol.lineage.containers(goal.structure, carried):
                if (
                    role not in others
                    and role in carried
                    and is_same(patient.structures[role], carried[role])
                ):
                    others.add(role)
                    yield _finding(role, str(goal), patient, dose)


def _binds(score: GoalScore, card: Scorecard, protocol: Protocol) -> bool:
    """At the volume to which the optimizers hold it."""
    criterion, dvh, gy = score.goal.criterion, card.dvhs[score.goal.structure], score.dose_gy
    if criterion.volume and not criterion.is_ratio:
        cc = criterion.hot_cc(dvh.cc)
        gy = dvh.dose_at(cc - reserve_cc(cc))
    return gy >= BINDS * protocol.limit_gy(score.goal)


def _finding(role: str, goal: str, patient: Patient, dose_gy: Floats) -> Finding:
    """It names every slice near a target, for the organ may truly lie where its contour does not."""
    tissue, target_z = patient.tissues[role], patient.target_mm[:, 2]
    half_mm = tissue.grid.spacing_mm[2] / 2
    low_mm, high_mm = target_z.min() - half_mm - RING_MM, target_z.max() + half_mm + RING_MM
    hottest_mm = tissue.grid.centres_mm(tissue.voxels[dose_gy[tissue.voxels].argmax()])
    text = (
        f"The mandatory limit '{goal}' binds, and '{role}' was carried by the registration. "
        f"Confirm or correct its contour within {RING_MM / 10:g} cm of the target, "
        f"from z = {low_mm:.0f} to {high_mm:.0f} mm."
    )
    return review("contour", text, role, hottest_mm, (low_mm, high_mm))
