"""The collimator's limits: making leaves obey them, and finding where they do not."""

import numpy as np
from scipy import ndimage

from reopt.arrays import Floats
from reopt.delivery.apertures import Apertures
from reopt.delivery.segments import Segments, Sweep
from reopt.dose.arcs import CONTROL_DEG, Arc
from reopt.dose.beams import Beam, Field
from reopt.dose.machine import Collimator, Machine

PARKED_MM, PARKED_IN_VIEW_MM = 3.0, 20.0  # from the field: behind a jaw, or where there is none
_BETWEEN_STEPS = "a position or MU between the machine's steps"
_ROUNDING = 1e-6


def legalize(beam: Beam, field: Field, apertures: Apertures, mlc: Collimator) -> Segments:
    """Weights are MU. The jaws frame the field; what cannot be made legal is left out."""
    frame, first_pair = _frame(field, mlc)
    least_mu = mlc.mu_step * max(1, np.ceil(mlc.min_mu / mlc.mu_step - _ROUNDING))
    tips = _widened(apertures.tips_mm.clip(*frame[:2]), np.diff(field.y_edges_mm), frame, mlc)
    if mlc.interdigitation:
        leaves = _parked(tips, first_pair, frame, mlc)
    else:
        leaves = np.reshape(
            [_opened(each[None], first_pair, mlc) for each in tips],
            (len(tips), len(mlc.boundaries_mm) - 1, 2),
        )
    mu = np.maximum(mlc.mu_step * np.rint(apertures.weights / mlc.mu_step), least_mu)
    made = Segments(beam, mu.round(6), leaves.round(6), _jaws(frame, len(mu), mlc))
    is_open = (np.diff(made.leaves_mm) > mlc.min_gap_mm + mlc.position_step_mm).any(axis=(1, 2))
    kept = is_open & (apertures.weights >= least_mu / 2) & (made.areas_cm2(mlc) >= mlc.min_area_cm2)
    return Segments(beam, made.mu[kept], made.leaves_mm[kept], made.jaws_mm[kept])


def legal_arc(arc: Arc, field: Field, mu: Floats, tips_mm: Floats, machine: Machine) -> Sweep:
    mlc, (frame, first_pair), angles = machine.mlc, _frame(field, machine.mlc), arc.control_deg.round(1)
    degrees = np.abs(np.diff(angles))
    least, most = (
        np.outer([machine.motion.mu_per_deg[0], machine.motion.most_mu_per_deg], degrees) / mlc.mu_step
    )
    steps = np.rint(mu / mlc.mu_step).clip(np.ceil(1.001 * least), np.floor(0.999 * most))
    leaves_mm = _opened(tips_mm.clip(*frame[:2]), first_pair, mlc, degrees.min() * brisk_mm_per_deg(machine))
    return Sweep(
        arc.beam,
        (mlc.mu_step * steps).round(6),
        leaves_mm.round(6),
        _jaws(frame, len(tips_mm), mlc),
        angles,
    )


def brisk_mm_per_deg(machine: Machine) -> float:
    """Our own arcs never slow the gantry by more than a fifth for a leaf's sake."""
    slowest, fastest = machine.motion.gantry_deg_per_s
    return 0.999 * machine.motion.leaf_mm_per_s / max(0.8 * fastest, slowest)


def rows_of(beam: Segments | Sweep, field: Field, mlc: Collimator) -> Floats:
    """The tips on a field's rows. A pair that is parked, or shut out by the jaws, has them at one place."""
    first_pair, x1, x2, y1, y2 = _frame(field, mlc)[1], *beam.jaws_mm.T[:, :, None]
    tips = beam.leaves_mm[:, first_pair : first_pair + len(field.open)].clip(x1[..., None], x2[..., None])
    middles = (field.y_edges_mm[1:] + field.y_edges_mm[:-1]) / 2
    shut = (middles < y1) | (middles > y2)
    if isinstance(beam, Segments) and mlc.interdigitation:
        shut |= np.diff(tips)[..., 0] <= mlc.min_gap_mm + mlc.position_step_mm / 2
    return np.where(shut[..., None], tips[..., :1], tips)


