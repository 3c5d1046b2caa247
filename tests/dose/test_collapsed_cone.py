"""The final dose: beside Monte Carlo in slabs, where theory makes it the pencil beam, and in a patient."""

from dataclasses import replace

import numpy as np
import pytest

import reopt
from benchmarks.phantoms import DENSITIES, Phantom, on_axis, tabulated
from reopt.dose.collapsed_cone import OUTSIDE, PAD, transport
from reopt.dose.correction import UNCORRECTED
from reopt.dose.point_kernel import cones
from reopt.errors import SolverError
from reopt.formats.dicom.synthetic import as_dicom
from reopt.protocol.schema import parse_protocol
from tests.shapes import COARSE, reviews


def test_in_water_it_is_the_pencil_beam():
    water = Phantom(50)
    assert np.abs(water.final - water.pencil_beam).max() < 1e-5 * water.pencil_beam.max()


def test_a_wide_field_keeps_its_dose_in_lung_and_a_narrow_one_loses_much():
    """Fano's theorem holds where the field is wider than the electrons' range. Some scatter is still lost."""
    wide, narrow = (Phantom(mm, 0.3, (30, 110)) for mm in (200, 20))
    assert on_axis(wide.final) == pytest.approx(on_axis(wide.pencil_beam), rel=0.05)
    assert 0.75 < (on_axis(narrow.final) / on_axis(narrow.pencil_beam))[14] < 0.9


@pytest.mark.parametrize("material", ["air", "bone"])
@pytest.mark.parametrize("field_mm", [20, 50, 100])
def test_behind_a_slab_it_agrees_with_monte_carlo(data, material, field_mm):
    ours = on_axis(Phantom(field_mm, DENSITIES[material]).final) / on_axis(Phantom(field_mm).pencil_beam)
    theirs = tabulated(material, field_mm)
    assert ours[16:18] == pytest.approx(theirs[16:18], rel=0.04)
    assert ours[18:40] == pytest.approx(theirs[18:40], rel=0.02)
    assert ours[40:].mean() == pytest.approx(theirs[40:].mean(), rel=0.02)  # there the table is noisier


def plainly(kerma, density, step, rates):
    """Voxel by voxel, with true exponentials."""
    (ranges, attenuation, divergence), back = rates, step[::-1]
    excess = np.zeros((2, *density.shape))
    for voxel in sorted(np.argwhere(density >= 0), key=lambda voxel: voxel @ back):
        here, before = tuple(voxel), tuple(voxel - back)
        if density[before] >= 0:
            path = here, before, tuple(voxel - back // 2), tuple(voxel - back + back // 2)
            mean = np.mean([abs(density[each]) for each in path])
            expected = (kerma[before] + kerma[here]) / 2 * (attenuation * mean + divergence)
            x = ranges * np.array([mean, 1])
            gained = (kerma[before] - kerma[here] - expected) * -np.expm1(-x) / x
            excess[:, *here] = excess[:, *before] * np.exp(-x) + gained
    return excess[0] - excess[1]


@pytest.mark.parametrize("step", [*cones((1, 1, 1), 2).steps[::3].tolist(), [1, 0, 0], [-1, 0, 0]], ids=str)
def test_the_kernel_solves_the_transport_equation(step):
    step = np.array(step)
    rng, shape = np.random.default_rng(0), (5, 6, 11)
    density = np.where(rng.random(shape) < 0.1, OUTSIDE, rng.uniform(0.01, 1.5, shape))
    density = np.pad(density, PAD, constant_values=OUTSIDE).astype(np.float32)
    kerma, shares = rng.random((2, *density.shape), np.float32), np.float32([0.3, 0.6])
    ends, rates = np.tile([PAD, PAD + 11], (*density.shape[:2], 1)), np.float32([0.2, 0.01, 0.005])
    gy, ring = np.zeros_like(density), rng.random((3, PAD + 1, *density.shape[1:]), np.float32)
    transport(kerma, shares, density, ends, step, rates, ring, gy)
    assert np.allclose(gy, plainly(np.tensordot(shares, kerma, 1), density, step, rates), atol=1e-3)


@pytest.fixture(scope="module")
def in_lung(pelvis, origin):
    """The synthetic pelvis, with lung around its gland."""
    image, structures = pelvis
    x, y, z = image.grid.centres_mm().T.reshape(3, *image.grid.shape)
    lung = (np.sqrt(x**2 + y**2 + z**2) < 65) & ~structures["ctv"].mask(image.grid)
    slices, rtstruct = as_dicom(
        replace(image, hu=np.where(lung, np.int16(-780), image.hu)), structures, origin
    )
    return reopt.read([*slices, rtstruct])


@pytest.fixture(scope="module")
def cases(files, in_lung):
    return [reopt.plan(anatomy, parse_protocol(COARSE)) for anatomy in (reopt.read(files), in_lung)]


def test_in_lung_the_goals_are_met_in_the_final_dose(cases):
    plan = cases[1].reference
    assert (plan.status, plan.dose_engine) == ("met", "collapsed cone")
    ptv, correction = cases[1].patient.tissues["ptv"].voxels, plan.delivered.correction
    assert correction.at(ptv).min() < -0.03 * cases[1].protocol.dose_gy
    assert np.allclose(plan.dose_gy.ravel(), plan.delivered.plan.course_dose(plan.setup, 39), atol=1e-3)


def test_a_day_pays_for_the_collapsed_cone_only_where_it_matters(cases, in_lung):
    pelvis = cases[0]
    days = [reopt.adapt(case, contours=case.anatomy.structures) for case in cases]
    days.append(reopt.adapt(pelvis, in_lung))
    assert [day.adapted.dose_engine for day in days] == ["planned difference", *["collapsed cone"] * 2]
    assert [day.adapted.status for day in days] == ["met"] * 3
    adapted = days[0].adapted
    anew = adapted.delivered.plan.course_dose(pelvis.setup, pelvis.protocol.fractions)
    ptv = pelvis.patient.tissues["ptv"].voxels
    assert adapted.dose_gy.ravel()[ptv] == pytest.approx(anew[ptv], rel=0.01)


def test_a_case_of_the_pencil_beam_keeps_to_it_and_is_doubted_in_lung(cases):
    for case, doubted in zip(cases, (False, True), strict=True):
        old = replace(case, setup=case.setup.holding(UNCORRECTED), made=None, correction=None)
        day = reopt.adapt(old, contours=old.anatomy.structures)
        assert {day.adapted.dose_engine, day.scheduled.dose_engine} == {"pencil beam"}
        assert ("Plan the case again" in reviews(day)) == doubted


def test_the_second_calculation_still_sees_a_wrong_dose_in_lung(cases):
    plan = cases[1].reference
    wrong = replace(plan, delivered=replace(plan.delivered, dose_gy=1.03 * plan.delivered.dose_gy))
    with pytest.raises(SolverError, match="second calculation"):
        _ = wrong.checked
