"""Each approximation of the dose, beside the pencil beam integrated at every point's own ray."""

from dataclasses import replace

import numpy as np
import pytest

from reopt.checks.second import point_doses
from reopt.delivery.apertures.variables import Variables
from reopt.dose.beams import as_vector, room_mm
from reopt.dose.coarse import coarsened
from reopt.dose.correction import UNCORRECTED
from reopt.dose.factored import FactoredMatrix
from reopt.fluence.focus import focused
from reopt.machine.machine import load_machine
from tests.shapes import QUICK, SHORT_ARC, random_apertures

FIXED = QUICK.replace("voxel_mm = 4", "voxel_mm = 2.5\ndaily_limits.target_shift_mm = 3")


@pytest.fixture(scope="module", params=[FIXED, SHORT_ARC], ids=["segments", "arc"])
def some(request, pelvis):
    """Leaves at random, whose edges lie all over the target."""
    technique, apertures, patient = random_apertures(pelvis, request.param, load_machine())
    plan = technique.plan(apertures)
    return technique, plan, patient, plan.course_dose(technique.setup.holding(UNCORRECTED), 1)


def errors_percent(some, voxels, dose):
    """The mean and the largest, of the maximum dose."""
    (technique, plan, _, whole), setup = some, some[0].setup
    exact = point_doses(plan, setup.machine, setup.medium, setup.medium.grid.centres_mm(voxels))
    errors = 100 * np.abs(dose - exact) / whole.max()
    print(f"{technique.protocol.technique}: {errors.mean():.2f}, {errors.max():.2f}")
    return errors.mean(), errors.max()


def chosen(voxels):
    return np.sort(np.random.default_rng(0).choice(voxels, 200, replace=False))


def test_the_matrix_is_near_the_pencil_beam(some):
    technique, _, _, dose = some
    traced = (technique.setup.lattice.traced & technique.setup.medium.body).ravel()
    voxels = chosen(np.flatnonzero(traced & (dose > 0.1 * dose.max())))
    mean, largest = errors_percent(some, voxels, dose[voxels])
    assert mean < 0.3
    assert largest < 2


def test_the_dose_between_the_lattices_voxels_is_near_the_pencil_beam(some):
    technique, _, _, dose = some
    voxels = chosen(np.flatnonzero(technique.setup.medium.body & ~technique.setup.lattice.traced))
    mean, largest = errors_percent(some, voxels, dose[voxels])
    assert mean < 0.2
    assert largest < 3


def test_the_coarse_matrix_is_near_the_pencil_beam_and_has_its_transpose(some):
    technique, plan, patient, _ = some
    voxels, variables = chosen(patient.target_voxels), Variables(technique, technique.apertures(plan))
    coarse, fluence = (
        coarsened(technique.matrix, technique.view_groups(technique.from_reference.views_merged)).restrict(
            voxels
        ),
        variables.fluence(variables.start),
    )
    mean, largest = errors_percent(some, voxels, coarse.dose(fluence) / 50)
    assert mean < 1
    assert largest < 5
    weights = np.random.default_rng(0).random(len(voxels), np.float32)
    transposed = coarse.mean_row(np.arange(len(voxels)), weights) @ fluence
    assert transposed == pytest.approx(weights @ coarse.dose(fluence), rel=1e-4)


def test_the_slices_that_are_optimized_keep_the_dose_of_a_full_tracing(pelvis):
    technique, _, patient = random_apertures(pelvis, FIXED, load_machine())
    setup, fields = technique.setup, technique.beamlets
    full = FactoredMatrix.build(setup.beams, setup.machine.beam, setup.medium, patient.target_mm, room_mm(3))
    fluence = as_vector(fields, [np.ones(field.open.shape) for field in fields])
    focus = focused(setup, patient, technique.protocol)
    near, whole = (replace(each, fields=tuple(fields)).dose(fluence) for each in (focus.setup.matrix, full))
    assert len(focus.setup.matrix.live) < len(setup.matrix.live) < 0.95 * len(full.live)
    for name in "ptv", "rectum", "bladder", "femur_left":
        expected = patient.tissues[name].doses(whole)
        assert focus.patient.tissues[name].doses(near) == pytest.approx(
            expected, abs=1e-3 * float(whole.max())
        )


def test_the_coarse_matrix_gives_air_no_dose_and_takes_the_beamlets_of_the_lp(some):
    technique, _, patient, _ = some
    matrix = replace(technique.setup.matrix, fields=tuple(technique.beamlets))
    air = np.flatnonzero(matrix.voxel_rows < 0)[::997]
    voxels = np.r_[air, chosen(patient.target_voxels)]
    fluence = np.random.default_rng(0).random(sum(field.open.sum() for field in matrix.fields))
    coarse, exact = coarsened(matrix).restrict(voxels).dose(fluence), matrix.dose(fluence)[voxels]
    assert not coarse[: len(air)].any()
    assert coarse == pytest.approx(exact, abs=0.05 * float(exact.max()))
