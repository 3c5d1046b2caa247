"""Dose-volume figures beside exact answers (Nelms et al. 2015) and beside Eclipse's."""

import csv
from pathlib import Path

import numpy as np

from benchmarks.patients import data_folder
from reopt.formats.histograms import histograms
from reopt.formats.sources import read_sources


def nelms_errors(folder: Path) -> list[float]:
    """Relative, of volume, mean, D95 and D5, for every case whose dose grid is there."""
    errors = []
    with (folder / "analytic.csv").open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            direction = "AntPost" if "AP" in row["Gradient direction"] else "SupInf"
            dose = folder / f"dose/Linear_{direction}_{row['Dose Voxel (mm)'][0]}mm_Aligned.dcm"
            if dose.exists():
                figures, _ = histograms(
                    read_sources(folder / f"structures/{row['Structure name']}.dcm"), read_sources(dose)
                )
                (ours,) = figures.values()
                found = [ours["cc"], *(100 * ours[key] for key in ("mean", "D95", "D5"))]
                errors += [
                    a / float(row[key]) - 1
                    for a, key in zip(found, ("Total Volume (cc)", "Dmean", "D95", "D5"), strict=True)
                ]
    return errors


def eclipse_errors(folder: Path) -> dict[str, float]:
    """At D95, D50 and D5, relative to the highest dose in the plan."""
    figures, _ = histograms(
        read_sources(next(folder.glob("RS.*"))), read_sources(folder / "EclipseProstate_Dose.nrrd")
    )
    table = folder / "EclipseProstate_DvhTable_Eclipse.csv"
    names = [
        title.partition("_DvhArray")[0] for title in table.read_text().partition("\n")[0].split(",")[:-1:2]
    ]
    curves = np.genfromtxt(table, delimiter=",", skip_header=1, usecols=range(2 * len(names))).T
    errors = {}
    for name, gy, percent in zip(names, curves[::2], curves[1::2], strict=True):
        ours = next(values for key, values in figures.items() if key.replace(" ", "").lower() == name.lower())
        for level in (95, 50, 5) if name != "BODY" else ():
            known = ~np.isnan(gy)
            theirs = np.interp(-level, -percent[known], gy[known])
            errors[f"{name} D{level} ({theirs:.2f} Gy)"] = (ours[f"D{level}"] - theirs) / figures["BODY"][
                "max"
            ]
    return errors


if __name__ == "__main__":
    nelms = np.abs(nelms_errors(data_folder() / "nelms-dvh"))
    print(
        f"Nelms: {np.count_nonzero(nelms <= 0.03)} of {len(nelms)} within 3%; worst {100 * nelms.max():.1f}%"
    )
    for key, error in eclipse_errors(data_folder() / "eclipse-dvh").items():
        print(f"Eclipse, {key}: {100 * error:+.2f}% of the highest dose")
