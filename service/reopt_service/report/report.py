"""The report of one result: its figures, and the volumes that the viewer slices."""

from collections.abc import Sequence

from reopt_service.contract.results import Event, Result
from reopt_service.report import volumes
from reopt_service.report.page import STATIC, page
from reopt_service.report.plain import plain_report, title_of
from reopt_service.store.records import CaseRecord, RegistrationRecord, ResultRecord

AROUND_TARGET_MM = 60
MAX_BYTES = 3_000_000  # small enough to mail
VOXELS = (1_000_000, 600_000, 350_000, 150_000)  # of each image: the first with which the page fits


def render(
    result: Result,
    record: ResultRecord,
    case: CaseRecord,
    imaged: RegistrationRecord | None,
    events: Sequence[Event] = (),
) -> bytes:
    box = record.dose.grid.box_mm
    targets = [record.drawn[role] for role in case.protocol.drawn_targets(record.drawn)]
    box[0][2] = max(box[0][2], min(each.edges_mm[0] for each in targets) - AROUND_TARGET_MM)
    box[1][2] = min(box[1][2], max(each.edges_mm[-1] for each in targets) + AROUND_TARGET_MM)
    doses = {
        name: volumes.dose(each.grid, each.gy, box)
        for name, each in (("dose", record.dose), ("scheduled", record.scheduled_dose))
        if each
    }
    planned = {} if result.is_reference else volumes.planned_contours(case, imaged)
    masks = {
        which: {
            role: volumes.mask(each)
            for role, each in structures.items()
            if role != "body" and not each.is_empty
        }
        for which, structures in (("today", record.structures), ("planning", planned))
    }
    data = {
        "result": result.model_dump(),
        "events": [each.model_dump() for each in events],
        "masks": masks,
    }
    for voxels in VOXELS:
        shown = data | {"volumes": volumes.images(case, imaged, box, voxels) | doses}
        html = page(STATIC / "report.js", shown, title_of(result), plain_report(result))
        if len(html) <= MAX_BYTES:
            break
    return html
