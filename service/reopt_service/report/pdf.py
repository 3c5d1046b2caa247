"""One plan of a result on paper, for the chart. Every page names the patient and the plan."""

import io
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.delivery.beams import PlanBeam
from reopt.delivery.plan import Plan
from reopt.library import plots
from reopt.machine.collimator import Collimator
from reopt_service.contract.results import Choice, Event, Result
from reopt_service.store.records import Dose, ResultRecord

A4_INCHES = 8.27, 11.69
COLUMNS, LINES, POINTS = 100, 68, 8  # of a page of text, and its type
MOST_APERTURES = 12
_FONTS = threading.Lock()  # how they are embedded is a setting of the whole process


@dataclass(frozen=True)
class Chart:
    result: Result
    which: Choice
    record: ResultRecord
    dose: Dose
    image: Image
    plan: Plan  # as it is read from its exported file; it has no beams without a calibration
    mlc: Collimator
    events: Sequence[Event]


def render(chart: Chart) -> bytes:
    result = chart.result
    lines = [
        part
        for line in _text(chart)
        for part in textwrap.wrap(_printable(line), COLUMNS, subsequent_indent="    ") or [""]
    ]
    pages = [_page_of(lines[first : first + LINES]) for first in range(0, len(lines), LINES)]
    pages += [_dose(chart), *([_apertures(chart)] if chart.plan.beams else [])]
    head = f"{result.patient_name}   ID {result.patient_id}\nPlan UID {result.uid_of(chart.which) or 'none'}"
    foot, buffer = f"{result.notice}   reopt {result.software_version}", io.BytesIO()
    with _FONTS, mpl.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings(), PdfPages(buffer) as pdf:
        warnings.filterwarnings("ignore", "Glyph")  # the warning would put a letter of the name in the log
        for number, page in enumerate(pages, 1):
            _write(page, 0.975, "\n".join(map(_printable, head.rsplit("\n", 1))), weight="bold")
            _write(
                page,
                0.03,
                f"{foot}   Page {number} of {len(pages)}",
            )
            pdf.savefig(page)
    return buffer.getvalue()


def _text(chart: Chart) -> Iterator[str]:
    result, score, uid = chart.result, chart.result.score_of(chart.which), chart.result.uid_of(chart.which)
    name = result.name_of(chart.which).capitalize()
    approvals = [e for e in chart.events if e.kind == "approved" and e.stands and e.plan_uid == uid]
    yield f"{name} of case {result.case_id}, made {result.created_at}"
    yield f"{result.protocol}: {result.prescription_gy:g} Gy in {result.fractions_planned}"
    yield f"Machine: {result.machine}"
    yield f"Phase: {result.phase}"
    yield (
        f"Approved by {approvals[-1].caller}, {approvals[-1].created_at}"
        if approvals
        else "NO APPROVAL STANDS"
    )
    yield "Every goal is met" if score.status == "met" else "IT MISSES GOALS"
    if result.recommended:
        yield f"Recommended: {result.recommended}. {result.reason}"
    yield "Isocentre (left, posterior, superior): {:.1f}, {:.1f}, {:.1f} mm".format(*result.isocenter_mm)
    if result.couch_shift_mm:
        yield "Couch shift, likewise: {:.1f}, {:.1f}, {:.1f} mm".format(*result.couch_shift_mm)
    if result.couch_rotation_deg:
        yield "Couch rotation: pitch {:.1f}, roll {:.1f}, yaw {:.1f} degrees".format(
            *result.couch_rotation_deg
        )
    yield from (f"Second image. {each.reason}" for each in result.position_checks[-1:])
    yield result.density_sources
    verification = result.verification(chart.which)
    yield verification.verdict if verification else "Monte Carlo has not been run."

    yield from ("", "FINDINGS" if result.findings else "No findings")
    yield from (f"- {each}" for each in result.findings)
    yield from ("", "GOALS, for the whole course")
    for goal in score.goals:
        yield f"{goal.structure:17} {goal.label:33}{goal.value:8.2f} {goal.unit:4} {goal.verdict}"
    if chart.plan.beams:
        yield from (
            "",
            "BEAMS, for one fraction",
            f"{'':4}{'Technique':18}{'Gantry':>16}{'Collimator':>12}{'Couch':>8}{'MU':>10}",
        )
    for number, each in enumerate(chart.plan.beams, 1):
        gantry = f"{each.beam.gantry_deg:g}" + f" to {each.gantry_deg[-1] % 360:g}" * each.is_arc
        yield (
            f"{number:<4}{each.technique:18}{gantry:>16}{each.beam.collimator_deg:12g}{each.beam.couch_deg:8g}"
            f"{each.mu.sum():10.1f}"
        )
    if figures := score.complexity:
        yield f"{score.monitor_units:.1f} MU in all. {figures}"
    if chart.events:
        yield from ("", "HISTORY")
    yield from (f"{e.created_at}  {e.kind} ({e.plan}), by {e.caller}. {e.text}" for e in chart.events)


