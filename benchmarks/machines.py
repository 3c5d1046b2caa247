"""The built-in heads: plans on each, a clinic's two layers, the unflattened beam, complexity, and patient QA.

usage: python -m benchmarks.machines [heads|ethos|unflattened|complexity|qa]...
`complexity` needs its peer: pip install rtplan-complexity==1.1.0
"""

import io
import sys
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pydicom

import reopt
from benchmarks.monte_carlo import report
from benchmarks.patients import NAMES, contours_of_day, data_folder, patient, planned
from reopt.anatomy.grid import Grid
from reopt.checks.measured import Criteria, compare
from reopt.checks.monte_carlo.transport import HISTORIES, batches, open_field
from reopt.checks.phantom import on_phantom
from reopt.checks.second import point_doses
from reopt.delivery.complexity import complexity
from reopt.dose.medium import Medium
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.stopwatch import Stopwatch

HEADS = "millennium-120", "hd-120", "agility", "halcyon"
PROTOCOLS = "prostate-78", "prostate-78-arc", "prostate-78-window"
NAME, QUIET = NAMES[1], {"watch": Stopwatch()}


def heads() -> None:
    """Each beside the generic machine with the same leakage."""
    anatomy, generic = reopt.read(patient(NAME).files), load_machine()
    for head, protocol in product(HEADS, PROTOCOLS):
        mlc = generic.mlc.model_copy(update={"transmission": load_machine(head).mlc.leakage})
        own, other = (
            reopt.plan(anatomy, protocol, machine=each, **QUIET)
            for each in (head, generic.model_copy(update={"mlc": mlc}))
        )
        more = {
            role: own.reference.dvhs[role].mean_gy - other.reference.dvhs[role].mean_gy
            for role in own.protocol.sparing
        }
        print(f"{head}, {protocol}: {own.reference.status}, {own.reference.complexity}")
        print("  means above the generic machine's:", *(f"{role} {gy:+.2f}" for role, gy in more.items()))
        report("a day", reopt.adapt(own, contours=contours_of_day(NAME, 0), **QUIET).adapted)


def ethos() -> None:
    real = patient(NAME)
    dataset = pydicom.dcmread(data_folder() / "arc-plans/ethos-two-layers.dcm", force=True)
    dataset.PatientID, dataset.FrameOfReferenceUID = real.origin.patient_id, real.origin.frame_uid
    for beam in dataset.BeamSequence:
        beam.TreatmentMachineName = "halcyon"
        beam.ControlPointSequence[0].IsocenterPosition = real.structures["ctv"].centroid_mm.round(1).tolist()
    dataset.save_as(buffer := io.BytesIO())
    anatomy = reopt.read([*real.files, Source("ethos", buffer.getvalue())])
    case = reopt.plan(anatomy, beams_from="ethos", keep_segments=True, **QUIET)
    day = reopt.adapt(case, contours=contours_of_day(NAME, 0), **QUIET)
    report(f"{day.scheduled.monitor_units:.0f} MU, scheduled", day.scheduled)
    report(f"{day.adapted.monitor_units:.0f} MU, adapted", day.adapted)


def unflattened() -> None:
    """The depth dose of 10 x 10 cm at an SSD of 100 cm, within 2 cm of the axis."""
    machine, grid = load_machine("halcyon"), Grid((-115, 2.5, -115), (10, 5, 10), (24, 60, 24))
    field, water = open_field(machine, 100, (0, 0, 0)), np.ones(grid.shape, np.float32)
    doses = [each for batch in islice(batches(field, machine, grid, water), 10) for each in batch]
    points = grid.centres_mm().reshape(*grid.shape, 3)[10:14, :, 10:14]
    ours = point_doses(field, machine, Medium(grid, water, water > 0, water < 0), points.reshape(-1, 3))
    for name, gy in (
        ("Monte Carlo", np.mean(doses, axis=0)[10:14, :, 10:14]),
        ("ours", ours.reshape(4, -1, 4)),
    ):
        curve = gy.mean(axis=(0, 2))
        print(
            f"{name}: % at 5, 10, 20 cm:",
            (100 * np.interp([50, 100, 200], grid.axes_mm[1], curve) / curve[2:4].mean()).round(1),
        )


def complexities() -> None:
    from rtplan_complexity import calculate_plan_metrics, parse_rtplan

    for path in sorted((data_folder() / "arc-plans").iterdir()):
        theirs = read_rtplan(Catalog.of([Source(path.name, path.read_bytes())]).files[0])
        head = "agility" if "agility" in path.name else "halcyon" if "ethos" in path.name else HEADS[0]
        machine = load_machine(head).model_copy(update={"flattened": theirs.beams[0].flattened})
        gy = max(theirs.prescriptions_gy, default=2.0 * theirs.fractions) / theirs.fractions
        peer = calculate_plan_metrics(parse_rtplan(str(path)))
        print(
            path.stem,
            complexity(theirs.on(machine), machine.mlc, gy),
            f"peer: {peer.MCS:.4f}, {peer.total_mu / gy:.1f}",
        )


def qa() -> None:
    """Monte Carlo stands for the measurement. Its voxels of 5 mm are about a chamber's size."""
    case, grid = planned(NAME), Grid((-122.5, -122.5, -97.5), (5, 5, 5), (40, 50, 50))
    phantom, points = on_phantom(case.reference_plan, case.machine), grid.centres_mm()
    water = phantom.medium.grid.interpolate(phantom.medium.density, points).reshape(grid.shape)
    for bank_mm in 0, 2, -2:
        beams = (
            replace(b, leaves_mm=b.leaves_mm + (np.diff(b.leaves_mm) > 2.5) * [0, bank_mm])
            for b in phantom.plan.beams
        )
        runs = batches(replace(phantom.plan, beams=tuple(beams)), case.machine, grid, water)
        doses = [each for batch in islice(runs, 12) for each in batch]
        found = compare(phantom, points, np.mean(doses, axis=0).ravel(), Criteria())
        print(f"A bank {bank_mm} mm off, {len(doses) * HISTORIES:,} photons. {found.verdict}", flush=True)


if __name__ == "__main__":
    parts = {"heads": heads, "ethos": ethos, "unflattened": unflattened, "complexity": complexities, "qa": qa}
    for part in sys.argv[1:] or parts:
        parts[part]()
