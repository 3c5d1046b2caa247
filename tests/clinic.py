"""A server with callers of every role, a DICOM destination, and a browser."""

import itertools
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_service.client import Client
from reopt_service.contract.requests import DailyImage
from tests.browser import browser_pages, idle
from tests.here import serve

ROLES = {role: role for role in ("read-only", "planning", "approving")} | {"colleague": "approving"}
TOKENS = {name: f"the token of {name}" for name in ROLES}
_SEEDS = itertools.count()


def rescanned(image):
    """The same anatomy under fresh noise, so that it is no copy of an earlier image."""
    noise = np.random.default_rng(next(_SEEDS)).normal(0, 8, image.hu.shape)
    return replace(image, hu=(image.hu + noise * (image.hu > -900)).round().astype(np.int16))


def shifted(image, shift_mm):
    """The whole patient has moved rigidly, and is scanned again."""
    grid = replace(image.grid, origin_mm=tuple(np.add(image.grid.origin_mm, shift_mm, dtype=float).tolist()))
    return rescanned(replace(image, grid=grid, slices_mm=image.slices_mm + shift_mm[2]))


def with_gas(image, structures, push_mm=6):
    """Gas fills the rectum, and pushes the gland forward. Tissue around it follows in part."""
    grid = image.grid
    gland, rectum = (structures[role].mask(grid) for role in ("ctv", "rectum"))
    share = (1.2 - ndimage.distance_transform_edt(~gland, grid.spacing_mm[::-1]) / 30).clip(0, 1)
    places = np.indices(grid.shape, np.float32)
    places[1] += share * (image.hu < 200) * push_mm / grid.spacing_mm[1]
    hu, lumen = (
        ndimage.map_coordinates(each.astype(np.float32), places, order=1) for each in (image.hu, rectum)
    )
    behind = np.abs(grid.axes_mm[2] - structures["ctv"].centroid_mm[2]) < 25
    hu[ndimage.binary_erosion(lumen > 0.5, np.ones((1, 3, 3))) & behind[:, None, None]] = -950
    return rescanned(replace(image, hu=hu.round().astype(np.int16)))


@dataclass
class Clinic:
    folder: Path
    url: str
    client: Client
    new_page: Callable

    def register(self, image, origin, case_id="x"):
        slices, _ = as_dicom(rescanned(image), {}, later(origin))
        return self.client.register_image(DailyImage(case_id=case_id, files=slices))

    def last_result(self, case_id="x"):
        return self.client.get_fraction(case_id, self.client.get_case(case_id).fractions[-1].fraction)

    def day_page(self, registered, step, caller="approving", case_id="x"):
        page = self.new_page(TOKENS[caller], size=(1280, 720))
        page.goto(
            f"{self.url}/day?case={case_id}&image={registered.registration.registration_id}&step={step}"
        )
        idle(page)
        return page


@contextmanager
def serving(folder, destination_port, *flags):
    (folder / "node.toml").write_text(
        f'destination = {{ ae_title = "RECORD", host = "127.0.0.1", port = {destination_port} }}\nport = 0'
    )
    (folder / "callers.toml").write_text(
        "".join(
            f'[[callers]]\nname = "{name}"\nrole = "{role}"\ntoken = "{TOKENS[name]}"\n'
            for name, role in ROLES.items()
        )
    )
    files = [f"--{name}={folder / name}.toml" for name in ("node", "callers")]
    with serve(folder / "store", folder / "log", *files, *flags) as server:
        yield server


@contextmanager
def open_clinic(folder, destination_port, *flags):
    with (
        serving(folder, destination_port, *flags) as server,
        Client(server.address, token=TOKENS["approving"]) as client,
        browser_pages(server.url) as new_page,
    ):
        yield Clinic(folder, server.url, client, new_page)