def _page_of(lines: Sequence[str]) -> Figure:
    _write(page := Figure(A4_INCHES), 0.925, "\n".join(lines), linespacing=1.3)
    return page


def _dose(chart: Chart) -> Figure:
    page, result, (grid, gy) = Figure(A4_INCHES), chart.result, (chart.dose.grid, chart.dose.gy)
    percent, at_mm = 100 * gy / result.prescription_gy, as_point(np.array(result.isocenter_mm))
    axes = page.add_axes((0.12, 0.52, 0.76, 0.38))
    wash = plots.draw_axial(axes, chart.image, chart.record.structures, grid, percent, at_mm)
    for mesh in axes.collections[:1]:
        mesh.set_rasterized(True)
    axes.set_title("Through the isocentre")
    page.colorbar(wash, label="% of the prescription")
    axes, dvhs = page.add_axes((0.12, 0.1, 0.6, 0.33)), result.score_of(chart.which).dvhs
    colours = plots.colours_of([dvh.structure for dvh in dvhs])
    for dvh in dvhs:
        axes.plot(dvh.dose_gy, dvh.volume_percent, color=colours[dvh.structure], label=dvh.structure)
    axes.set(xlabel="dose for the whole course (Gy)", ylabel="volume (%)")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return page


def _apertures(chart: Chart) -> Figure:
    page, beams = Figure(A4_INCHES), chart.plan.beams[:MOST_APERTURES]
    panels = page.subplots(4, 3, gridspec_kw={"top": 0.88, "bottom": 0.08, "hspace": 0.35, "wspace": 0.3})
    _write(page, 0.925, "Each beam's opening where it gives the most MU, in mm")
    for number, axes in enumerate(panels.flat):
        if number < len(beams):
            _draw_aperture(axes, beams[number], chart.mlc, number + 1)
        else:
            axes.remove()
    return page


def _draw_aperture(axes: Axes, beam: PlanBeam, mlc: Collimator, number: int) -> None:
    """Leaves are translucent, so two layers show darker where they overlap."""
    point, edge = int(beam.mu.argmax()), mlc.travel_mm
    leaves, (x1, x2, y1, y2) = beam.leaves_mm[point], beam.jaws_mm[point]
    axes.fill([x1, x2, x2, x1], [y1, y1, y2, y2], color="#fde725")
    for pairs, sides in mlc.devices.values():
        left, right = leaves[pairs].T
        for start, end in (-edge, left), (right, edge):
            style = {"color": "#3a4656", "alpha": 0.65, "edgecolor": "white", "linewidth": 0.2}
            axes.barh(sides[:-1], end - start, np.diff(sides), start, align="edge", **style)  # type: ignore[arg-type]
    tips, sides = mlc.rows_of(leaves), mlc.boundaries_mm
    rows = np.flatnonzero((np.diff(tips)[:, 0] > mlc.gap_mm(True) + 1) & (sides[1:] > y1) & (sides[:-1] < y2))
    half = 15 + np.abs(np.r_[tips[rows].ravel(), sides[rows], sides[rows + 1], 20]).max()
    axes.set(xlim=(-half, half), ylim=(-half, half), aspect="equal", facecolor="#222222")
    axes.set_title(f"{number}: gantry {beam.gantry_deg[point] % 360:g}", fontsize="small")
    axes.tick_params(labelsize="x-small")


def _write(page: Figure, height: float, text: str, weight: str = "normal", linespacing: float = 1.2) -> None:
    """Users' text is never read as mathematics."""
    style = {"family": "monospace", "size": POINTS, "weight": weight, "linespacing": linespacing}
    page.text(0.08, height, text, va="top", parse_math=False, **style)  # type: ignore[arg-type]


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
