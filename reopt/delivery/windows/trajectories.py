"""Leaf trajectories for a fluence map (Stein et al. 1994). Time is in MU, at the full dose rate.

Both leaves of a pair cross the field. The leading one waits at each fall of the fluence, and the trailing
one at each rise. What leaks through the leaves is taken off first.
"""

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.beams import DynamicBeam
from reopt.delivery.leaves import frame_of, jaws_at, retracted
from reopt.dose.beams import Beam, Field
from reopt.kernels import kernel
from reopt.machine.machine import Machine

RESERVE = 0.97  # of the leaves' speed, so that rounding draws none back
# A leaf travels this far between control points, unless that makes too many.
STEP_MM, MAX_INTERVALS = 5.0, 200
OVERLAP_MM = 30.0  # of the parts of a split field, if the carriage allows so much


def least_mu(field: Field, mu: Floats, machine: Machine) -> float:
    """What every beamlet gets from a window that gives this map, however tightly the leaves are closed."""
    return max(_timing(*part, machine)[2] for part in _parts(field, mu, machine))


def sliding_windows(beam: Beam, field: Field, mu: Floats, machine: Machine) -> list[DynamicBeam]:
    """One, or several for a field that is wider than a standing carriage's span."""
    return [sliding_window(beam, *part, machine) for part in _parts(field, mu, machine)]


def sliding_window(beam: Beam, field: Field, mu: Floats, machine: Machine) -> DynamicBeam:
    mlc, (frame, first_pair) = machine.mlc, frame_of(field, machine.mlc)
    waits, total, least = _timing(field, mu, machine)
    interval = mlc.mu_step * np.ceil(max(STEP_MM * _mu_per_mm(machine), total / MAX_INTERVALS) / mlc.mu_step)
    times = interval * np.arange(np.ceil(total / interval) + 1)

    # The way begins and ends just outside the field, where a jaw hides the gap.
    edges = np.r_[
        field.x_edges_mm[0] - _gap_mm(machine), field.x_edges_mm, field.x_edges_mm[-1] + _gap_mm(machine)
    ]
    crossings = np.tile(_mu_per_mm(machine) * np.diff(edges), (len(mu), 1))
    if not (mlc.x_jaws or mlc.layers > 1):  # rows that share their leaves must keep one pace
        spare = times[-1] - waits[:, -1, 0] - crossings.sum(axis=1)
        crossings[:, 1:-1] += _lingering(spare, mu - least, np.diff(field.x_edges_mm), _gap_mm(machine))

    # On leaving each edge, and reaching the next.
    waits = np.pad(waits, ((0, 0), (1, 0), (0, 0))).repeat(2, axis=1)
    travelled = np.pad(crossings.cumsum(axis=1), ((0, 0), (1, 0))).repeat(2, axis=1)[:, 1:-1]
    places = edges.repeat(2)[1:-1]
    tips = np.empty((len(times), len(mu), 2))
    for row, waited in enumerate(waits):
        passing = waited + (travelled[row] + 1e-9 * np.arange(len(places)))[:, None]
        for bank in 0, 1:
            tips[:, row, bank] = np.interp(times, passing[:, bank], places)
    tips += np.minimum(np.diff(tips), mlc.dosimetric_gap_mm) * [0.5, -0.5]
    leaves_mm = retracted(tips, first_pair, mlc, interval / _mu_per_mm(machine) / RESERVE)
    return DynamicBeam(
        beam,
        np.diff(times).round(6),
        leaves_mm.round(6),
        jaws_at(frame, len(times), mlc),
        np.full(len(times), beam.gantry_deg),
    )


def _lingering(spare: Floats, open_mu: Floats, widths_mm: Floats, gap_mm: float) -> Floats:
    """Where each pair spends its spare time, if it has no jaw to wait behind.

    A slow crossing adds no fluence while the opening stays wider than the gap. The rest is spread evenly.
    """
    harmless = open_mu.clip(1e-6) * widths_mm / max(gap_mm, 1e-3)
    harmless *= np.minimum(spare / harmless.sum(axis=1), 1)[:, None]
    return harmless + np.outer(spare - harmless.sum(axis=1), widths_mm / widths_mm.sum())


def _timing(field: Field, mu: Floats, machine: Machine) -> tuple[Floats, float, float]:
    """How long the leaves wait, the MU of the beam, and the least that a beamlet gets."""
    leak, through_gap = machine.mlc.leakage, _gap_mm(machine) * _mu_per_mm(machine)
    crossing = (np.ptp(field.x_edges_mm) + 2 * _gap_mm(machine)) * _mu_per_mm(machine)
    total = 0.0
    for _ in range(4):  # the leakage and the MU depend on each other, weakly
        waits = _waits(((mu - leak * total) / (1 - leak)).clip(0), machine.mlc.layers > 1)
        total = float(waits.max() + crossing)
    return waits, total, leak * total + through_gap


@kernel
def _waits(open_mu: Floats, staggered: bool) -> Floats:
    """By row and edge, the least that the trailing and the leading leaf have waited on leaving it.

    Staggered rows share their leaves: a trailing tip cannot pass a place before both its neighbours, nor a
    leading one after both. So rows are held back until none does. A kernel, since each waits on the last.
    """
    rows, columns = open_mu.shape
    waits, leading, trailing = np.empty((rows, columns + 1, 2)), np.zeros(rows), np.zeros(rows)
    for column in range(columns + 1):
        mu = open_mu[:, column].copy() if column < columns else np.zeros(rows)
        leading = np.maximum(leading, trailing - mu)
        for _ in range(4 * rows if staggered else 0):
            before = leading.sum()
            for row in range(1, rows - 1):
                first = min(leading[row - 1] + mu[row - 1], leading[row + 1] + mu[row + 1])
                leading[row] = max(leading[row], first - mu[row])
                later = row - 1 if leading[row - 1] >= leading[row + 1] else row + 1
                leading[later] = max(leading[later], leading[row])
            if leading.sum() - before < 1e-6:
                break
        trailing = leading + mu
        waits[:, column, 0], waits[:, column, 1] = trailing, leading
    return waits


def _parts(field: Field, mu: Floats, machine: Machine) -> list[tuple[Field, Floats]]:
    """Where two overlap, one fades into the other, so that a shift between them leaves no stripe."""
    edges, columns = field.x_edges_mm, mu.shape[1]
    width_mm = float(np.diff(edges).max())
    most = max(int((machine.mlc.max_span_mm - 2 * _gap_mm(machine) - 1) / width_mm), 2)
    if columns <= most or not machine.mlc.span_holds_throughout(moving=True):
        return [(field, mu)]
    count = int(np.ceil((columns - 1) / (most - 1)))
    size = min(most, int(np.ceil((columns + (count - 1) * OVERLAP_MM / width_mm) / count)), columns - 1)
    spans = [
        slice(first, first + size) for first in np.rint(np.linspace(0, columns - size, count)).astype(int)
    ]
    shares = np.zeros((count, columns))
    for share, span in zip(shares, spans, strict=True):
        share[span] = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return [
        (
            Field(edges[span.start : span.stop + 1], field.y_edges_mm, field.open[:, span]),
            (mu * share)[:, span],
        )
        for share, span in zip(shares / shares.sum(axis=0), spans, strict=True)
    ]


def _mu_per_mm(machine: Machine) -> float:
    return machine.motion.mu_per_min / 60 / (RESERVE * machine.motion.leaf_mm_per_s)


def _gap_mm(machine: Machine) -> float:
    """The narrowest opening, as radiation sees it."""
    return machine.mlc.gap_mm(moving=True) + machine.mlc.dosimetric_gap_mm
