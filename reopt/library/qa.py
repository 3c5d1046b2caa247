"""Patient QA: an exported plan on a water phantom, as files, and a picture of how a measurement compares."""

import io
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from reopt.checks.measured import Comparison, Criteria, compare, read_measured
from reopt.checks.phantom import Phantom, on_phantom
from reopt.checks.second import check_plan
from reopt.errors import InputError
from reopt.formats.dicom.bundle import Bundle
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.ct import write_ct
from reopt.formats.dicom.origin import Origin, derived_uid, new_uid
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import Machine

PROFILE_MM = 4.0  # measured points this near to an axis are drawn on its profile


@dataclass(frozen=True)
class Qa:
    files: list[Source]
    isocenter_gy: float
    comparison: Comparison | None


def patient_qa(
    bundle: Bundle,
    machine: Machine,
    diameter_mm: float,
    measured: Sequence[Source],
    criteria: Criteria,
    checkpoint: Callable[[], None] = lambda: None,
) -> Qa:
    """The leaves and MU are read from the exported file itself."""
    if not bundle.rtplan:
        raise InputError(
            "This plan has no MU, for its dose model is not calibrated. So it cannot be measured."
        )
    points = read_measured(measured) if measured else None
    exported = read_rtplan(Catalog.of([Source("rtplan.dcm", bundle.rtplan)]).files[0])
    phantom = on_phantom(exported.on(machine), machine, diameter_mm, checkpoint)
    check_plan(phantom.plan, machine, phantom.medium, phantom.dose_gy.ravel(), limits=False)
    isocenter_gy = float(phantom.medium.grid.interpolate(phantom.dose_gy, np.zeros((1, 3)))[0])
    files = _files(phantom, machine, bundle, exported.label, isocenter_gy)
    if not points:
        return Qa(files, isocenter_gy, None)
    comparison = compare(phantom, *points, criteria)
    _picture(phantom, comparison).savefig(picture := io.BytesIO(), format="png", dpi=90)
    return Qa([*files, Source("gamma.png", picture.getvalue())], isocenter_gy, comparison)


def _files(
    phantom: Phantom, machine: Machine, treated: Bundle, label: str, isocenter_gy: float
) -> list[Source]:
    """Under the patient's name, in a frame of reference and with dose references of their own."""
    frame_uid = derived_uid(treated.plan_uid, f"phantom {phantom.image.digest}")
    slices, origin = write_ct(
        phantom.image, Origin(tags=treated.origin.tags, frame_uid=frame_uid), "Water phantom"
    )
    header = PlanHeader(
        f"QA {label}"[:16], 1, max(isocenter_gy, 1e-3), new_uid(), new_uid(), treated.plan_uid, verifies=True
    )
    rtplan = write_rtplan(phantom.plan, machine, header, origin, phantom.medium)
    bundle = Bundle(origin, {"body": phantom.body}, header.structure_set_uid, rtplan, header.uid, new_uid())
    with zipfile.ZipFile(scan := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for each in slices:
            archive.writestr(each.name, each.content)
    writers = bundle.writers(phantom.medium.grid, phantom.dose_gy)
    return [
        *(Source(name, write()) for name, write in writers.items()),
        Source("phantom-ct.zip", scan.getvalue()),
    ]


def _picture(phantom: Phantom, found: Comparison) -> Figure:
    """Above, where the points fail, seen along each axis. Below, the profiles through the isocentre."""
    figure, grid, points = Figure((13, 8), layout="constrained"), phantom.medium.grid, found.points_mm
    above, below = figure.subplots(2, 3)
    failing, names = ~found.passes, ("x, to the left", "y, to the back", "z, to the head")
    percent = 100 * (found.measured_gy - found.planned_gy) / phantom.dose_gy.max()
    most = 3 * found.criteria.dose_percent
    for axes, (across, up) in zip(above, ((0, 1), (1, 2), (0, 2)), strict=True):
        axes.scatter(*points[~failing][:, [across, up]].T, s=4, color="#d8d8d8")
        dots = axes.scatter(
            *points[failing][:, [across, up]].T, s=9, c=percent[failing], cmap="RdBu_r", vmin=-most, vmax=most
        )
        axes.set(aspect="equal", xlabel=f"{names[across]} (mm)", ylabel=f"{names[up]} (mm)")
    above[0].invert_yaxis()
    figure.colorbar(
        dots, ax=above, label="Failing points: measured less planned, % of the maximum", shrink=0.8
    )
    for axis, axes in enumerate(below):
        line = np.outer(grid.axes_mm[axis], np.eye(3)[axis])
        near = np.linalg.norm(np.delete(points, axis, axis=1), axis=1) <= PROFILE_MM
        axes.plot(line[:, axis], grid.interpolate(phantom.dose_gy, line), color="#0072b2", label="planned")
        axes.plot(points[near, axis], found.measured_gy[near], ".", color="#d55e00", label="measured")
        axes.set(xlabel=f"{names[axis]} (mm)", ylabel="Gy")
    below[0].legend()
    figure.suptitle(found.verdict, fontsize="medium")
    return figure
