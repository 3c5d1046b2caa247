"""The whole daily path on the synthetic pelvis, through a real server."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from reopt.anatomy.image import Image
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt_registration import simulate_day
from reopt_registration.motion import Motion
from reopt_service.cli.cases import save
from reopt_service.client import Client
from reopt_service.requests import DailyImage, Day, NewCase
from reopt_service.results import Result
from reopt_service.spawn import spawn
from reopt_service.store.archive import unpack
from reopt_service.store.records import FractionRecord
from reopt_service.synthetic import as_dicom, later, synthetic_origin

MOTION = Motion(
    (3, -2, 2),
    (0.5, 0, 0),
    (1, -4, 2),
    (12, 0, 3),
    bladder_volume=0.7,
    rectum_area=1.35,
    target_strain=(-0.1, 0.17, 0.05),
)
COLOURS = {"ptv": "#d55e00", "ctv": "#e69f00", "rectum": "#009e73", "bladder": "#56b4e9"}


def run_demo(out: Path, on_stage: Callable[[str], None]) -> Result:
    # The demo must not find its way into a store or a database that the user has configured.
    env = {name: value for name, value in os.environ.items() if not name.startswith("REOPT_")}
    on_stage("starting a server (the first start compiles, for about a minute)")
    with (
        tempfile.TemporaryDirectory() as folder,
        spawn(Path(folder, "store"), Path(folder, "log"), env=env) as server,
    ):
        (image, structures), origin = synthetic_pelvis(), synthetic_origin()
        slices, rtstruct = as_dicom(image, structures, origin)
        with Client(server.address) as client:
            on_stage("planning the synthetic pelvis")
            client.create_case(NewCase(case_id="demo", files=[*slices, rtstruct]))
            on_stage("simulating a treatment day")
            day = simulate_day(image, structures, motion=MOTION)
            daily, _ = as_dicom(day.image, {}, later(origin))
            on_stage("registering its image")
            found = client.register_image(DailyImage(case_id="demo", files=daily))
            on_stage("re-optimizing")
            result = client.reoptimize(
                Day(case_id="demo", registration_id=found.registration.registration_id)
            )
            on_stage("writing the plan and its report")
            save(client, result, out)
            record = unpack(
                FractionRecord, client.export_fraction("demo", result.fraction, ["fraction.npz"])[0].content
            )
    _picture(result, record, day.image).savefig(out / "demo.png", dpi=110)
    return result


def _picture(result: Result, record: FractionRecord, image: Image) -> Figure:
    assert result.scheduled and record.scheduled_dose
    figure = Figure((14, 7.2), layout="constrained")
    figure.suptitle("A simulated day of the synthetic pelvis. Research software, not a medical device.")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2, 1]).ravel()
    *slices, histogram = top.subplots(1, 3, width_ratios=[1, 1, 1.25])
    x, y, z = result.isocenter_mm
    for axes, (name, dose) in zip(
        slices, {"Scheduled": record.scheduled_dose, "Adapted": record.dose}.items(), strict=True
    ):
        (across, down, heights), (u, v, w) = image.grid.axes_mm, dose.grid.axes_mm
        axes.pcolormesh(
            across, down, image.hu[np.abs(heights - z).argmin()], cmap="gray", vmin=-250, vmax=350
        )
        percent = 100 * dose.gy.reshape(dose.grid.shape)[np.abs(w - z).argmin()] / result.prescription_gy
        wash = axes.contourf(u, v, percent, [30, 50, 80, 95, 105, 120], alpha=0.45)
        for role, colour in COLOURS.items():
            structure = record.structures[role]
            for outline in (
                structure.polygons[np.abs(structure.planes_mm - z).argmin()]
                if structure.edges_mm[0] < z < structure.edges_mm[-1]
                else ()
            ):
                axes.fill(*outline.T, fill=False, color=colour, linewidth=1.6)
        axes.set(
            title=name,
            xlim=(x - 85, x + 85),
            ylim=(y + 85, y - 85),
            aspect="equal",
            xlabel="right to left (mm)",
        )
    top.colorbar(wash, ax=slices, label="% of the prescription", shrink=0.8)
    for dvhs, style in (result.dvhs, "-"), (result.scheduled.dvhs, "--"):
        for dvh in (dvh for dvh in dvhs if dvh.structure in COLOURS):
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
