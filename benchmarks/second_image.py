"""The second image on the real patients, at a margin of 3 mm, through a server. The motion is simulated."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.clock import pace, timed
from benchmarks.patients import NAMES, patient
from reopt.formats.dicom.synthetic import as_dicom, later
from reopt_registration import simulate_day
from reopt_registration.motion import Motion
from reopt_service.client import Client, DailyImage, Day, SecondImage
from reopt_service.serve.spawn import spawn
from tests.clinic import shifted, with_gas

PROTOCOL = 'based_on = "prostate-78"\n[structures]\nptv = { of = "ctv", margin_mm = 3 }'
MOTIONS_MM = (0, 1, 0), (0.6, -0.6, 0.6), (0, 8, 0), (4, -6, 3.5)


def check(client: Client, name: str) -> None:
    real = patient(name)
    day = simulate_day(real.image, real.structures, motion=Motion(setup_shift_mm=(3, -2, 4)))
    client.create_case(real.new_case(protocol_toml=PROTOCOL, case_id=name))
    first = DailyImage(case_id=name, files=as_dicom(day.image, {}, later(real.origin))[0])
    client.reoptimize(Day(case_id=name, image=first))
    client.approve_fraction(name, 1, "adapted", acknowledge=True)
    request = SecondImage(case_id=name, fraction=1, files=[])
    for motion_mm in *MOTIONS_MM, None:
        image = shifted(day.image, motion_mm) if motion_mm else with_gas(day.image, day.structures)
        files = as_dicom(image, {}, later(real.origin))[0]
        seconds, found = timed(partial(client.verify_position, replace(request, files=files)))
        error = f", {np.linalg.norm(np.add(found.couch_shift_mm, motion_mm)):.1f} mm off" if motion_mm else ""
        print(
            f"  {motion_mm or 'gas'}: {found.verdict}{error}, in {seconds:.1f} s. {found.reason}", flush=True
        )
        for finding in found.reviews:
            print(f"    {finding}")


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        spawn(Path(folder, "store"), Path(folder, "log")) as server,
        Client(server.address) as client,
    ):
        for name in NAMES:
            print(name, pace())
            check(client, name)


if __name__ == "__main__":
    main()
