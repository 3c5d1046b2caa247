"""The dose model beside measurements in water."""

import numpy as np

from benchmarks.patients import data_folder
from reopt.evaluate.gamma import gamma
from reopt.formats.beam_data import read_beam_data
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
    # Scans are relative, so one factor is taken from the depth dose at 10 cm, for all curves.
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


if __name__ == "__main__":
    water()