def violations(beam: Segments | Sweep, machine: Machine) -> list[str]:
    mlc, name, moving = machine.mlc, str(beam.beam), isinstance(beam, Sweep)
    if not len(beam.mu):
        return []
    if beam.leaves_mm.shape[1] != len(mlc.boundaries_mm) - 1:
        return [f"{name}: {beam.leaves_mm.shape[1]} leaf pairs, not those of {machine.name}"]
    left, right = beam.leaves_mm.transpose(2, 0, 1)
    steps = np.r_[beam.leaves_mm.ravel() / mlc.position_step_mm, beam.mu / mlc.mu_step]
    # Only a pair that moves needs the moving gap.
    gap_mm = np.where(np.ptp(beam.leaves_mm, axis=0).any(axis=1), mlc.gap_mm(moving), mlc.min_gap_mm)
    crossed_mm = np.maximum(left[:, 1:] - right[:, :-1], left[:, :-1] - right[:, 1:])
    angles = beam.gantry_deg.tolist() if isinstance(beam, Sweep) else [beam.beam.gantry_deg]
    kept = {
        f"opposed leaves closer than {mlc.gap_mm(moving):g} mm": right - left >= gap_mm - _ROUNDING,
        f"a bank spread over more than {mlc.max_span_mm:g} mm": np.ptp(beam.leaves_mm, axis=1)
        <= mlc.max_span_mm + _ROUNDING,
        "a leaf or jaw beyond its travel": max(np.abs(beam.leaves_mm).max(), np.abs(beam.jaws_mm).max())
        <= mlc.travel_mm + _ROUNDING,
        f"a leaf more than {mlc.past_axis_mm:g} mm past the axis": np.maximum(left, -right)
        <= mlc.past_axis_mm + _ROUNDING,
        "leaves that interdigitate": mlc.interdigitation or crossed_mm <= _ROUNDING - mlc.min_gap_mm,
        "X jaws, which the machine lacks": mlc.x_jaws
        or np.abs(beam.jaws_mm[:, :2]) >= mlc.travel_mm - _ROUNDING,
        "crossed jaws": np.diff(beam.jaws_mm.reshape(-1, 2)) > 0,
        "angles that collide": [
            not c.occurs(angle, beam.beam.couch_deg) for c in machine.collisions for angle in angles
        ],
        _BETWEEN_STEPS: np.abs(steps - np.rint(steps)) < 1e-3,
    }
    if isinstance(beam, Segments):
        kept[f"a segment under {mlc.min_mu:g} MU"] = beam.mu >= mlc.min_mu - _ROUNDING
        kept[f"a segment under {mlc.min_area_cm2:g} cm2"] = (
            beam.areas_cm2(mlc) >= mlc.min_area_cm2 - _ROUNDING
        )
    elif beam.is_arc:
        motion, degrees = machine.motion, beam.degrees
        least, most = motion.mu_per_deg[0], motion.most_mu_per_deg
        kept[f"control points more than {CONTROL_DEG:g} degrees apart"] = degrees <= CONTROL_DEG + 2e-3
        kept[f"MU a degree outside {least:g} to {most:g}"] = (beam.mu >= least * degrees - _ROUNDING) & (
            beam.mu <= most * degrees + _ROUNDING
        )
        kept["a leaf too fast for the slowest gantry"] = (
            beam.travel_mm * motion.gantry_deg_per_s[0] <= motion.leaf_mm_per_s * degrees + _ROUNDING
        )
    return [f"{name}: {breach}" for breach, holds in kept.items() if not np.all(holds)]


def real_violations(beam: Segments | Sweep, machine: Machine) -> list[str]:
    """Of a clinic's plan, which its own system rounds and samples as it likes."""
    return [
        each
        for each in violations(beam, machine)
        if _BETWEEN_STEPS not in each and "control points" not in each
    ]


def _frame(field: Field, mlc: Collimator) -> tuple[Floats, int]:
    """The field's sides, on the machine's steps, and its first leaf pair."""
    step = mlc.position_step_mm
    sides = np.r_[step * np.rint(field.x_edges_mm[[0, -1]] / step), field.y_edges_mm[[0, -1]]]
    return sides.clip(-mlc.travel_mm, mlc.travel_mm), int(
        mlc.boundaries_mm.searchsorted(field.y_edges_mm[0] - _ROUNDING)
    )


def _jaws(frame_mm: Floats, count: int, mlc: Collimator) -> Floats:
    return np.tile(
        np.r_[frame_mm[:2] if mlc.x_jaws else (-mlc.travel_mm, mlc.travel_mm), frame_mm[2:]].round(6),
        (count, 1),
    )


