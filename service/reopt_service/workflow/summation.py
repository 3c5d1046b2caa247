"""The deliveries of all phases, summed on one planning anatomy."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats
from reopt.checks.shape import is_same
from reopt.evaluate.accumulate import mapped_dose
from reopt.evaluate.course import CourseDose, Report, Share
from reopt.evaluate.dvh import Dvh
from reopt.formats.dicom.origin import VERSION
from reopt.protocol.schema import Protocol
from reopt_registration.by_contours import match_contours
from reopt_service.contract.results import Result, Score
from reopt_service.store import derived
from reopt_service.store.archive import pack, unpack
from reopt_service.store.ledger import Row
from reopt_service.store.records import CaseRecord, MatchRecord, ResultRecord, Step
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.images import imaged

Kept = TypeVar("Kept")
SAME_VOLUME = 0.1  # a planning volume that differs by more between two phases is another


@dataclass
class StoredPhase:
    """From the store alone: no matrix is traced."""

    context: Context
    row: Row  # the case, in this phase

    @cached_property
    def case(self) -> CaseRecord:
        return self.context.record(self.row)

    @cached_property
    def reference(self) -> tuple[Result, ResultRecord]:
        return self.context.result(self.row, self.row.reference)

    @cached_property
    def to_the_one_before(self) -> MatchRecord:
        entry = self.context.store.entry(self.row, "match", str(self.row.reference))
        return unpack(MatchRecord, self.context.store.read(self.row, entry))

    def to_day(self, record: ResultRecord) -> MatchRecord:
        """By the registration, if there was one, and from its contours on to those that a person drew."""
        name = record.registration_id
        image = imaged(self.context, self.row, name).record if name else None
        carried: Structures = image.structures if image else self.case.structures
        first = MatchRecord((Step(image.deformation, to_today=True),) if image else ())
        if all(
            is_same(each, carried.get(role, each)) for role, each in record.drawn.items() if role != "body"
        ):
            return first
        return first.then(
            self.kept(
                MatchRecord,
                f"contours {record.structure_set_uid}",
                lambda: MatchRecord((Step(match_contours(carried, record.drawn), to_today=True),)),
            )
        )

    def kept(self, kind: type[Kept], basis: str, compute: Callable[[], Kept]) -> Kept:
        """What takes seconds is done once, and kept with the case. `basis` is all that it depends on."""
        name = hashlib.sha256(f"{VERSION} {self.row.blob} {basis}".encode()).hexdigest()
        folder, context = self.context.store.blobs.folder / self.row.key, self.context
        content = context.shares.get(
            name, lambda: derived.kept(folder, name, lambda: pack(compute())), context.call.checkpoint
        )
        return unpack(kind, content)


class Deliveries:
    """As of its making. `onward` leads from a phase that is being planned to the last stored one."""

    def __init__(self, context: Context, case: Row, onward: MatchRecord | None = None) -> None:
        self.context, self.onward = context, onward
        with context.store.ledger(case) as ledger:
            self.given, state = ledger.deliveries, CourseState(ledger)
            self.results, self.phases = state.results, state.phases()
            self._files = {number: row.blob for number, row in state.rows.items()}
        self._stored = {
            each.number: StoredPhase(context, context.store.case(case.case_id, each.reference))
            for each in self.phases
        }
        self.last = self._stored[self.phases[-1].number]

    def phase_of(self, result: int) -> StoredPhase:
        return self._stored[self.results[result].phase]

    def back_to(self, phase: StoredPhase) -> MatchRecord:
        match = self.onward or MatchRecord()
        for each in reversed(self._stored.values()):
            if each.row.reference > phase.row.reference:
                match = match.then(each.to_the_one_before)
        return match

    def earlier_gy(self, body: Tissue, prescription_gy: float) -> Floats | None:
        """The highest dose of the earlier phases' reference plans, each scaled to this prescription."""
        used = [
            each.reference for each in self.phases[: None if self.onward else -1] if each.fractions_delivered
        ]

        def compute() -> Floats:
            highest_gy, points_mm = np.zeros(body.grid.size, np.float32), body.grid.centres_mm(body.voxels)
            for phase in map(self.phase_of, used):
                self.context.call.checkpoint()
                result, record = phase.reference
                gy = mapped_dose(points_mm, self.back_to(phase), record.dose.grid, record.dose.gy)
                gy *= prescription_gy / result.prescription_gy
                highest_gy[body.voxels] = np.fmax(highest_gy[body.voxels], gy)
            return highest_gy

        if not used:
            return None
        return compute() if self.onward else self.last.kept(np.ndarray, f"earlier {used}", compute)

    def add_to(self, course: CourseDose, protocol: Protocol, tissues: Mapping[str, Tissue]) -> None:
        for delivery in self.given:
            self.context.call.checkpoint()
            result = self.results[delivery.fraction]
            share = self._share(course, protocol, tissues, delivery.fraction, delivery.plan != "adapted")
            course.add(share, result.prescription_gy / result.fractions_planned)

    def _share(
        self,
        course: CourseDose,
        protocol: Protocol,
        tissues: Mapping[str, Tissue],
        number: int,
        scheduled: bool,
    ) -> Share:
        phase = self.phase_of(number)
        is_earlier = self.onward is not None or phase is not self.last

        def followed(number: int) -> Share:
            result, record = self.context.result(phase.row, number)
            dose, score = record.dose, cast(Score | Result, result)
            if scheduled and record.scheduled_dose and result.scheduled:
                dose, score = record.scheduled_dose, result.scheduled
            others = _other_volumes(phase, protocol, tissues) if is_earlier else set()
            same_dose = (result.prescription_gy, result.fractions_planned) == (
                protocol.dose_gy,
                protocol.fractions,
            )
            match, report = (
                self.back_to(phase).then(phase.to_day(record)),
                report_of(score, protocol, others, same_dose),
            )
            return course.share(match, dose.grid, dose.gy, report, result.fractions_planned)

        def compute() -> Share:
            share = followed(number)
            if is_earlier and any(np.isnan(gy).any() for gy in share.gy.values()):
                return share.completed_by(followed(phase.row.reference))
            return share

        basis = f"{course.digest} {self._files[number]} {scheduled}"
        return compute() if self.onward else self.last.kept(Share, basis, compute)


