"""The second opinion: on the real patients, on clinics' own arcs, and both engines in slabs.

usage: python -m benchmarks.monte_carlo [patients|clinics|slabs]...
"""

import csv
import io
import sys
from itertools import islice, product

import numpy as np
import pydicom

import reopt
from benchmarks.clock import pace
from benchmarks.patients import NAMES, contours_of_day, data_folder, patient, planned
from reopt.anatomy.grid import Grid
from reopt.checks.monte_carlo.transport import batches, open_field
from reopt.checks.second import point_doses
from reopt.dose.medium import Medium
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from reopt.stopwatch import Stopwatch

SLABS = {"water": 1.0, "air": 0.0012, "bone": 1.74, "titanium": 3.73}  # electron densities
DEPTHS_CM = (4.25, 8.25, 9.25, 15.25)  # the slab lies from 5 to 8


def report(label: str, plan: reopt.ScoredPlan) -> None:
    found = reopt.verify(plan, watch=Stopwatch())
    print(
        f"  {label}, {plan.status}: PTV {100 * (found.structures['ptv'].mean_ratio - 1):+.1f}% "
        f"(+-{found.uncertainty_percent:.2f}), {found.gamma_pass_percent:.1f}% pass, {found.seconds:.1f} s",
        flush=True,
    )


def patients() -> None:
    for name, protocol in product(NAMES, ("prostate-78", "prostate-78-arc")):
        report(f"{name}, {protocol}, reference", (case := planned(name, protocol)).reference)
        report("a day", reopt.adapt(case, contours=contours_of_day(name, 0), watch=Stopwatch()).adapted)


def clinics() -> None:
    """Each plan is moved onto the patient, and its machine is the generic beam behind its own leaves."""
    real, generic = patient(NAMES[1]), load_machine()
    for name in "eclipse-two-arcs", "raystation-two-arcs":
        dataset = pydicom.dcmread(data_folder() / f"arc-plans/{name}.dcm", force=True)
        dataset.PatientID, dataset.FrameOfReferenceUID = real.origin.patient_id, real.origin.frame_uid
        for beam in dataset.BeamSequence:
            for point in (each for each in beam.ControlPointSequence if "IsocenterPosition" in each):
                point.IsocenterPosition = real.structures["ctv"].centroid_mm.round(1).tolist()
        dataset.save_as(buffer := io.BytesIO())
        theirs = read_rtplan(Catalog.of([file := Source(name, buffer.getvalue())]).files[0])
        beam, gy = theirs.beams[0], max(theirs.prescriptions_gy, default=2.0 * theirs.fractions)
        leaves = tuple((1, width) for width in np.diff(beam.boundaries_mm).tolist())
        changes = {"name": beam.machine, "energy_mv": beam.energy, "flattened": beam.flattened}
        machine = generic.model_copy(
            update=changes | {"mlc": generic.mlc.model_copy(update={"leaves": leaves})}
        )
        protocol = load_protocol().changed({"dose_gy": gy, "fractions": theirs.fractions}, name)
        anatomy, quiet = reopt.read([*real.files, file]), Stopwatch()
        case = reopt.plan(
            anatomy, protocol, machine=machine, beams_from=name, keep_segments=True, watch=quiet
        )
        day = reopt.adapt(case, contours=contours_of_day(real.name, 0), watch=quiet)
        report(f"{name}, {beam.energy:g} MV, {day.scheduled.monitor_units:.0f} MU, scheduled", day.scheduled)
        report(f"{day.adapted.monitor_units:.0f} MU, adapted", day.adapted)


def slabs() -> None:
    """Dose over that in water, on the axis of a 5 x 5 cm field. Noise is averaged over 3 x 3 cm."""
    with (data_folder() / "monte-carlo-slabs/pdd.csv").open() as file:
        table = {
            (r["phantom"], float(r["depth_cm"])): r for r in csv.DictReader(file) if r["field_cm"] == "5"
        }
    machine, grid, doses = load_machine(), Grid((-60, 2.5, -60), (10, 5, 10), (13, 40, 13)), {}
    field, layers = open_field(machine, 50, (0, 0, 0)), [int(2 * cm) for cm in DEPTHS_CM]
    for name, value in SLABS.items():
        density = np.ones(grid.shape, np.float32)
        density[:, 10:16] = value
        medium = Medium(grid, density, density > 0, density < 0)
        pencil = point_doses(field, machine, medium, np.array([[0, 10 * cm, 0] for cm in DEPTHS_CM]))
        runs = list(islice(batches(field, machine, grid, density), 10))
        doses[name] = np.array([pencil, np.mean(runs, axis=(0, 1))[5:8, layers, 5:8].mean(axis=(0, 2))])
        ours, theirs = doses[name] / doses["water"], [table[name, cm]["ratio_to_water"] for cm in DEPTHS_CM]
        print(
            f"  {name} at {DEPTHS_CM} cm: ompMC {theirs}; pencil beam, Monte Carlo {ours.round(3).tolist()}"
        )


if __name__ == "__main__":
    for part in slabs, patients, clinics:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part.__name__, pace(), flush=True)
            part()
