"""Editing on the day's page, in Chromium on the same cores as the server.

usage: python -m benchmarks.page [FOLDER]     FOLDER gets a picture of every step, at two sizes
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import Page

from benchmarks.clock import pace, timed
from benchmarks.patients import NAMES, patient
from benchmarks.speed import imaged_days
from reopt.anatomy.structure import Structure
from reopt_service.client import Client
from reopt_service.serve.spawn import spawn
from tests.browser import browser_pages, idle, planned, press, stroke, to_slice

STROKES = 8
# From each movement of the hand, and from its lifting, to the next frame and to the next plan.
WATCH = """
window.frames_ms = []; window.plans_ms = [];
addEventListener("pointermove", (event) => event.buttons && requestAnimationFrame(
  () => setTimeout(() => frames_ms.push(performance.now() - event.timeStamp))), true);
addEventListener("pointerup", (event) => {
  const end = () => { clearInterval(timer); plans_ms.push(performance.now() - event.timeStamp); };
  const timer = setInterval(() => dayPage.day.isPreviewCurrent && end(), 20);
});
"""


def edit(page: Page, ctv: Structure) -> None:
    page.evaluate(WATCH + "0")
    page.press("#axial", "b")
    for number in range(STROKES):
        outline = ctv.polygons[plane := len(ctv.planes_mm) // 2 - STROKES // 2 + number][0]
        to_slice(page, ctv.planes_mm[plane])
        middle = outline.mean(axis=0)
        stroke(page, middle + 0.85 * (outline[: len(outline) // 4 : 1 + len(outline) // 80] - middle))
        page.wait_for_function(f"() => plans_ms.length > {number}", polling=200)
    frames, plans = page.evaluate("[frames_ms, plans_ms]")
    print(f"  a stroke shows in {np.percentile(frames, [50, 95]).round()} ms (median, 95th percentile)")
    print(f"  its plan follows in {np.percentile(plans, [50, 95]).round(-1)} ms")


def photograph(page: Page, folder: Path) -> None:
    onward = [
        "#step-image",
        "#next",
        "#next",
        "#next",
        "#next",
        "#verify",
        "#next",
        "#approve",
        "#download",
        "#record",
    ]
    for number, selector in enumerate(onward):
        if selector == "#approve" and page.locator("#acknowledge").count():
            page.check("#acknowledge")
        press(page, selector)
        if page.locator("#planning").count():
            planned(page)
        for width, height in (1920, 1080), (1440, 900):
            page.set_viewport_size({"width": width, "height": height})
            page.wait_for_timeout(300)
            page.screenshot(path=folder / f"{number}-{width}.png")


def main(pictures: Path | None = None) -> None:
    print(NAMES[0], pace())
    with (
        tempfile.TemporaryDirectory() as folder,
        spawn(Path(folder, "store"), Path(folder, "log")) as server,
        Client(server.address) as client,
        browser_pages(server.url) as new_page,
    ):
        client.create_case(patient(NAMES[0]).new_case(case_id="x"))
        found, page = client.register_image(next(imaged_days(NAMES[0], "x", 1)).image), new_page()
        page.goto(f"{server.url}/day?case=x&image={found.registration.registration_id}&step=contours")
        idle(page)
        planned(page)
        edit(page, Structure.from_contours(found.contours["ctv"]))
        press(page, "#next")
        if pictures:
            photograph(page, pictures)
        (report := Path(folder, "report.html")).write_bytes(
            client.export_fraction("x", 1, ["report.html"])[0].content
        )
        for name, address in ("report", report.as_uri()), ("course", f"{server.url}/?case=x"):
            seconds, _ = timed(lambda to=address: (page.goto(to), page.wait_for_selector("body[data-ready]")))
            print(f"  the {name} shows in {seconds:.1f} s")
            if pictures:
                page.wait_for_timeout(1500)
                page.screenshot(path=pictures / f"{name}.png", full_page=True)
        print(f"  the report has {report.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
