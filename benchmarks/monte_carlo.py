"""The second opinion: on the real patients, on clinics' own arcs, and in slabs.

usage: python -m benchmarks.monte_carlo [patients|clinics|slabs]...
"""

import io
import sys
from itertools import islice, product

import numpy as np
import pydicom

import reopt
from benchmarks.clock import pace
from benchmarks.patients import NAMES, contours_of_day, data_folder, patient, planned
from benchmarks.phantoms import DENSITIES, MACHINE, Phantom, tabulated
from reopt.checks.monte_carlo.transport import batches
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from reopt.stopwatch import Stopwatch

BEHIND = [16, 18, 30]  # layers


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
    doses = {}
    for name, density in ({"water": 1.0} | DENSITIES).items():
        medium = (phantom := Phantom(50, density)).medium
        runs = list(islice(batches(phantom.plan, MACHINE, medium.grid, medium.density), 10))
        middle = slice(len(medium.density) // 2 - 6, len(medium.density) // 2 + 6)
        doses[name] = (
            np.mean(runs, axis=(0, 1))[middle, :, middle].mean(axis=(0, 2)).reshape(-1, 2).mean(axis=1)
        )
        if name != "water":
            ours, theirs = (doses[name] / doses["water"])[BEHIND], tabulated(name, 50)[BEHIND]
            print(f"  2.5, 12.5 and 72.5 mm behind {name}: ompMC {theirs}, our Monte Carlo {ours.round(3)}")


if __name__ == "__main__":
    for part in slabs, patients, clinics:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part.__name__, pace(), flush=True)
            part()
