"""The beams traced through today's image. That is half of a day's work, and a small edit spares it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.case import Case
from reopt.checks.shape import is_same
from reopt.delivery.techniques import set_up
from reopt.dose.correction import FinalDose
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.kernels import one_blas_thread
from reopt.protocol.patient import Patient, centre_of, derive
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch

# An edit is small if it moves the first target's centre by less, and no target's extent by more.
CENTRE_MM, EXTENT_MM = 0.9, 6.0


@dataclass(frozen=True)
class Traced:
    case: Case
    setup: Setup

    @cached_property
    def scheduled(self) -> FinalDose:
        """With the correction in gas too, since it depends on the contours which gas is in a target."""
        setup = replace(self.setup, gas_in_targets=np.empty(0, int))
        return self.case.reference_plan.on(setup).final_dose(setup, self.case.protocol.fractions)


@dataclass
class Memo:
    """What one registered image keeps from one adaptation to the next."""

    traced: Traced | None = None


def trace_today(
    case: Case,
    image: Image,
    structures: Structures,
    carried: Structures | None,
    rotation_deg: Point,
    memo: Memo,
    watch: Stopwatch,
) -> tuple[Traced, Patient]:
    """After a small edit, the isocentre and the matrix are those of the `carried` contours.

    So the answer is the same whether or not the memo had them.
    """
    if not (carried and _is_small_edit(carried, structures, case.protocol)):
        return _traced(case, image, structures, rotation_deg, watch)
    if not (traced := memo.traced) or traced.case is not case:
        try:
            traced, patient = _traced(case, image, carried, rotation_deg, watch)
        except InputError:  # which the edit may have mended
            return _traced(case, image, structures, rotation_deg, watch)
        memo.traced = traced
        if structures.keys() == carried.keys() and all(structures[role] is carried[role] for role in carried):
            return traced, patient
    with one_blas_thread(), watch.stage("anatomy"):
        return traced, derive(structures, case.protocol, traced.setup.medium.grid, traced.setup.medium.body)


def _traced(
    case: Case, image: Image, structures: Structures, rotation_deg: Point, watch: Stopwatch
) -> tuple[Traced, Patient]:
    level = case.setup.beams[0]
    turn = replace(level, couch_rotation_deg=rotation_deg).room_axes @ level.room_axes.T
    offset_mm = turn @ (case.setup.isocenter_mm - case.warm_start.centre_mm)
    isocenter_mm = as_point((centre_of(structures, case.protocol) + offset_mm).round(1))
    setup, patient = set_up(
        image, structures, case.protocol, case.setup.machine, isocenter_mm, watch, rotation_deg
    )
    return Traced(case, setup), patient


def _is_small_edit(carried: Structures, edited: Structures, protocol: Protocol) -> bool:
    targets = protocol.drawn_targets(edited)
    if targets != protocol.drawn_targets(carried) or any(each.is_empty for each in carried.values()):
        return False
    return bool(
        all(
            role in carried and is_same(carried[role], edited[role]) for role in ("body", *protocol.densities)
        )
        and np.linalg.norm(centre_of(edited, protocol) - centre_of(carried, protocol)) < CENTRE_MM
        and all(
            np.abs(np.subtract(edited[role].box_mm, carried[role].box_mm)).max() <= EXTENT_MM
            for role in targets
        )
    )
