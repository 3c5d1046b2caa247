"""The demo's patient, its calls and its picture."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from reopt.anatomy.image import Image
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.formats.dicom.synthetic import as_dicom, later, synthetic_origin
from reopt.kernels import together
from reopt.library.plots import COLOURS, draw_axial
from reopt_registration import simulate_day
from reopt_registration.motion import Motion
from reopt_service.cli.cases import save
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage, Day, NewCase
from reopt_service.contract.results import Result
from reopt_service.store.archive import unpack
from reopt_service.store.records import ResultRecord

MOTION = Motion(
    (3, -2, 2),
    (0.5, 0, 0),
    (1, -4, 2),
    (12, 0, 3),
    bladder_volume=0.7,
    rectum_area=1.35,
    target_strain=(-0.1, 0.17, 0.05),
)
SHOWN = ("ptv", "ctv", "rectum", "bladder")


def treat(address: str, out: Path, on_stage: Callable[[str], None]) -> Result:
    (image, structures), origin = synthetic_pelvis(), synthetic_origin()
    slices, rtstruct = as_dicom(image, structures, origin)
    with Client(address) as client:
        on_stage("planning the synthetic pelvis")
        today, _ = together(
            lambda: simulate_day(image, structures, motion=MOTION).image,
            lambda: client.create_case(NewCase(case_id="demo", files=[*slices, rtstruct])),
        )
        on_stage("registering a simulated day's image")
        found = client.register_image(DailyImage(case_id="demo", files=as_dicom(today, {}, later(origin))[0]))
        on_stage("re-optimizing")
        result = client.reoptimize(Day(case_id="demo", registration_id=found.registration.registration_id))
        on_stage("writing the plan and its report")
        (stored,) = client.export_fraction("demo", result.fraction, ["fraction.npz"])
        record = unpack(ResultRecord, stored.content)
        together(
            lambda: _picture(result, record, today).savefig(out / "demo.png", dpi=110),
            lambda: save(client, result, out),
        )
    return result


def _picture(result: Result, record: ResultRecord, image: Image) -> Figure:
    assert result.scheduled and record.scheduled_dose
    figure = Figure((14, 7.2), layout="constrained")
    figure.suptitle("A simulated day of the synthetic pelvis. Research software, not a medical device.")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2, 1]).ravel()
    *slices, histogram = top.subplots(1, 3, width_ratios=[1, 1, 1.25])
    x, y, z = result.isocenter_mm
    for axes, (name, dose) in zip(
        slices, {"Scheduled": record.scheduled_dose, "Adapted": record.dose}.items(), strict=True
    ):
        shown = {role: record.structures[role] for role in SHOWN}
        wash = draw_axial(axes, image, shown, dose.grid, 100 * dose.gy / result.prescription_gy, (x, y, z))
        axes.set_title(name)
    top.colorbar(wash, ax=slices, label="% of the prescription", shrink=0.8)
    for dvhs, style in (result.dvhs, "-"), (result.scheduled.dvhs, "--"):
        for dvh in (dvh for dvh in dvhs if dvh.structure in SHOWN):
            histogram.plot(
                dvh.dose_gy,
                dvh.volume_percent,
                style,
                color=COLOURS[dvh.structure],
                label=dvh.structure * (style == "-"),
            )
    histogram.set(title="Adapted, and scheduled dashed", xlabel="dose (Gy)", ylabel="volume (%)")
    histogram.legend(loc="center", bbox_to_anchor=(0.6, 0.7))
    most = max(max(beam.fluence.delivered_mu) for beam in result.beams)
    for axes, beam in zip(
        panels := bottom.subplots(1, len(result.beams), sharex=True, sharey=True), result.beams, strict=True
    ):
        mu = np.reshape(beam.fluence.delivered_mu, (len(beam.fluence.y_edges_mm) - 1, -1))
        mesh = axes.pcolormesh(beam.fluence.x_edges_mm, beam.fluence.y_edges_mm, mu, vmin=0, vmax=most)
        axes.set(
            title=f"{beam.gantry_deg:g}°, {len(beam.segments)} seg.", aspect="equal", facecolor="#440154"
        )
    bottom.colorbar(mesh, ax=panels, label="fluence (MU)", shrink=0.7)
    return figure
