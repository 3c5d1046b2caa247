"""Shapes, edits and requests that several test modules build on."""

import io
import os
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pydicom
import pytest

from reopt.anatomy.structure import Structure
from reopt.delivery.technique import Apertures
from reopt.delivery.techniques import set_up, technique_of
from reopt.dose.beams import room_mm
from reopt.dose.factored import FactoredMatrix
from reopt.dose.setup import Setup
from reopt.formats.sources import Source
from reopt.machine.machine import load_machine
from reopt.protocol.schema import parse_protocol
from reopt_service.contract.requests import Day, NewCase

QUICK = 'based_on = "prostate-78"\nvoxel_mm = 4\n[beams]\ngantry_deg = [0, 75, 135, 225, 285]\n'
COARSE = """
based_on = "prostate-78"
voxel_mm = 5
beams = { gantry_deg = [0, 120, 240], beamlet_mm = 10 }
goals = [{ structure = "ptv", goal = "min >= 92%" }, { structure = "body", goal = "max <= 120%" }]
"""
SHORT_ARC = 'based_on = "prostate-78"\nvoxel_mm = 5\n[[beams.arcs]]\nstart_deg = 240\nstop_deg = 120\n'


def circle(radius, z, centre=(0, 0), points=72):
    angle = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.column_stack(
        [centre[0] + radius * np.cos(angle), centre[1] + radius * np.sin(angle), 0 * angle + z]
    )


def square(half, z, centre=(0, 0)):
    return np.array(
        [[centre[0] + a * half, centre[1] + b * half, z] for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))],
        float,
    )


def sphere(radius, step=1.0):
    heights = np.arange(-radius + step / 2, radius, step)
    return Structure.from_contours([circle(np.sqrt(radius**2 - z**2), z) for z in heights])


def one_beam(machine, medium, beam, target_mm, motion_mm):
    return Setup(
        machine,
        medium,
        (beam,),
        FactoredMatrix.build([beam], machine.beam, medium, target_mm, room_mm(motion_mm)),
    )


def random_apertures(pelvis, text, machine):
    setup, patient = set_up(*pelvis, protocol := parse_protocol(text), machine)
    technique = technique_of(protocol)(setup, setup.aimed_at(patient.target_mm, 10).fields, protocol, 50.0)
    weights, points = (len(technique.views), len(technique.views) + 1) if protocol.beams.arcs else (3, 3)
    rng = np.random.default_rng(0)
    apertures = [
        Apertures(rng.uniform(0.1, 1, weights), np.sort(rng.uniform(-45, 45, (points, len(field.open), 2))))
        for field in technique.fields
    ]
    return technique, apertures, patient


def miscalibrated(factor):
    """A machine whose pencil beam gives this many times the dose that its own calibration states."""
    beam = (machine := load_machine()).beam
    keys = "amplitude", "growth_per_mm", "surface"
    terms = tuple(t.model_copy(update={key: factor * getattr(t, key) for key in keys}) for t in beam.terms)
    return machine.model_copy(update={"beam": beam.model_copy(update={"terms": terms})})


def edited(file, change, **writing):
    dataset, buffer = pydicom.dcmread(io.BytesIO(file.content), force=True), io.BytesIO()
    change(dataset)
    pydicom.dcmwrite(buffer, dataset, **writing)
    return Source(file.name, buffer.getvalue())


def tagged(file, **tags):
    return edited(file, lambda dataset: dataset.update(tags))


def write(folder, files):
    for file in files:
        (folder / file.name).parent.mkdir(parents=True, exist_ok=True)
        (folder / file.name).write_bytes(file.content)
    return folder


def new_case(case_id, files, **more):
    return NewCase(case_id=case_id, files=files, **{"protocol_toml": QUICK} | more)


def moved_day(case_id, structures, shift=(2, -3, 0), **more):
    moved = {**structures, "ctv": structures["ctv"].moved(np.array(shift, float))}
    return Day(
        case_id=case_id, contours={role: s.contours() for role, s in moved.items() if role != "body"}, **more
    )


def same_plan(a, b):
    return (a.beams, a.goals, a.scheduled) == (b.beams, b.goals, b.scheduled)


def reopt(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "reopt_service", *map(str, arguments)], capture_output=True, text=True
    )


def program(name, package):
    """The system's first: pynetdicom installs a storescu of its own."""
    return (
        shutil.which(name, path=f"{os.defpath}:/usr/sbin")
        or shutil.which(name)
        or pytest.skip(f"{name} is not installed (Debian: {package})")
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=300):
    """Waits for something that must happen. The limit only keeps a failure from hanging."""
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.05)
    return found


def reviews(result):
    """The texts of the findings that hold a plan back."""
    return " ".join(finding.text for finding in result.findings if finding.severity == "review")
