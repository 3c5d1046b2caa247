"""A course's dose, scored by the rules of a day's report.

Dose is summed in tissue, which is followed from day to day. A planning volume, like a PTV, is no tissue: it
is drawn anew around each day's anatomy, so its figures are the means of those that the days reported.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats
from reopt.evaluate.accumulate import Accumulation, mapped_dose, sample_points_by_dose
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import GoalScore, Scorecard, score_goal
from reopt.protocol.schema import Goal, Protocol

PERCENTS = np.arange(0.05, 100, 0.1)  # of a planning volume, at which the days' histograms are summed


@dataclass(frozen=True)
class Report:
    """A plan's figures on its own day's contours, scaled to the course."""

    values: Sequence[float]  # by goal
    dvhs: Mapping[str, Dvh]


@dataclass(frozen=True)
class Share:
    """One fraction of a plan, on the planning anatomy."""

    gy: Mapping[str, Floats]  # at each structure's points; NaN where the day's image does not reach
    values: Floats  # of its report, by goal


class CourseDose:
    def __init__(
        self, protocol: Protocol, tissues: Mapping[str, Tissue], reference_gy: Floats, reference: Report
    ) -> None:
        """`tissues` are those of planning, and `reference_gy` is on their grid."""
        self._protocol, self._reference, self._reported = protocol, reference, list[Floats]()
        self._points_mm: dict[str, Floats] = {}
        self._first_voxel: dict[str, int] = {}
        cc, planned_gy, extremes = {}, {}, {g.structure for g in protocol.goals if _is_extreme(g)}
        for name, tissue in tissues.items():
            if name in protocol.planning_volumes:
                cc[name] = np.full(len(PERCENTS), tissue.cc / len(PERCENTS))
                planned_gy[name] = _by_volume(reference.dvhs[name])
            else:
                points_mm, cc[name], self._first_voxel[name] = _points(tissue, reference_gy, name in extremes)
                self._points_mm[name] = points_mm
                planned_gy[name] = tissue.grid.interpolate(reference_gy, points_mm)
        self.total = Accumulation(
            cc,
            {name: protocol.alpha_beta_of(name) for name in cc},
            {name: gy / protocol.fractions for name, gy in planned_gy.items()},
        )

    @cached_property
    def digest(self) -> str:
        """Of the points: a share serves any course that has the same."""
        points = b"".join(name.encode() + each.tobytes() for name, each in self._points_mm.items())
        return hashlib.sha256(points + repr(list(self.total.point_cc)).encode()).hexdigest()

    def share(
        self, to_today: Callable[[Floats], Floats], grid: Grid, course_gy: Floats, report: Report
    ) -> Share:
        doses_gy = {
            name: mapped_dose(self._points_mm[name], to_today, grid, course_gy)
            if name in self._points_mm
            else _by_volume(report.dvhs[name])
            for name in self.total.point_cc
        }
        fraction_gy = {
            name: (gy / self._protocol.fractions).astype(np.float32) for name, gy in doses_gy.items()
        }
        return Share(fraction_gy, np.array(report.values))

    def add(self, share: Share) -> None:
        self.total.add(share.gy)
        self._reported.append(share.values)

    def so_far(self) -> Scorecard:
        """As if the whole course went as it has."""
        return self._scorecard(self._protocol.fractions / len(self._reported), 0)

    def projected(self) -> Scorecard:
        """With the reference plan for the fractions that are left."""
        return self._scorecard(1, self._protocol.fractions - len(self._reported))

    def _scorecard(self, times: float, planned: int) -> Scorecard:
        protocol, doses_gy = self._protocol, self.total.doses_gy(times, planned)
        dvhs = self.total.histograms(doses_gy)
        reported = times * np.sum(self._reported, axis=0)
        means = (reported + planned * np.array(self._reference.values)) / protocol.fractions

        def scored(goal: Goal, mean: float) -> GoalScore:
            name, sign = goal.structure, goal.criterion.sign
            if name not in self._points_mm:
                return replace(score_goal(goal, dvhs[name], protocol, body=dvhs["body"]), value=float(mean))
            voxels_gy = doses_gy[name][self._first_voxel[name] :]
            extreme_gy = sign * float(np.max(sign * voxels_gy)) if len(voxels_gy) else None
            return score_goal(goal, dvhs[name], protocol, extreme_gy, dvhs["body"])

        return Scorecard(tuple(map(scored, protocol.goals, means)), dvhs)


def _points(tissue: Tissue, reference_gy: Floats, extremes: bool) -> tuple[Floats, Floats, int]:
    """Those to follow, the volume of each, and the index from which they are voxels.

    A min or a max is that of the voxels, so for `extremes` these are added, with no volume.
    """
    voxels = tissue.voxels if extremes else tissue.voxels[:0]
    if tissue.samples_mm is None or tissue.sample_cc is None:
        (points_mm, cc), first_voxel = sample_points_by_dose(tissue, reference_gy), 0
        voxels = voxels[reference_gy[voxels] >= 0.95 * reference_gy[voxels].max(initial=0)]
    else:
        points_mm, cc, first_voxel = tissue.samples_mm, tissue.sample_cc, len(tissue.sample_cc)
    return (
        np.vstack([points_mm, tissue.grid.centres_mm(voxels)]),
        np.r_[cc, np.zeros(len(voxels))],
        first_voxel,
    )


def _is_extreme(goal: Goal) -> bool:
    return goal.criterion.metric in ("min", "max")


def _by_volume(dvh: Dvh) -> Floats:
    return np.interp(-PERCENTS / 100 * dvh.cc, -dvh.volume_cc, dvh.dose_gy)
