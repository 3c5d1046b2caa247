"""A store with one case and a DICOM receiver, on which many days take little time.

The store, the optimizer and the receiver are real. The image is registered once, and later series reuse that
match. The verdicts of Monte Carlo and of a second image are chosen by the test.
"""

import io
import shutil
import threading
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pydicom
import pynetdicom
import pytest

from reopt.anatomy.grid import Grid
from reopt.checks.monte_carlo.verdict import Verification
from reopt.evaluate.scorecard import Scorecard
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt.formats.sources import Source
from reopt.library import plots
from reopt_registration.second_image import Position
from reopt_service.contract.errors import Conflict
from reopt_service.contract.peers import NodeSettings
from reopt_service.contract.requests import DailyImage, Day, SecondImage
from reopt_service.workflow import edits, images, position, verifying
from reopt_service.workflow.context import Call
from reopt_service.workflow.workflow import Workflow
from tests.shapes import COARSE, moved_day, new_case

EASY = COARSE.replace("min >= 92%", "D98% >= 92%")


@dataclass
class Receiver:
    node: NodeSettings = None
    refuses: str = ""  # a modality
    hangs_at: str = ""
    meanwhile: Callable = lambda: None  # while the dose is stored
    received: list = field(default_factory=list)
    released: threading.Event = field(default_factory=threading.Event)

    @property
    def plans(self):
        return [each.SOPInstanceUID for each in self.received if each.Modality == "RTPLAN"]

    def store(self, event):
        if event.dataset.Modality == self.refuses:
            return 0xA700
        self.received.append(event.dataset)
        if event.dataset.Modality == "RTDOSE":
            self.meanwhile()
        if event.dataset.Modality == self.hangs_at:
            self.released.wait(60)
        return 0


@contextmanager
def receiving(contexts=pynetdicom.AllStoragePresentationContexts):
    receiver, entity = Receiver(), pynetdicom.AE("RECORD")
    entity.supported_contexts = contexts
    handlers = [(pynetdicom.evt.EVT_C_STORE, receiver.store)]
    listener = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    destination = {"ae_title": "RECORD", "host": "127.0.0.1", "port": listener.server_address[1]}
    receiver.node = NodeSettings(port=0, destination=destination)
    try:
        yield receiver
    finally:
        receiver.released.set()
        listener.shutdown()


class Patient:
    """Planned once, as the case "x"."""

    def __init__(self, folder, files, pelvis, origin):
        self.planned, self.pelvis, self.origin = Workflow.open(folder), pelvis, origin
        self.planned.create_case(new_case("x", files, protocol_toml=EASY))
        noise = np.random.default_rng(0).integers(-3, 4, pelvis[0].hu.shape, dtype=pelvis[0].hu.dtype)
        moved = np.roll(pelvis[0].hu, 1, axis=2) + noise
        slices = as_dicom(replace(pelvis[0], hu=moved), {}, later(origin))[0]
        self.today = images.follow(
            self.planned.loaded(self.planned.store.case("x")), images.read_image(slices)
        )


class Clinic:
    def __init__(self, folder, patient, receiver):
        shutil.copytree(patient.planned.store.folder, folder)
        self.folder, self.patient, self.receiver = folder, patient, receiver
        self.monte_carlo = "passes"  # or "fails", or "crashes"
        self.restart()

    def restart(self, verify="off"):
        opened = replace(
            Workflow.open(self.folder),
            cache=self.patient.planned.cache,
            node=self.receiver.node,
            verify=verify,
        )
        self.a, self.b = (opened.for_call(Call(name)) for name in "AB")

    def image(self, origin=None):
        """A new series, unless its origin is given. Returns the registration's id."""
        origin = origin or later(self.patient.origin)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(images, "read_image", lambda *_, **__: None)

            def follow(*_, watch, **__):
                with watch.stage("register"):
                    return replace(self.patient.today, origin=origin)

            patch.setattr(images, "follow", follow)
            request = DailyImage(case_id="x", files=[Source("image", b"")])
            return self.b.register_image(request).registration.registration_id

    def edit(self, image, revision=0, by=None):
        bladder = self.patient.today.structures["bladder"].moved(np.array([0, -3.0 - revision % 3, 0]))
        flat = {"bladder": [each.ravel().tolist() for each in bladder.contours()]}
        return edits.save_edit(by or self.b, "x", image, flat, revision)

    def adapt(self, image="", shift=(0, -4, 0)):
        """Without an image, to a target that has moved."""
        contours = moved_day("x", self.patient.pelvis[1], shift)
        return self.a.reoptimize(Day(case_id="x", registration_id=image) if image else contours)

    def approved(self, image="", plan="adapted"):
        return self.a.approve_fraction("x", self.adapt(image).fraction, plan, acknowledge=True)

    def second_image(self, number, verdict, by):
        def check(case, approved, *_):
            return Position(verdict, ("gas",), (0, 5, 0), 0, Scorecard((), {}), case.protocol, ())

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(position, "read_image", lambda *_, **__: self.patient.today)
            patch.setattr(position, "check_position", check)
            return by.verify_position(SecondImage(case_id="x", fraction=number, files=[]))

    def events(self, *kinds):
        return [each for each in self.a.get_case("x").events if not kinds or each.kind in kinds]

    def simulate_monte_carlo(self, patch):
        def run(*_):
            if self.monte_carlo == "crashes":
                raise FloatingPointError
            passed, grid = self.monte_carlo == "passes", Grid((0, 0, 0), (1, 1, 1), (2, 2, 2))
            verdict = f"Monte Carlo {'agrees' if passed else 'DISAGREES'}."
            return Verification(passed, verdict, 100 * passed, 0.1, 1, 0, {}, grid, np.zeros(grid.shape))

        class Picture:
            def savefig(self, file, **_):
                file.write(b"picture")

        patch.setattr(verifying, "require_engine", lambda: None)
        patch.setattr(verifying, "verify_exported", run)
        patch.setattr(plots, "difference", lambda *_: Picture())


def plan_uid(files):
    (plan,) = (file for file in files if file.name == "rtplan.dcm")
    return pydicom.dcmread(io.BytesIO(plan.content)).SOPInstanceUID


def refused(clinic, number, cause):
    """By either way out, and both attempts are in the history."""
    before = len(clinic.receiver.received)
    with pytest.raises(Conflict, match=cause):
        clinic.a.send_fraction("x", number)
    with pytest.raises(Conflict, match=cause):
        clinic.a.export_fraction("x", number, ["rtplan.dcm"], approved=True)
    assert len(clinic.receiver.received) == before
    assert [(each.kind, each.plan_left) for each in clinic.events()[-2:]] == [("refused", False)] * 2
