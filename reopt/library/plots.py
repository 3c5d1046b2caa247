"""Pictures of a plan. Each `draw_` function fills axes that it is given, and the others make a figure."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats, Point
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh

# Okabe and Ito (2008): colours that stay apart under every common colour blindness.
COLOURS = {"ptv": "#d55e00", "ctv": "#e69f00", "rectum": "#009e73", "bladder": "#56b4e9", "body": "#777777"}
SPARE = ("#cc79a7", "#0072b2", "#9a4a80", "#00573f", "#b8a800", "#000000")
HALF_WIDTH_MM = 85


def histograms(dvhs: Mapping[str, Dvh], others: Mapping[str, Dvh], name: str, other_name: str) -> Figure:
    figure = _figure(8, 5)
    axes, colours = figure.subplots(), colours_of([*dvhs, *others])
    for curves, style in (dvhs, "-"), (others, "--"):
        for role, dvh in curves.items():
            dose, volume = np.r_[0, dvh.dose_gy], np.r_[100, 100 * dvh.volume_cc / (dvh.cc or 1)]
            axes.plot(dose, volume, style, color=colours[role], label=role * (style == "-"))
    title = f"The {name} plan" + f", and the {other_name} one dashed" * bool(others)
    axes.set(title=title, xlabel="dose (Gy)", ylabel="volume (%)")
    figure.legend(loc="outside right center")
    return figure


def axial(
    image: Image, structures: Structures, grid: Grid, percent: Floats, at_mm: Point, name: str
) -> Figure:
    figure = _figure(7, 6)
    wash = draw_axial(axes := figure.subplots(), image, structures, grid, percent, at_mm)
    axes.set_title(f"The {name} plan at z = {at_mm[2]:g} mm")
    figure.colorbar(wash, label="% of the prescription", shrink=0.8)
    return figure


def draw_axial(
    axes: Axes, image: Image, structures: Structures, grid: Grid, percent: Floats, at_mm: Point
) -> Any:
    """Returns the colour wash, for a colour bar."""
    (x, y, z), (across, down, heights), (u, v, w) = at_mm, image.grid.axes_mm, grid.axes_mm
    if not (ends := [corner[2] for corner in grid.box_mm])[0] <= z <= ends[1]:
        raise InputError(f"The dose reaches from z = {ends[0]:.0f} to {ends[1]:.0f} mm, and not to {z:g}.")
    axes.pcolormesh(across, down, image.hu[np.abs(heights - z).argmin()], cmap="gray", vmin=-250, vmax=350)
    wash = axes.contourf(
        u, v, percent.reshape(grid.shape)[np.abs(w - z).argmin()], [30, 50, 80, 95, 105, 130], alpha=0.45
    )
    for role, colour in colours_of([role for role in structures if role != "body"]).items():
        if (structure := structures[role]).edges_mm[0] < z < structure.edges_mm[-1]:
            for outline in structure.polygons[np.abs(structure.planes_mm - z).argmin()]:
                axes.fill(*outline.T, fill=False, color=colour, linewidth=1.6)
    limits = {"xlim": (x - HALF_WIDTH_MM, x + HALF_WIDTH_MM), "ylim": (y + HALF_WIDTH_MM, y - HALF_WIDTH_MM)}
    axes.set(aspect="equal", xlabel="right to left (mm)", **limits)
    return wash


def difference(grid: Grid, percent: Floats, at_mm: Point, title: str) -> Figure:
    """Three planes through a place."""
    figure, (x, y, z) = _figure(13, 4), grid.axes_mm
    i, j, k = (int(np.abs(axis - mm).argmin()) for axis, mm in zip((x, y, z), at_mm, strict=True))
    planes = {
        "axial": (x, y, percent[k]),
        "sagittal": (y, z, percent[:, :, i]),
        "coronal": (x, z, percent[:, j]),
    }
    for axes, (name, plane) in zip(panels := figure.subplots(1, 3), planes.items(), strict=True):
        mesh = axes.pcolormesh(*plane[:2], np.ma.masked_equal(plane[2], 0), cmap="RdBu_r", vmin=-6, vmax=6)
        axes.set(title=name, aspect="equal", xlabel="mm", facecolor="#cccccc")
    panels[0].invert_yaxis()
    figure.colorbar(mesh, ax=panels, label="Monte Carlo less ours, % of the prescription", shrink=0.8)
    figure.suptitle(title.partition(" The limits")[0], fontsize="medium")
    return figure


def colours_of(roles: list[str]) -> dict[str, str]:
    others = [role for role in dict.fromkeys(roles) if role not in COLOURS]
    return {role: COLOURS.get(role) or SPARE[others.index(role) % len(SPARE)] for role in roles}


class _Shown(Figure):
    """A notebook shows it without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def _figure(width: float, height: float) -> Figure:
    return _Shown((width, height), layout="constrained")
