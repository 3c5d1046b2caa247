"""From the LP's fluence to a legal plan: one optimizer of leaves and MU, for fixed beams and for arcs.

Each round descends a quick model of the dose, and is then judged by the true dose of its rounded leaves.
"""

from collections.abc import Callable, Sequence

import numpy as np

from reopt.arrays import Floats
from reopt.delivery import start
from reopt.delivery.apertures import Apertures, steepest_aperture
from reopt.delivery.descent import Descent
from reopt.delivery.effort import FROM_REFERENCE, FROM_SCRATCH, MENDING, MENDING_ROUNDS, STIFFER
from reopt.delivery.layout import Layout
from reopt.delivery.objective import Objective
from reopt.delivery.outlook import Outlook
from reopt.delivery.plan import Delivered, deliver
from reopt.delivery.stage import Stage
from reopt.dose.beams import as_maps
from reopt.optimize.closest import Closest
from reopt.optimize.focus import Focus
from reopt.optimize.formulate import Formulation
from reopt.protocol.schema import Protocol


def sequence(
    optimum: Closest,
    formulation: Formulation,
    focus: Focus,
    protocol: Protocol,
    checkpoint: Callable[[], None],
    reference: start.Reference | None = None,
) -> Delivered:
    fields, most = optimum.problem.matrix.fields, protocol.delivery.max_segments_per_beam
    stage = Stage(
        focus.setup,
        fields,
        formulation.mu_per_unit / protocol.fractions,
        100 * protocol.fractions / protocol.dose_gy,
    )
    maps = as_maps(fields, optimum.solution.fluence)
    if reference and reference.suits(stage, most):
        effort, leaves = FROM_REFERENCE, start.carried(stage, reference, focus.patient.target_mm)
        leaves = start.drawn_to(
            stage,
            leaves,
            as_maps(fields, optimum.solution.fluence - reference.fluence),
            start.FIT_STEPS,
            added=True,
        )
    else:
        effort, leaves = FROM_SCRATCH, start.fitted(stage, maps, most)
        leaves = start.drawn_to(stage, leaves, maps, 60) if stage.arcs else leaves

    objective = Objective(stage, formulation, optimum, protocol, effort)
    if not reference:
        objective.hold_surfaces()

    def judged(leaves: Sequence[Apertures]) -> Outlook:
        return Outlook.of(deliver(stage.plan(leaves), *focus.whole, protocol), focus, protocol)

    # Leaves that were carried will end nearer to the LP's dose than to the one that they give now.
    guessed = effort is FROM_REFERENCE
    latest = Outlook.guessed(stage.plan(leaves), optimum, focus, protocol) if guessed else judged(leaves)
    for round_, runs in enumerate(effort.rounds):
        growing = round_ < 0.7 * len(effort.rounds)
        latest = judged(_round(stage, objective, latest, runs, effort.steps, most * growing, checkpoint))
        if len(effort.rounds) / 2 - 1 <= round_ < len(effort.rounds) - 1:
            objective.press(objective.excess(latest), STIFFER)

    best, objective.surfaces = latest, []
    for _ in range(MENDING_ROUNDS):
        if not any(_distance(objective, best)):
            break
        excess = objective.excess(latest)
        priority = min(
            (d.priority for d, missed in zip(objective.demands, excess, strict=True) if missed), default=3
        )
        objective.press(excess * [d.priority <= priority for d in objective.demands], STIFFER)
        latest = judged(_round(stage, objective, latest, *MENDING, 0, checkpoint, priority))
        best = min(best, latest, key=lambda each: _distance(objective, each))
    assert best.delivered
    return best.delivered


def _round(
    stage: Stage,
    objective: Objective,
    latest: Outlook,
    runs: int,
    steps: int,
    most_segments: int,
    checkpoint: Callable[[], None],
    priority: int = 3,
) -> list[Apertures]:
    """Prices rise before each run of steps but the very first.

    Only goals up to a `priority` get dearer, so lesser ones give way to them.
    """
    layout, is_first = Layout(stage, leaves := stage.leaves(latest.plan)), not objective.active
    dose = objective.around(latest, fluence := layout.fluence(layout.start))
    if not is_first:
        objective.raise_prices(dose, fluence, layout.weight(layout.start), priority)
    if not stage.arcs:
        _, slope, by_weight = objective(fluence, layout.weight(layout.start))
        layout = Layout(
            stage, _with_new_openings(stage, leaves, slope.reshape(stage.shape), by_weight, most_segments)
        )
    descent = Descent(
        lambda parameters: layout.cost(parameters, objective), layout.start, layout.low, layout.high
    )
    for run in range(runs):
        checkpoint()
        # Arcs and impossible days end with single voxels astray, and mending them is dear.
        if is_first and run > 1 and (stage.arcs or objective.conceded.any()):
            objective.stiffen_voxels(STIFFER)
        if run:
            fluence = layout.fluence(descent.place)
            objective.raise_prices(objective.anchor(fluence), fluence, layout.weight(descent.place), priority)
        descent.take(steps)
    return layout.leaves(descent.place)


def _distance(objective: Objective, outlook: Outlook) -> tuple[float, ...]:
    """Closer plans sort first: by the excess of the mandatory goals, then each priority's, and the MU's."""
    ranks = [0 if demand.goal.mandatory else demand.priority for demand in objective.demands]
    too_many_mu = max(outlook.plan.monitor_units - objective.most_mu, 0)
    return *np.bincount(ranks, objective.excess(outlook), 4), too_many_mu


def _with_new_openings(
    stage: Stage, leaves: Sequence[Apertures], slopes: Floats, by_weight: float, most: int
) -> list[Apertures]:
    """Put shut pairs where opening helps most. A beam with room for a segment gets one, if that pays."""
    mlc, grown = stage.setup.machine.mlc, []
    least = max(mlc.min_mu / stage.mu_per_unit, 0.01)
    for field, each, slope in zip(stage.fields, leaves, slopes, strict=True):
        slope = slope[: field.open.shape[0], : field.open.shape[1]].astype(float)
        wanted_mm = field.x_edges_mm[slope.argmin(axis=1), None] + 0.5
        weights, tips_mm = each.weights, np.where(np.diff(each.tips_mm) > 0, each.tips_mm, wanted_mm)
        if most:
            useful = weights > 1.05 * least
            weights, tips_mm = weights[useful], tips_mm[useful]
        new_mm, fall = steepest_aperture(field, slope)
        large = np.diff(new_mm).ravel() @ np.diff(field.y_edges_mm) > 105 * mlc.min_area_cm2
        if len(weights) < most and fall + by_weight < 0 and large:
            weights, tips_mm = (
                np.r_[weights, 1.1 * least],
                np.concatenate([tips_mm, np.where(np.diff(new_mm) > 0, new_mm, wanted_mm)[None]]),
            )
        grown.append(Apertures(weights, tips_mm))
    return grown if any(len(each.weights) for each in grown) else list(leaves)
