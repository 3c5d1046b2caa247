"""Replay against a live service, on copies of the case that are removed afterwards."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from reopt.anatomy.roles import STANDARD_NAMES
from reopt.case import Case
from reopt.datafile import to_toml
from reopt.formats.dicom.synthetic import as_dicom, isocenter_mark, later, synthetic_origin
from reopt.protocol.schema import Protocol
from reopt_service.contract.requests import DailyImage, Day, NewCase, Service
from reopt_service.contract.results import Result
from reopt_service.replay import scenarios
from reopt_service.replay.days import Variant, evaluate_day
from reopt_service.store.archive import unpack
from reopt_service.store.records import ResultRecord


@contextmanager
def remote_replay(
    service: Service, case: Case
) -> Iterator[Callable[[Mapping[str, Variant], scenarios.Day], bytes]]:
    """The copies belong to a made-up patient, so that no real image can ever be matched to one."""
    record, origin = case.anatomy, synthetic_origin("REPLAY")
    copies: dict[str, str] = {}

    def copy_at(margin: str, protocol: Protocol) -> str:
        if margin not in copies:
            slices, rtstruct = as_dicom(record.image, record.structures, origin)
            request = NewCase(
                case_id=f"replay-{uuid.uuid4().hex[:12]}",
                files=[*slices, rtstruct],
                protocol_toml=to_toml(protocol),
                machine_toml=to_toml(case.machine),
                roles={role: STANDARD_NAMES.get(role, role) for role in record.structures},
            )
            copies[margin] = service.create_case(request).case_id
        return copies[margin]

    def replay_day(variants: Mapping[str, Variant], day: scenarios.Day) -> bytes:
        """Only for days that are made up."""
        given = day.input(case)

        def treat(margin: str) -> tuple[Result, ResultRecord]:
            case_id, drawn = copy_at(margin, variants[margin].protocol), given.contours
            if scan := given.scan:
                today = later(origin, scan.origin.frame_uid != record.origin.frame_uid)
                marks = [isocenter_mark(today, np.array(each)) for each in scan.isocenters_mm]
                files = [*as_dicom(scan.image, {}, today)[0], *marks]
                request = Day(case_id=case_id, image=DailyImage(case_id=case_id, files=files))
            else:
                assert isinstance(drawn, Mapping)
                request = Day(
                    case_id=case_id,
                    contours={role: each.contours() for role, each in drawn.items() if role != "body"},
                )
            result = service.reoptimize(request)
            return result, unpack(
                ResultRecord, service.export_fraction(case_id, result.fraction, ["fraction.npz"])[0].content
            )

        return evaluate_day(variants, given, treat, record.structures, np.copy)

    try:
        yield replay_day
    finally:
        for case_id in copies.values():
            service.delete_case(case_id)
