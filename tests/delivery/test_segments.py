from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reopt.checks.second import check_plan
from reopt.delivery.limits import violations
from reopt.delivery.plan import Plan
from reopt.delivery.segments.exact import sweep
from reopt.delivery.segments.fit import fit_apertures
from reopt.delivery.segments.legal import legal_segments
from reopt.delivery.technique import Apertures
from reopt.dose.beams import Beam, Field
from reopt.errors import SolverError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.dicom.rtplan_out import PlanHeader, write_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from tests.shapes import one_beam

MACHINES = [load_machine(name) for name in ("generic-6mv", "generic-6mv-160")]
BEAM = Beam(30, 10, 0, (1.5, -2, 3))
seeds, machines = st.integers(0, 10**6), st.sampled_from(MACHINES)


def some_field(rng, machine, columns):
    """Anywhere on the collimator, the wide outer leaves included."""
    sides = machine.mlc.boundaries_mm
    first, rows = rng.integers(0, len(sides) - 16), rng.integers(3, 15)
    x_edges = 5.0 * (np.arange(columns + 1) + rng.integers(-40, 41 - columns))
    return Field(x_edges, sides[first : first + rows + 1].astype(float), np.ones((rows, columns), bool))


def painted(field, apertures):
    low, high = apertures.tips_mm[..., :1], apertures.tips_mm[..., 1:]
    cover = (np.minimum(high, field.x_edges_mm[1:]) - np.maximum(low, field.x_edges_mm[:-1])).clip(0)
    return np.tensordot(apertures.weights, cover / np.diff(field.x_edges_mm), 1)


def some_segments(seed, machine):
    rng = np.random.default_rng(seed)
    field = some_field(rng, machine, rng.integers(5, 70))
    fluence = rng.uniform(20, 200) * rng.random(field.open.shape) ** rng.uniform(0.2, 3)
    return legal_segments(BEAM, field, fit_apertures(field, fluence, 6), machine.mlc)


def exported(plan, machine):
    content = write_rtplan(plan, machine, PlanHeader("x", 1, 2, "1.2.3", "1.2.4"), Origin())
    return read_rtplan(Catalog.of([Source("plan", content)]).files[0]).on(machine)


@given(seeds, machines)
def test_any_fluence_gives_segments_within_the_limits(seed, machine):
    segments, mlc = some_segments(seed, machine), machine.mlc
    assert violations(segments, machine) == []
    for mu, (left, right) in zip(segments.mu, segments.leaves_mm.transpose(0, 2, 1), strict=True):
        assert mu >= 2
        assert (right - left).min() >= 0.5 - 1e-9
        assert max(np.ptp(left), np.ptp(right)) <= mlc.max_span_mm + 1e-9


@given(seeds, st.integers(1, 3))
def test_a_fluence_of_up_to_three_segments_is_fitted_within_two_percent(seed, count):
    rng = np.random.default_rng(seed)
    field = some_field(rng, MACHINES[0], 16)
    columns = np.sort(rng.integers(0, 17, (count, len(field.open), 2)))
    fluence = painted(field, Apertures(rng.uniform(5, 50, count), field.x_edges_mm[columns]))
    fitted = fit_apertures(field, fluence, 4)
    assert np.linalg.norm(painted(field, fitted) - fluence) <= 0.02 * np.linalg.norm(fluence)


@given(seeds)
def test_the_exact_sequence_rebuilds_its_input_with_the_least_mu(seed):
    rng = np.random.default_rng(seed)
    field = some_field(rng, MACHINES[0], 12)
    fluence = rng.random(field.open.shape) * (rng.random(field.open.shape) > 0.2)
    apertures = sweep(field, fluence)
    assert painted(field, apertures) == pytest.approx(fluence, abs=1e-9)
    assert apertures.weights.sum() == pytest.approx(np.diff(fluence, prepend=0).clip(0).sum(axis=1).max())


@given(seeds, machines)
def test_export_then_import_gives_the_same_fluence(seed, machine):
    if len((segments := some_segments(seed, machine)).mu):
        (back,) = exported(Plan((segments,)), machine).beams
        assert back.beam == BEAM
        assert back.fluence(machine.mlc)[1] == pytest.approx(segments.fluence(machine.mlc)[1], abs=1e-5)


# Where +X of the collimator points at collimator 0, for a patient head first and supine. +Y is to the head.
LEAF_TRAVEL = {0: (1, 0, 0), 90: (0, 1, 0), 180: (-1, 0, 0), 270: (0, -1, 0)}


@pytest.mark.parametrize("gantry", [0, 90, 180, 270])
def test_an_exported_opening_at_plus_x_plus_y_lands_there_at_every_collimator_angle(planned, gantry):
    medium, machine = planned[0].setup.medium, MACHINES[0]
    field = Field(np.arange(-40.0, 41, 5), np.arange(-40.0, 41, 5), np.ones((16, 16), bool))
    tips = np.zeros((1, 16, 2))
    tips[0, 8:12] = 15, 40  # centred on X = 27.5, Y = 10
    x, y = np.array(LEAF_TRAVEL[gantry]), np.array([0, 0, 1])
    for collimator, (u, v) in {0: (x, y), 90: (y, -x), 180: (-x, -y), 270: (-y, x)}.items():
        beam = Beam(gantry, collimator, 0, (0, 0, 0))
        plan = exported(
            Plan((legal_segments(beam, field, Apertures(np.array([100.0]), tips), machine.mlc),)), machine
        )
        dose = plan.course_dose(one_beam(machine, medium, beam, np.zeros((1, 3)), 40), 1)
        places = np.array([a * 27.5 * u + b * 10 * v for a, b in ((1, 1), (-1, 1), (1, -1), (-1, -1))])
        there, *mirrored = medium.grid.interpolate(dose, places)
        assert there > 8 * max(mirrored)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: replace(s, leaves_mm=-s.leaves_mm[..., ::-1]), "second calculation"),
        (lambda s: replace(s, mu=np.round(1.04 * s.mu, 1)), "second calculation"),
        (lambda s: replace(s, beam=replace(s.beam, gantry_deg=s.beam.gantry_deg + 10)), "second calculation"),
        (lambda s: replace(s, leaves_mm=s.leaves_mm[..., ::-1]), "opposed leaves"),
        (lambda s: replace(s, mu=s.mu + 0.03), "between the machine's steps"),
        (lambda s: replace(s, mu=0 * s.mu + 1), "under 2 MU"),
    ],
)
def test_the_check_refuses_a_plan_that_is_not_the_one_scored(planned, spoil, cause):
    setup, delivered = planned[1].setup, planned[1].delivered
    assert check_plan(delivered.plan, setup.machine, setup.medium, delivered.dose_gy / 39) < 0.3
    with pytest.raises(SolverError, match=cause):
        check_plan(
            Plan(tuple(map(spoil, delivered.plan.beams))), setup.machine, setup.medium, delivered.dose_gy / 39
        )
