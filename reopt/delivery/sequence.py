"""From the LP's fluence to segments: fit a few, refine them, and add more only while a goal needs them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.aims import Aims
from reopt.delivery.apertures import Apertures, fit_apertures, steepest_aperture
from reopt.delivery.limits import as_apertures, legalize
from reopt.delivery.penalty import Penalty
from reopt.delivery.plan import Plan
from reopt.delivery.refine import Layout, Room, refine
from reopt.dose.beams import Field, as_maps
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.setup import Setup
from reopt.errors import SolverError
from reopt.evaluate.scorecard import Scorecard, score
from reopt.kernels import on_all_cores
from reopt.optimize.closest import Closest
from reopt.optimize.formulate import Formulation
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

FIRST_SEGMENTS = 4  # a beam
ADD_FROM = 3  # the round
STEPS = 60  # in a round
SPARE_ROUNDS = 6  # beyond those that it takes to add every allowed segment


@dataclass(frozen=True)
class Delivered:
    plan: Plan
    dose_gy: Floats  # on every voxel, for the whole course
    scorecard: Scorecard


def deliver(plan: Plan, setup: Setup, patient: Patient, protocol: Protocol) -> Delivered:
    dose_gy = plan.course_dose(setup, protocol.fractions)
    return Delivered(plan, dose_gy, score(dose_gy, patient.tissues, protocol))


def sequence(
    optimum: Closest,
    formulation: Formulation,
    setup: Setup,
    patient: Patient,
    protocol: Protocol,
    checkpoint: Callable[[], None],
) -> Delivered:
    """Each round is judged on the legal, rounded segments, and the closest round is returned."""
    mlc, most = setup.machine.mlc, protocol.delivery.max_segments_per_beam
    coarse = optimum.problem.matrix.fields
    fields = [_in_millimetres(field) for field in coarse]
    mu = formulation.mu_per_unit / protocol.fractions
    matrix = setup.matrix.opened(fields).scaled(100 * formulation.mu_per_unit / protocol.dose_gy)
    most_mu = (protocol.delivery.max_mu_per_gy or np.inf) * protocol.dose_gy / protocol.fractions
    room = Room(mlc.transmission, mlc.min_mu / mu, 0.97 * most_mu / mu, 105 * mlc.min_area_cm2)
    aims = Aims(formulation.demands, optimum, matrix, patient, protocol)

    def judged(apertures: Sequence[Apertures]) -> Delivered:
        if isinstance(setup.matrix, ExplicitMatrix):
            apertures = [_over_beamlets(*each) for each in zip(apertures, coarse, strict=True)]
        in_mu = (Apertures(mu * each.weights, each.tips_mm) for each in apertures)
        plan = Plan(tuple(legalize(*each, mlc) for each in zip(setup.beams, fields, in_mu, strict=True)))
        if not plan.segment_count:
            raise SolverError(f"no segment reaches {setup.machine.name}'s least MU and area")
        return deliver(plan, setup, patient, protocol)

    maps = as_maps(coarse, optimum.solution.fluence)
    first = min(FIRST_SEGMENTS, most)
    latest = judged(
        on_all_cores(lambda each: fit_apertures(each[0], each[1], first), zip(coarse, maps, strict=True))
    )
    best = latest
    best_key: tuple[float, ...] = (np.inf,)
    last_round = max(most - FIRST_SEGMENTS, 0) + SPARE_ROUNDS
    for round_ in range(last_round + 1):
        standing = aims.standing(latest.dose_gy, latest.scorecard)
        extra_mu = max(latest.plan.monitor_units - most_mu, 0)
        if (key := (*standing.key[:-1], extra_mu, standing.key[-1])) < best_key:
            best, best_key = latest, key
        settled = not any(best_key[:-1]) and (not best_key[-1] or round_ > ADD_FROM)
        if settled or round_ == last_round:
            break
        if round_:
            aims.press(standing)
        in_mu = (as_apertures(*each, mlc) for each in zip(latest.plan.beams, fields, strict=True))
        layout = Layout(
            fields, [Apertures(each.weights / mu, each.tips_mm) for each in in_mu], mlc.transmission
        )
        dose, fluence = (
            latest.dose_gy * np.float32(100 / protocol.dose_gy),
            layout.fluence(layout.weights, layout.tips),
        )
        penalty = Penalty(*aims.now(dose, latest.scorecard), matrix, fluence, dose)
        layout = _with_new_openings(layout, penalty(fluence)[1], room, most if round_ >= ADD_FROM else 0)
        latest = judged(refine(layout, penalty, room, STEPS, checkpoint))
    return best


def _in_millimetres(field: Field) -> Field:
    x_edges = np.arange(np.floor(field.x_edges_mm[0]), np.ceil(field.x_edges_mm[-1]) + 1)
    return Field(x_edges, field.y_edges_mm, np.ones((len(field.open), len(x_edges) - 1), bool))


def _over_beamlets(apertures: Apertures, field: Field) -> Apertures:
    """An imported matrix knows no dose beyond its own beamlets, so the leaves must not open there."""
    first, end = field.open.argmax(axis=1), field.open.shape[1] - field.open[:, ::-1].argmax(axis=1)
    low, high = (
        field.x_edges_mm[first, None],
        field.x_edges_mm[np.where(field.open.any(axis=1), end, first), None],
    )
    return Apertures(apertures.weights, apertures.tips_mm.clip(low, high))


def _with_new_openings(layout: Layout, slope: Floats, room: Room, most: int) -> Layout:
    """Put closed pairs where opening helps most, and give a beam with fewer than `most` one more."""
    grown = []
    for field, each, slopes in zip(
        layout.fields, layout.apertures, as_maps(layout.fields, slope), strict=True
    ):
        wanted_mm = field.x_edges_mm[slopes.argmin(axis=1), None] + 0.5
        each = Apertures(each.weights, np.where(np.diff(each.tips_mm) > 0, each.tips_mm, wanted_mm))
        tips_mm, fall = steepest_aperture(field, slopes)
        area_mm2 = np.diff(tips_mm).ravel() @ np.diff(field.y_edges_mm)
        if len(each.weights) < most and fall < 0 and area_mm2 > room.least_area_mm2:
            weights = np.r_[each.weights, max(room.least_weight, 0.01)]
            each = Apertures(weights, np.concatenate([each.tips_mm, tips_mm[None]]))
        grown.append(each)
    return Layout(layout.fields, grown, room.transmission)
