"""The calls of `Service`, on a store. Each is a function in the module of its job."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from reopt_service.store.store import Store
from reopt_service.workflow import (
    approvals,
    cases,
    course,
    days,
    deliveries,
    export,
    images,
    integrity,
    position,
    qa,
    replan,
    sending,
    verifying,
)
from reopt_service.workflow.cache import Cache
from reopt_service.workflow.context import Call, Context, nbytes


class Workflow(Context):
    @classmethod
    def open(
        cls,
        folder: Path,
        database_url: str | None = None,
        cache_bytes: int = 2 << 30,
        start_empty: bool = False,
    ) -> Self:
        return cls(Store(folder, database_url, start_empty), Cache(cache_bytes, nbytes))

    def for_call(self, call: Call) -> Self:
        return replace(self, call=call)

    create_case = cases.create_case
    replan = replan.replan
    get_case = cases.get_case
    list_cases = cases.list_cases
    load_case = cases.load_case
    delete_case = cases.delete_case
    get_fraction = cases.get_fraction
    register_image = images.register_image
    reoptimize = days.reoptimize
    rerun_fraction = days.rerun_fraction
    export_fraction = export.export_fraction
    export_approved_plan = export.export_approved_plan
    verify_fraction = verifying.verify_fraction
    verify_position = position.verify_position
    qa_fraction = qa.qa_fraction
    approve_fraction = approvals.approve_fraction
    send_fraction = sending.send_fraction
    hand_over = sending.hand_over
    record_delivery = deliveries.record_delivery
    withdraw_delivery = deliveries.withdraw_delivery
    get_course = course.get_course
    accumulate = course.accumulate
    check_store = integrity.check_store