def _opened(tips_mm: Floats, first_pair: int, mlc: Collimator, most_mm: float | None = None) -> Floats:
    """Every pair at every control point, with none parked. `most_mm` is a leaf's travel between two.

    Each limit can be met by drawing some leaf back, so doing that until none has to ends at legal leaves.
    """
    step, rows = mlc.position_step_mm, tips_mm.shape[1]
    gap = np.ceil(mlc.gap_mm(most_mm is not None) / step - _ROUNDING)
    span, past, travel, most = np.floor(
        np.array([mlc.max_span_mm, mlc.past_axis_mm, mlc.travel_mm, most_mm or 1e6]) / step + _ROUNDING
    )
    nearest = (np.arange(len(mlc.boundaries_mm) - 1) - first_pair).clip(0, rows - 1)
    tips = np.rint(tips_mm / step)[:, nearest]
    outside = np.r_[:first_pair, first_pair + rows : len(nearest)]
    tips[:, outside] = np.rint(tips[:, outside].mean(axis=2, keepdims=True))
    middle = np.floor((tips.sum(axis=2) - gap) / 2).clip(-travel, travel - gap)
    # How far each leaf reaches from its own side, for both banks alike.
    reach = np.minimum(
        np.stack([np.minimum(tips[..., 0], middle), -np.maximum(tips[..., 1], middle + gap)]), past
    )
    ramp, before = most * np.arange(len(tips))[:, None], None
    while before is None or not np.array_equal(before, reach):
        before = reach
        reach = np.minimum(reach, reach.min(axis=2, keepdims=True) + span)
        reach = np.minimum.accumulate(reach - ramp, axis=1) + ramp
        reach = np.minimum.accumulate((reach + ramp)[:, ::-1], axis=1)[:, ::-1] - ramp
        if not mlc.interdigitation:
            opposite = ndimage.maximum_filter1d(reach[::-1], 3, axis=2, mode="nearest")
            reach = np.maximum(reach - np.ceil((reach + opposite + gap).clip(0) / 2), -travel)
    return step * np.stack([reach[0], -reach[1]], axis=-1)


def _widened(tips_mm: Floats, heights_mm: Floats, jaws_mm: Floats, mlc: Collimator) -> Floats:
    """Draw back the open leaves of each aperture that is a little too small."""
    widths = np.diff(tips_mm)[..., 0]
    is_open = widths > mlc.min_gap_mm + mlc.position_step_mm
    missing_mm2 = 100 * mlc.min_area_cm2 - ((widths - mlc.position_step_mm) * is_open) @ heights_mm
    extra_mm = missing_mm2.clip(0) * (missing_mm2 < 60 * mlc.min_area_cm2) / (is_open @ heights_mm).clip(1)
    return (tips_mm + (is_open * extra_mm[:, None])[..., None] * [-0.5, 0.5]).clip(*jaws_mm[:2])


def _parked(tips_mm: Floats, first_pair: int, jaws_mm: Floats, mlc: Collimator) -> Floats:
    """Every pair of the collimator, worked out in whole steps. Closed pairs meet behind a jaw if they can."""
    step = mlc.position_step_mm
    gap = np.ceil(mlc.min_gap_mm / step - _ROUNDING)
    span, past, travel = np.floor(
        np.array([mlc.max_span_mm, mlc.past_axis_mm, mlc.travel_mm]) / step + _ROUNDING
    )
    left, right = np.rint(tips_mm / step).transpose(2, 0, 1)
    is_open = right - left > gap

    def least(tips: Floats) -> Floats:
        return tips.min(axis=1, keepdims=True, where=is_open, initial=4 * travel)

    left, right = np.minimum(left, past), np.maximum(right, -past)
    left = np.maximum(left, -least(-left) - span)
    right = np.minimum(right, np.minimum(least(right) + span, least(left) + 2 * span))
    is_open &= right - left > gap
    lowest = np.maximum(np.maximum(-least(-left), -least(-right) - gap) - span, max(-travel, -past - gap))
    highest = np.minimum(np.minimum(least(left), least(right) - gap) + span, min(travel - gap, past))
    away_mm = PARKED_MM if mlc.x_jaws else PARKED_IN_VIEW_MM
    before, behind = np.rint((jaws_mm[0] - away_mm) / step) - gap, np.rint((jaws_mm[1] + away_mm) / step)
    park = np.where((before < lowest) & (behind <= highest), behind, np.clip(before, lowest, highest))
    banks = np.repeat(park[..., None] + [0, gap], len(mlc.boundaries_mm) - 1, axis=1)
    banks[:, first_pair : first_pair + left.shape[1]][is_open] = np.stack([left, right], axis=-1)[is_open]
    return step * banks
