"""Replay against a live service, on copies of the case that are removed afterwards."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from reopt.anatomy.roles import STANDARD_NAMES
from reopt.anatomy.structure import Structures
from reopt.case import Case
from reopt.datafile import to_toml
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.synthetic import as_dicom, isocenter_mark, later, synthetic_origin
from reopt.protocol.schema import Protocol
from reopt_service.contract.requests import DailyImage, Day, NewCase, Service
from reopt_service.contract.results import Result
from reopt_service.replay.days import Scenario, evaluate_day
from reopt_service.store.archive import unpack
from reopt_service.store.records import ResultRecord


@contextmanager
def remote_replay(
    service: Service, case: Case, protocols: Mapping[str, Protocol]
) -> Iterator[Callable[[None, Scenario, str], bytes]]:
    """The copies belong to a made-up patient, so that no real image can ever be matched to one."""
    record, origin = case.anatomy, synthetic_origin("REPLAY")
    copies: dict[str, str] = {}

    def copy_at(margin: str) -> str:
        if margin not in copies:
            slices, rtstruct = as_dicom(record.image, record.structures, origin)
            request = NewCase(
                case_id=f"replay-{uuid.uuid4().hex[:12]}",
                files=[*slices, rtstruct],
                protocol_toml=to_toml(protocols[margin]),
                machine_toml=to_toml(case.machine),
                roles={role: STANDARD_NAMES.get(role, role) for role in record.structures},
            )
            copies[margin] = service.create_case(request).case_id
        return copies[margin]

    def replay_day(_: None, scenario: Scenario, day: str) -> bytes:
        def treat(margin: str, scan: Scan | None, drawn: Structures) -> tuple[Result, ResultRecord]:
            case_id = copy_at(margin)
            if scan:
                today = later(origin, scenario.cone_beam)
                marks = [isocenter_mark(today, np.array(each)) for each in scan.isocenters_mm]
                files = [*as_dicom(scan.image, {}, today)[0], *marks]
                request = Day(case_id=case_id, image=DailyImage(case_id=case_id, files=files))
            else:
                request = Day(
                    case_id=case_id,
                    contours={role: each.contours() for role, each in drawn.items() if role != "body"},
                )
            result = service.reoptimize(request)
            return result, unpack(
                ResultRecord, service.export_fraction(case_id, result.fraction, ["fraction.npz"])[0].content
            )

        return evaluate_day(case, protocols, scenario, day, treat)

    try:
        yield replay_day
    finally:
        for case_id in copies.values():
            service.delete_case(case_id)
