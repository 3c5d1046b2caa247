"""Dose-volume figures from anyone's structure set and dose."""

from collections.abc import Sequence

import numpy as np

from reopt.anatomy.region import Region
from reopt.anatomy.tissue import sample
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh
from reopt.findings import Finding, note
from reopt.formats.intake import catalog_of, find_dose, find_drawing
from reopt.formats.sources import Source

PERCENTS = (99, 95, 50, 5, 1)
FIGURES = ("cc", "mean", "min", "max", *(f"D{percent}" for percent in PERCENTS))


def histograms(
    contours: Sequence[Source], dose: Sequence[Source]
) -> tuple[dict[str, dict[str, float]], list[Finding]]:
    """By structure."""
    drawing = find_drawing(catalog_of(contours))
    grid, gy, frame, doubts = find_dose(catalog_of(dose))
    if frame and (frames := {each for each in drawing.frames.values() if each}) and frame not in frames:
        raise InputError(
            "The dose and the structure set are in different frames of reference. "
            "Use the structure set of that plan."
        )
    figures, warnings = {}, [f"{name!r} has no closed contours." for name in drawing.empty]
    for name in drawing.contours:
        try:
            outlines = drawing.contours[name]()
            lone = np.ptp([outline[0, 2] for outline in outlines]) < 0.3 and len(drawing.planes_mm) < 2
            tissue = sample(Region(drawing.structure(name, grid.axes_mm[2] if lone else None)), grid)
        except InputError as error:
            warnings.append(str(error))
            continue
        whole_cc = tissue.cc + tissue.off_grid_cc
        if not tissue.cc:
            warnings.append(
                f"{name!r} {'lies wholly off the dose grid' if whole_cc else 'encloses nothing'}."
            )
            continue
        if lone:
            warnings.append(f"{name!r} is drawn on one plane. It is given the thickness of the dose grid's.")
        if tissue.off_grid_cc > 0.0005 * whole_cc:
            share = 100 * tissue.off_grid_cc / whole_cc
            warnings.append(
                f"{tissue.off_grid_cc:.2f} cc of {name!r} ({share:.1f}%) lies off the dose grid. "
                "Its doses are for the rest."
            )
        dvh = Dvh.of(tissue, gy.ravel())
        values = whole_cc, dvh.mean_gy, dvh.dose_gy[0], dvh.dose_gy[-1], *map(dvh.dose_at_percent, PERCENTS)
        figures[name] = {key: round(float(value), 4) for key, value in zip(FIGURES, values, strict=True)}
    if not figures:
        raise InputError("No structure has a dose. " + " ".join(warnings[:5]))
    doubts += drawing.findings(figures)
    return figures, [*doubts, *(note("input", text) for text in warnings)]
