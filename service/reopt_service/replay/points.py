"""The points of the planning anatomy at which a replay sums dose, and a day's dose around them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Mask, thinned
from reopt.case import Case
from reopt.evaluate.uncertainty import DayDose
from reopt.protocol.patient import derive
from reopt.protocol.schema import Protocol
from reopt_service.store.records import Dose

TARGET_POINTS, ORGAN_POINTS, BODY_POINTS = 8000, 1500, 4000
HOT = 0.4  # of the prescription: in a structure as large as the body, colder tissue may keep its planned dose
RIM_MM = 20.0  # around the points, for the errors to move them into


@dataclass(frozen=True)
class Points:
    mm: Floats
    cc: Floats
    planned_gy: Floats  # of the case's own reference plan; it stands in where a day has no dose
    needed: Mask  # those whose dose is kept for each day
    spans: Mapping[str, slice]  # by structure

    @classmethod
    def of(cls, case: Case, protocol: Protocol) -> "Points":
        """For the structures of this protocol, which may have another margin than the case's."""
        medium, drawn, parts = case.setup.medium, case.anatomy.structures, []
        spans, targets, end = {}, covered_targets(protocol, drawn), 0
        for name, tissue in derive(drawn, protocol, medium.grid, medium.body).tissues.items():
            mm, cc = _sample(tissue, case.reference_gy, name in targets)
            gy = medium.grid.interpolate(case.reference_gy, mm)
            parts.append((mm, cc, gy, (gy > HOT * protocol.dose_gy) | (tissue.samples_mm is not None)))
            spans[name] = slice(end, end := end + len(mm))
        mm, cc, gy, needed = map(np.concatenate, zip(*parts, strict=True))
        return cls(mm, cc, gy, needed, spans)

    def within(self, today_mm: Floats, contours: Structures) -> Floats:
        """Those that a registration puts outside their own contour go to the nearest place in it.

        A target may slide past its neighbours, and a smooth deformation then smears its rim.
        """
        today_mm = today_mm.copy()
        for name, contour in contours.items():
            low, high = contour.box_mm
            grid = Grid.covering(low, high, max(float(np.max(high - low)) / 100, 0.5))
            if len(inside_mm := grid.centres_mm(contour.voxels(grid))):
                own_mm = today_mm[self.spans[name]]
                apart_mm, nearest = KDTree(inside_mm, balanced_tree=False).query(own_mm)
                stray = apart_mm > grid.spacing_mm[0]
                own_mm[stray] = inside_mm[nearest[stray]]
        return today_mm


@dataclass(frozen=True)
class Treated:
    """A day's plans, as far as the sum needs them."""

    points_mm: Floats
    doses: Mapping[str, Dose]  # by plan

    @classmethod
    def of(cls, points: Points, today_mm: Floats, doses: Mapping[str, Dose]) -> "Treated":
        """Air takes the dose of the nearest tissue: the skin moves with a patient, and nothing leaves it."""
        whole = next(iter(doses.values())).grid
        needed_mm, last = today_mm[points.needed], np.array(whole.shape[::-1]) - 1
        low = np.floor(whole.position(needed_mm.min(axis=0) - RIM_MM)).clip(0, last).astype(int)
        high = np.ceil(whole.position(needed_mm.max(axis=0) + RIM_MM)).clip(0, last).astype(int)
        box = tuple(map(slice, low[::-1], high[::-1] + 1))
        parts = {plan: dose.gy.reshape(whole.shape)[box] for plan, dose in doses.items()}
        air = np.logical_and.reduce([gy == 0 for gy in parts.values()])
        nearest = tuple(ndimage.distance_transform_edt(air, return_distances=False, return_indices=True))
        grid = Grid(as_point(whole.origin_mm + low * whole.spacing_mm), whole.spacing_mm, air.shape)
        places = grid.position(today_mm)
        off_grid = ((places < -1.5) | (places > high - low + 1.5)).any(axis=1, keepdims=True)
        today_mm = np.where(off_grid, np.nan, today_mm)
        steps = {
            plan: np.rint(gy[nearest].ravel() / doses[plan].step_gy).astype(np.uint16)
            for plan, gy in parts.items()
        }
        return cls(today_mm.astype(np.float32), {p: Dose(grid, doses[p].step_gy, steps[p]) for p in doses})

    def by(self, plan: str) -> DayDose:
        return DayDose(self.doses[plan].grid, self.doses[plan].gy, self.points_mm)


def covered_targets(protocol: Protocol, drawn: Mapping[str, object]) -> list[str]:
    """The CTVs: what the margins are grown from, or else the tissue that a goal asks dose for."""
    asked = dict.fromkeys(goal.structure for goal in protocol.coverage_goals if goal.structure in drawn)
    for names in protocol.drawn_targets(drawn), asked:
        if tissue := [name for name in names if name not in protocol.planning_volumes]:
            return tissue
    return []


def _sample(tissue: Tissue, dose_gy: Floats, is_target: bool) -> tuple[Floats, Floats]:
    """A target is sampled evenly. Another structure is cut by its planned dose, finely where it is hot."""
    if not tissue.cc:
        return np.empty((0, 3)), np.empty(0)
    gy = tissue.doses(dose_gy).astype(float)
    cc = np.full(len(gy), tissue.grid.voxel_cc) if tissue.sample_cc is None else tissue.sample_cc
    if is_target:
        kept = thinned(np.arange(len(gy)), TARGET_POINTS / len(gy))
        cc = cc[kept] * tissue.cc / cc[kept].sum()
    else:
        order, count = (
            np.argsort(gy, kind="stable"),
            BODY_POINTS if tissue.sample_cc is None else ORGAN_POINTS,
        )
        cc = cc[order]
        hot = cc * ((gy[order] + 1e-3) / (gy.max() + 1e-3)) ** 8
        shares = (cc / cc.sum() + hot / hot.sum()).cumsum() / 2
        starts = np.unique(shares.searchsorted(np.arange(count) / count))
        kept, cc = order[(starts + np.r_[starts[1:], len(gy)]) // 2], np.add.reduceat(cc, starts)
    mm = tissue.grid.centres_mm(tissue.voxels[kept]) if tissue.samples_mm is None else tissue.samples_mm[kept]
    return mm, cc
