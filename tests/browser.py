"""Chromium, and a hand that draws in it."""

import shutil
import zipfile
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.shapes import program


@contextmanager
def browser_pages(url):
    """Gives a function that opens a page, with a token or none. Any dialog, script error or request to
    another host fails the test.
    """
    troubles = []

    def logged(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            troubles.append(message.text)

    def asked(request):
        if not request.url.startswith((url, "file:", "data:", "blob:")):
            troubles.append(request.url)

    def new_page(token=None, size=(1440, 900)):
        page = browser.new_page(
            viewport=dict(zip(("width", "height"), size, strict=True)),
            http_credentials=token and {"username": "", "password": token},
        )
        page.set_default_timeout(90_000)
        page.on("dialog", lambda dialog: troubles.append(dialog.message) or dialog.dismiss())
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("console", logged)
        page.on("request", asked)
        return page

    with sync_playwright() as playwright:
        # The whole browser builds a window for each page and emulates a GPU, which costs more than our pages.
        path = shutil.which("chromium-headless-shell") or program("chromium", "chromium-headless-shell")
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        expect.set_options(timeout=60_000)
        yield new_page
        browser.close()
    assert troubles == []


def idle(page):
    page.wait_for_selector("body[data-ready] main:not([inert], :has(.working))")


def press(page, selector):
    idle(page)
    page.click(selector)
    idle(page)


def to_slice(page, z_mm):
    page.evaluate("z => dayPage.viewer.moveCursor(dayPage.viewer.display.cursor.with(2, z))", z_mm)


def stroke(page, points_mm):
    """Along (x, y) points of the axial slice."""
    box = page.locator("#axial").bounding_box()
    pixels = page.evaluate(
        "points => points.map((p) => dayPage.viewer.views[0].toPixel(...p))", [list(p) for p in points_mm]
    )
    for n, (x, y) in enumerate(pixels):
        page.mouse.move(box["x"] + x, box["y"] + y)
        if n == 0:
            page.mouse.down()
    page.mouse.up()


def planned(page):
    expect(page.locator("#planning")).to_have_text("The plan is up to date.")


def approve(page, plan):
    press(page, "#step-approve")
    press(page, f"input[value={plan}]")
    if page.locator("#acknowledge").count():
        page.check("#acknowledge")
    press(page, "#approve")


def downloaded(page, selector):
    """The zip's name, and its files by name."""
    with page.expect_download() as download:
        page.click(selector)
    with zipfile.ZipFile(download.value.path()) as archive:
        return download.value.suggested_filename, {name: archive.read(name) for name in archive.namelist()}
