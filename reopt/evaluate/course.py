"""A course's dose, scored by the rules of a day's report.

Dose is summed in tissue, which is followed from day to day. A planning volume, like a PTV, is no tissue: it
is drawn anew around each day's anatomy, so its figures are the means of those that the days reported.

The protocol is that of the last phase. Its goals are scored on the sum scaled to its own prescription, and
those for the whole course on the sum as it is.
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
from reopt.protocol.effect import physical_gy
from reopt.protocol.goals import EQD2
from reopt.protocol.schema import Goal, Protocol

# Of a planning volume, between which the days' histograms are summed. A hot spot is a tiny part of a body.
_EDGES = np.r_[0, np.geomspace(1e-4, 0.1, 30, endpoint=False), np.linspace(0.1, 100, 1000)]
PERCENTS = (_EDGES[1:] + _EDGES[:-1]) / 2


@dataclass(frozen=True)
class Report:
    """A plan's figures on its own day's contours, scaled to the course."""

    values: Sequence[float]  # by goal; NaN for one that its phase did not have
    dvhs: Mapping[str, Dvh]  # without a planning volume that was another in its phase


@dataclass(frozen=True)
class Share:
    """One fraction of a plan, on the planning anatomy."""

    gy: Mapping[str, Floats]  # at each structure's points; NaN where the day's image does not reach
    values: Floats  # of its report, by goal
    incomplete: tuple[str, ...] = ()  # the structures in which a planned dose stands in already

    def completed_by(self, planned: "Share") -> "Share":
        """Beyond the planning CT of its own phase, there was no dose to speak of."""
        unseen = {name: np.isnan(gy) for name, gy in self.gy.items()}
        gy = {
            name: np.where(unseen[name], np.nan_to_num(planned.gy[name]), gy) for name, gy in self.gy.items()
        }
        return Share(gy, self.values, tuple(name for name in unseen if unseen[name].any()))


class CourseDose:
    def __init__(
        self,
        protocol: Protocol,
        tissues: Mapping[str, Tissue],
        reference_gy: Floats,
        reference: Report,
        expected_gy: Floats | None = None,
    ) -> None:
        """`tissues` are those of planning, and `reference_gy` is on their grid.

        So is `expected_gy`, which says where to look for hot spots if other plans are summed too.
        """
        self._protocol, self._reference, self._tissues = protocol, reference, tissues
        self._expected_gy = reference_gy if expected_gy is None else expected_gy
        self._reported, self._fractions_gy = list[Floats](), list[float]()
        self._points_mm: dict[str, Floats] = {}
        self._first_voxel: dict[str, int] = {}
        cc, planned_gy, extremes = {}, {}, {g.structure for g in protocol.goals if _is_extreme(g)}
        for name, tissue in tissues.items():
            if name in protocol.planning_volumes:
                cc[name] = tissue.cc * np.diff(_EDGES) / 100
                planned_gy[name] = _by_volume(reference.dvhs[name])
            else:
                points_mm, cc[name], self._first_voxel[name] = _points(
                    tissue, self._expected_gy, name in extremes
                )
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
        return hashlib.sha256(
            points + PERCENTS.tobytes() + repr(list(self.total.point_cc)).encode()
        ).hexdigest()

    def share(
        self,
        to_today: Callable[[Floats], Floats],
        grid: Grid,
        course_gy: Floats,
        report: Report,
        fractions: int | None = None,
    ) -> Share:
        """`fractions` are those of the plan's own phase, to which its dose and report are scaled."""

        def dose_of(name: str) -> Floats:
            if name in self._points_mm:
                return mapped_dose(self._points_mm[name], to_today, grid, course_gy)
            if name in report.dvhs:
                return _by_volume(report.dvhs[name])
            if not self._tissues[name].cc:
                return np.zeros(len(PERCENTS))
            points_mm, cc, _ = _points(self._tissues[name], self._expected_gy, extremes=False)
            gy = np.nan_to_num(mapped_dose(points_mm, to_today, grid, course_gy))
            return _by_volume(Dvh.from_samples(gy, cc, float(cc.sum())))

        count = fractions or self._protocol.fractions
        fraction_gy = {name: (dose_of(name) / count).astype(np.float32) for name in self.total.point_cc}
        return Share(fraction_gy, np.array(report.values))

    def add(self, share: Share, fraction_gy: float | None = None) -> None:
        """`fraction_gy` was prescribed for it."""
        self.total.add(share.gy)
        self.total.incomplete.update(share.incomplete)
        self._reported.append(share.values)
        self._fractions_gy.append(fraction_gy or self._fraction_gy)

    def plan_on(self, share: Share) -> None:
        """The fractions that are left are like this one, in place of the reference plan's."""
        self.total.planned_gy = {name: np.nan_to_num(gy) for name, gy in share.gy.items()}

    def delivered(self) -> Scorecard:
        """The goals for the whole course are scored on what has been given."""
        return self._scorecard(1, 0)

    def so_far(self, left: int | None = None) -> Scorecard:
        """As if the fractions that are left went as the others have."""
        return self._scorecard(1 + self._left(left) * self._fraction_gy / sum(self._fractions_gy), 0)

    def projected(self, left: int | None = None) -> Scorecard:
        """With the reference plan for the fractions that are left."""
        return self._scorecard(1, self._left(left))

    @property
    def _fraction_gy(self) -> float:
        return self._protocol.dose_gy / self._protocol.fractions

    def _left(self, left: int | None) -> int:
        return self._protocol.fractions - len(self._reported) if left is None else left

    def _scorecard(self, times: float, planned: int) -> Scorecard:
        protocol, summed_gy = self._protocol, self.total.doses_gy(times, planned)
        weights_gy = np.r_[times * np.array(self._fractions_gy), [planned * self._fraction_gy][:planned]]
        means = np.average([*self._reported, *[self._reference.values][:planned]], 0, weights_gy)
        scale = protocol.dose_gy / weights_gy.sum()
        scaled_gy = {name: scale * gy for name, gy in summed_gy.items()}
        dvhs = self.total.histograms(scaled_gy)

        def scored(goal: Goal, mean: float) -> GoalScore:
            name, sign = goal.structure, goal.criterion.sign
            gy, dvh = scaled_gy[name], dvhs[name]
            if goal.criterion.dose.unit == EQD2:  # as the physical dose with that effect, in even fractions
                eqd2_gy = self.total.eqd2_gy(name, times, planned) * (1 if goal.whole_course else scale)
                gy = _physical_gy(eqd2_gy, protocol.fractions, protocol.alpha_beta_of(name))
            elif goal.whole_course:
                gy = summed_gy[name]
            if gy is not scaled_gy[name]:
                dvh = self.total.histograms({name: gy})[name]
            if name not in self._points_mm:
                found = score_goal(goal, dvh, protocol, body=dvhs.get("body"))
                return found if goal.whole_course or np.isnan(mean) else replace(found, value=float(mean))
            voxels_gy = gy[self._first_voxel[name] :]
            extreme_gy = sign * float(np.max(sign * voxels_gy)) if len(voxels_gy) else None
            return score_goal(goal, dvh, protocol, extreme_gy, dvhs.get("body"))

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


def _physical_gy(eqd2_gy: Floats, fractions: int, alpha_beta_gy: float) -> Floats:
    levels = np.linspace(0, eqd2_gy.max(), 1000)
    return np.interp(eqd2_gy, levels, [physical_gy(each, fractions, alpha_beta_gy) for each in levels])


def _is_extreme(goal: Goal) -> bool:
    return goal.criterion.metric in ("min", "max")


def _by_volume(dvh: Dvh) -> Floats:
    return np.interp(-PERCENTS / 100 * dvh.cc, -dvh.volume_cc, dvh.dose_gy)
