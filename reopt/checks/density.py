"""What is really in the beam: metal, assigned densities, the couch, and CT numbers that are none."""

from collections.abc import Iterator

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structure, Structures
from reopt.arrays import Floats
from reopt.delivery.plan import Plan
from reopt.dose.beams import Beam, shadow
from reopt.dose.setup import Setup
from reopt.findings import Finding, note, review
from reopt.protocol.schema import Protocol

THROUGH_METAL = 0.01  # of the fluence
FROM_BELOW_DEG = (120, 240)
SOFT_HU = (-140, 120)  # where the median of a body's soft tissue lies


def metal(plan: Plan, setup: Setup, target_mm: Floats, planned: Setup | None) -> Iterator[Finding]:
    """What was there at planning, and is kept out of, is a note."""
    if not len(metal_mm := setup.medium.metal_mm):
        return
    centre_mm, through, whole = target_mm.mean(axis=0), 0.0, 0.0
    for segments in plan.by_view(setup):
        field, mu = segments.fluence(setup.machine.mlc)
        mu = mu * np.diff(field.y_edges_mm)[:, None]
        through += mu[shadow(segments.beam, field, metal_mm, centre_mm, 1.25)].sum()
        whole += mu.sum()
    angles = []
    for views in setup.views:
        entering = [_lies_before(view, metal_mm, target_mm[::20], centre_mm) for view in views]
        for first, end in np.flatnonzero(np.diff(np.r_[False, entering, False])).reshape(-1, 2):
            angles.append(" to ".join(dict.fromkeys(f"{views[k].gantry_deg:.0f}" for k in (first, end - 1))))
    text = (
        f"The patient holds {len(metal_mm) * setup.medium.grid.voxel_cc:.0f} cc of metal, which lies "
        "before the target at "
        f"{'gantry ' + ', '.join(angles) if angles else 'no angle of the plan'}. "
        f"{through / whole:.1%} of the fluence enters through it. "
        f"Where CT numbers are saturated, its density is taken as {setup.machine.saturated_density:g}."
    )
    known = planned and len(planned.medium.metal_mm) > len(metal_mm) / 2 and through < THROUGH_METAL * whole
    yield (
        note("density", text)
        if known
        else review("density", f"{text} Check the metal, and the streaks around it.")
    )


def _lies_before(beam: Beam, metal_mm: Floats, target_mm: Floats, centre_mm: Floats) -> bool:
    (u, v, _), (metal_u, metal_v, distance) = beam.project(target_mm), beam.project(metal_mm)
    within = (metal_u > u.min()) & (metal_u < u.max()) & (metal_v > v.min()) & (metal_v < v.max())
    return bool((within & (distance < beam.project(centre_mm[None])[2][0])).any())


def assigned(image: Image, protocol: Protocol) -> Iterator[Finding]:
    if listed := [
        *map(str, image.assigned),
        *(f"'{role}' {density:g}" for role, density in protocol.densities.items()),
    ]:
        bolus = " A bolus is taken to be in every beam." * any(
            each.kind == "bolus" for each in image.assigned
        )
        yield note("density", f"These have their own density, relative to water: {', '.join(listed)}.{bolus}")


def missing_couch(image: Image, setup: Setup) -> Iterator[Finding]:
    below = any(FROM_BELOW_DEG[0] < beam.gantry_deg < FROM_BELOW_DEG[1] for beam in setup.beams)
    if below and setup.is_calibrated and not any(each.kind == "couch" for each in image.assigned):
        yield note(
            "density",
            "Beams come from below, and no couch is modelled. One takes about 2% of such a beam's dose.",
        )


def contents(image: Image, structures: Structures, protocol: Protocol) -> Iterator[Finding]:
    """A structure has the CT numbers of its tissue, unless the contours belong to another image."""
    soft = (hu := _numbers(image, structures["body"], 8.0))[(hu > -400) & (hu < 800)]
    if len(soft) and not SOFT_HU[0] <= (median := float(np.median(soft))) <= SOFT_HU[1]:
        text = (
            f"The body's soft tissue has {median:.0f} HU, where it has about 0 in a calibrated CT. "
            "Check the image's rescale values."
        )
        yield review("density", text, "body")
    for role, (least, most) in protocol.median_hu.items():
        if (
            role in structures
            and len(hu := _numbers(image, structures[role], 3.0))
            and not least <= (median := float(np.median(hu))) <= most
        ):
            text = (
                f"The CT has {median:.0f} HU within '{role}', which is not that organ's. "
                "Check that the contours fit this image."
            )
            yield review("contour", text, role)


def _numbers(image: Image, structure: Structure, apart_mm: float) -> Floats:
    grid = Grid.covering(*structure.box_mm, apart_mm)
    places = np.rint(image.grid.position(grid.centres_mm(structure.voxels(grid)))).astype(int)[:, ::-1]
    return image.hu[*places[((places >= 0) & (places < image.grid.shape)).all(axis=1)].T].astype(float)