def report_of(
    score: Score | Result, protocol: Protocol, others: set[str] | None = None, same_dose: bool = True
) -> Report:
    """In the terms of this protocol, and without the `others` among its structures."""
    dvhs = {
        dvh.structure: Dvh(
            np.array(dvh.dose_gy[1:]), dvh.volume_cc * np.array(dvh.volume_percent[1:]) / 100, dvh.mean_gy
        )
        for dvh in score.dvhs
        if dvh.structure not in (others or ())
    }
    values = {(goal.structure, goal.goal): goal.value for goal in score.goals if goal.structure in dvhs}
    return Report(
        [
            values.get((goal.structure, goal.goal), np.nan) if same_dose or "Gy" not in goal.goal else np.nan
            for goal in protocol.goals
        ],
        dvhs,
    )


def _other_volumes(phase: StoredPhase, protocol: Protocol, tissues: Mapping[str, Tissue]) -> set[str]:
    """Those of an earlier phase that share only a name with today's, like a PTV before its boost."""
    recipes, sizes_cc = (
        phase.case.protocol.structures,
        {d.structure: d.volume_cc for d in phase.reference[0].dvhs},
    )
    others: set[str] = set()
    for name in [*(tissues.keys() - protocol.structures.keys()), *protocol.lineage.build_order]:
        recipe = protocol.structures.get(name)
        resized = (
            name in tissues and abs(sizes_cc.get(name, 0) - tissues[name].cc) > SAME_VOLUME * tissues[name].cc
        )
        if name in protocol.planning_volumes and (
            resized or recipes.get(name) != recipe or (recipe and others & set(recipe.inputs))
        ):
            others.add(name)
    return others
