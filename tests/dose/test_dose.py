from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from reopt import planning
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structure
from reopt.delivery.plan import Plan
from reopt.delivery.segments import Segments
from reopt.dose.beams import Beam
from reopt.dose.correction import UNCORRECTED
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import make_medium
from reopt.errors import InputError
from reopt.formats.beam_data import read_beam_data
from reopt.machine.fitting import fit_beam, residuals
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from tests.shapes import one_beam, square

MACHINE = load_machine()


def water_dose(side_mm, depth_mm, hu=0):
    """Gy for 100 MU at the isocentre, by the ray tracer and the matrix, under a surface at y = 0."""
    grid = Grid((-150, 2.5, -150), (5, 5, 5), (61, 56, 61))
    image = Image(np.full(grid.shape, hu, np.int16), grid, grid.axes_mm[2])
    body = Structure.from_contours([square(200, z, (0, 200)) for z in image.slices_mm])
    medium, point = make_medium(image, body, MACHINE, 5), np.array([[0, depth_mm, 0.0]])
    beam, half = Beam(0, 0, 0, (0, depth_mm, 0)), side_mm / 2
    setup = one_beam(MACHINE, medium, beam, point, half)
    plan = Plan(
        (
            Segments(
                beam, np.array([100.0]), np.tile([-half, half], (1, 60, 1)), np.array([[-half, half] * 2])
            ),
        )
    )
    return float(medium.grid.interpolate(plan.course_dose(setup.holding(UNCORRECTED), 1), point)[0])


def test_the_generic_machine_gives_a_centigray_for_each_mu():
    assert max(water_dose(100, depth) for depth in (12.5, 17.5)) == pytest.approx(1, rel=0.01)


def test_denser_tissue_counts_as_deeper_water():
    assert water_dose(100, 102.5, hu=100) == pytest.approx(water_dose(100, 102.5 * 1.07), rel=0.003)


def test_the_matrix_in_water_is_within_one_and_a_half_percent_of_the_measured_tables(data):
    curves = [c for c in read_beam_data([data / "beam-6mv/synergy"]).curves if 30 <= c.field_mm[0] <= 200]
    ten = next(c for c in curves if c.kind == "depth dose" and c.field_mm[0] == 100)
    errors = [
        water_dose(curve.field_mm[0], depth) / (np.interp(depth, curve.depth_mm, curve.dose) / ten.dose.max())
        - 1
        for curve in curves
        if curve.field_mm[0] in (30, 100, 200)
        for depth in ((22.5, 102.5, 247.5) if curve.kind == "depth dose" else curve.depth_mm)
    ]
    assert len(errors) >= 9
    assert np.abs(errors).max() <= 0.015


def test_fitting_the_tables_gives_the_generic_machine_within_its_residuals(data):
    measured = read_beam_data([data / "beam-6mv/synergy"])
    fit = fit_beam(measured)
    rows = [row for row in residuals(measured, fit) if 30 <= float(row["field_mm"].split()[0]) <= 200]
    assert max(abs(row["worst_percent"]) for row in rows) <= 1.5
    for curve in measured.curves:
        assert curve.predicted(fit.beam) == pytest.approx(curve.predicted(MACHINE.beam), rel=0.002)


def test_every_operation_describes_the_same_matrix(planned):
    matrix, rng = planned[1].optimum.problem.matrix, np.random.default_rng(0)
    voxels = np.sort(np.r_[0, rng.choice(np.flatnonzero(planned[1].optimum.problem.open_dose), 300)])
    rows = matrix.rows(voxels)
    fluence, weights = rng.random(rows.shape[1]), rng.random(len(voxels))
    assert rows.min() >= 0
    assert not rows[0].any()  # air
    for each, places in (
        (matrix, voxels),
        (ExplicitMatrix(sparse.csr_array(rows), matrix.fields), np.arange(len(voxels))),
    ):
        assert each.dose(fluence)[places] == pytest.approx(rows @ fluence, rel=1e-4, abs=1e-5)
        assert each.restrict(places).scaled(2).dose(fluence) == pytest.approx(
            2 * rows @ fluence, rel=1e-4, abs=1e-5
        )
        assert each.mean_row(places, weights) == pytest.approx(weights @ rows, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("angles", "position", "source"),
    [
        ((0, 0, 0), "HFS", (0, -1, 0)),
        ((90, 0, 0), "HFS", (1, 0, 0)),
        ((90, 0, 0), "FFS", (-1, 0, 0)),
        ((0, 0, 0), "HFP", (0, 1, 0)),
        ((90, 0, 0), "FFP", (1, 0, 0)),
        ((90, 0, 270), "HFS", (0, 0, 1)),  # a vertex field
    ],
)
def test_sources_stand_where_iec_61217_puts_them(angles, position, source):
    assert Beam(*angles, (0, 0, 0), position).source_mm == pytest.approx(1000 * np.array(source), abs=1e-6)


@pytest.mark.parametrize(
    ("beams", "cause"),
    [
        ("gantry_deg = [120]\ncouch_deg = 60", "collide"),
        ("gantry_deg = [60]\ncouch_deg = 270", "edge of the CT"),
    ],
)
def test_a_beam_that_collides_or_crosses_missing_anatomy_is_refused(pelvis, beams, cause):
    with pytest.raises(InputError, match=cause):
        planning.plan(
            *pelvis, parse_protocol(f'based_on = "prostate-78"\nvoxel_mm = 5\n[beams]\n{beams}'), MACHINE
        )


def test_a_field_past_the_tables_is_refused(planned):
    setup = planned[0].setup
    small = MACHINE.model_copy(update={"beam": MACHINE.beam.model_copy(update={"max_field_mm": 40})})
    with pytest.raises(InputError, match="modelled up to 40 mm"):
        replace(setup, machine=small).aimed_at(planned[1].patient.target_mm, 5)
