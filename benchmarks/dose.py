"""The dose beside measurements in water and Monte Carlo in slabs, and what a final dose costs."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.clock import pace, quickest
from benchmarks.patients import NAMES, data_folder, planned
from benchmarks.phantoms import DENSITIES, Phantom, on_axis, tabulated
from reopt.evaluate.gamma import gamma
from reopt.formats.beam_data import read_beam_data
from reopt.kernels import one_blas_thread
from reopt.machine.fitting import BUILD_UP_MM, fit_beam, residuals


def water() -> None:
    tables = read_beam_data([data_folder() / "beam-6mv/synergy"])
    rows = [
        row
        for row in residuals(tables, fit_beam(tables))
        if 30 <= float(str(row["field_mm"]).split()[0]) <= 200
    ]
    for kind in "depth dose", "output factor":
        print(
            f"Tables, {kind}: worst "
            f"{max((row['worst_percent'] for row in rows if row['curve'] == kind), key=abs):+.2f}%"
        )

    small, large = (
        read_beam_data([data_folder() / f"beam-6mv-scans/06MV_{side}.mcc"]) for side in ("05x05", "10x10")
    )
    beam, axis = fit_beam(small).beam, large.curves[0]
    # Scans are relative. One factor is taken at 10 cm, and each profile's middle is tied to the depth dose.
    scale = np.interp(100, axis.depth_mm, axis.dose / axis.predicted(beam))
    for kind in "depth dose", "profile":
        indices = []
        for curve in (curve for curve in large.curves if curve.kind == kind):
            lateral = (curve.u_mm + curve.v_mm) * curve.distance_mm / large.sad_mm
            place, judged = (
                curve.depth_mm if kind == "depth dose" else lateral,
                curve.dose > 0.1 * curve.dose.max(),
            )
            model = scale * curve.predicted(beam)
            if kind == "profile":
                middle = np.interp(0, lateral, curve.dose)
                model *= middle / np.interp(curve.depth_mm[0], axis.depth_mm, axis.dose)
            found = gamma(
                place[:, None],
                curve.dose,
                lambda p, x=place, y=model: np.interp(p[:, 0], x, y),
                0.02 * curve.dose.max(),
                2,
            )
            indices += [(g, depth) for g, depth in zip(found[judged], curve.depth_mm[judged], strict=True)]
        passed, deep = np.array(indices)[:, 0] <= 1, np.array(indices)[:, 1] >= BUILD_UP_MM
        print(
            f"10 x 10 from 5 x 5, {kind}: {100 * passed.mean():.1f}% pass 2%/2 mm; "
            f"{100 * passed[deep].mean():.1f}% from 2 cm deep"
        )


def slabs() -> None:
    """The worst error of the ratio to water, in %, of the final dose and (the pencil beam)."""
    parts = {"inside": slice(10, 16), "2.5 to 7.5 mm behind": slice(16, 18), "from 12.5 mm": slice(18, None)}
    for material, mm in product(DENSITIES, (20, 50, 100)):
        phantom, in_water = Phantom(mm, DENSITIES[material]), on_axis(Phantom(mm).pencil_beam)
        ratios = np.array([on_axis(phantom.final), on_axis(phantom.pencil_beam)]) / in_water
        errors = 100 * (ratios / tabulated(material, mm) - 1)
        worst = (
            "{} {:+.1f} ({:+.1f})".format(name, *(max(each[part], key=abs) for each in errors))
            for name, part in parts.items()
        )
        print(
            f"{material}, {mm} mm: {'; '.join(worst)}. In its middle {ratios[0, 12:14].mean():.2f} of water's"
        )


def speed() -> None:
    for name, protocol in product(NAMES, ("prostate-78", "prostate-78-arc")):
        case = planned(name, protocol)
        with one_blas_thread():
            seconds = quickest(partial(case.reference_plan.course_dose, case.setup, 1), 3)
        print(f"One final dose, {name}, {protocol}: {seconds:.2f} s", pace())


if __name__ == "__main__":
    water()
    slabs()
    speed()
