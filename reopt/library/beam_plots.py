"""Measured curves beside the fitted beam's."""

import numpy as np
from matplotlib.figure import Figure

from reopt.machine.commissioning import Commissioning

COLUMNS = 4


def commissioning(found: Commissioning, title: str) -> Figure:
    """A panel for each curve, and one for all output factors. Points that fail are red."""
    factors = [each for each in found.curves if each.curve.kind == "output factor"]
    panels = [
        (
            f"{each.curve}: {each.pass_percent:.0f}%",
            each.curve.places_mm,
            each.curve.dose,
            each.model,
            each.passes,
        )
        for each in found.curves
        if each.curve.kind != "output factor"
    ]
    if factors:
        columns = np.array(
            [(each.curve.side_mm, *each.curve.dose, *each.model, *each.passes) for each in factors]
        ).T
        panels.append(("output factors, by the field's side", columns[0], columns[1], columns[2], columns[3]))
    rows = -(-len(panels) // COLUMNS)
    figure = Figure((4 * COLUMNS, 2.6 * rows + 0.5), layout="constrained")
    for number, (name, places_mm, measured, model, passes) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, COLUMNS, number)
        axes.scatter(places_mm, measured, s=9, c=np.where(passes == 0, "#d50000", "#999999"))
        axes.plot(places_mm, model, color="#0072b2", linewidth=1)
        axes.set_title(name, fontsize="small")
    figure.suptitle(
        f"{title}. Dots are measured, lines are the model, and lengths are in mm.", parse_math=False
    )
    return figure
