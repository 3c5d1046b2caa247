"""The report of one result: its figures, and the volumes that the viewer slices."""

from collections.abc import Sequence

from reopt_service.contract.results import Event, Result
from reopt_service.report import volumes
from reopt_service.report.page import STATIC, page
from reopt_service.store.records import CaseRecord, FractionRecord, RegistrationRecord

AROUND_TARGET_MM = 60
MAX_BYTES = 3_000_000  # small enough to mail
VOXELS = (1_000_000, 600_000, 350_000, 150_000)  # of each image: the first with which the page fits
SCRIPTS = tuple(STATIC / f"{name}.js" for name in ("volumes", "figures", "slices", "beams", "report"))


def render(
    result: Result,
    record: FractionRecord,
    case: CaseRecord,
    imaged: RegistrationRecord | None,
    events: Sequence[Event] = (),
) -> bytes:
    box, target = record.dose.grid.box_mm, record.drawn[case.protocol.main_target(record.drawn)]
    box[0][2] = max(box[0][2], target.edges_mm[0] - AROUND_TARGET_MM)
    box[1][2] = min(box[1][2], target.edges_mm[-1] + AROUND_TARGET_MM)
    doses = {
        name: volumes.dose(each.grid, each.gy, box)
        for name, each in (("dose", record.dose), ("scheduled", record.scheduled_dose))
        if each
    }
    planned = volumes.planned_contours(case, imaged) if result.fraction else {}
    outlines = {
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
        "outlines": outlines,
    }
    for voxels in VOXELS:
        html = page(SCRIPTS, data | {"volumes": volumes.images(case, imaged, box, voxels) | doses})
        if len(html) <= MAX_BYTES:
            break
    return html
