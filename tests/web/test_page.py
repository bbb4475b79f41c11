"""The demo's page, in a real browser."""

import json
import os
import re
import shutil
from pathlib import Path
from urllib.request import urlopen

import imagecodecs
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import need
from tests.support.site import Process
from tests.support.waiting import until

pytestmark = pytest.mark.xdist_group(__name__)  # they share a costly fixture

QUIET = [
    "--use-angle=swiftshader",  # the viewer needs WebGL
    "--enable-unsafe-swiftshader",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SIZES = {"desktop": {"width": 1200, "height": 900}, "phone": {"width": 390, "height": 800}}


def _text(url):
    with urlopen(url) as answer:
        return answer.read().decode()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with Process(["demo", folder / "facility", "--serve"], folder / "out") as process:
        try:
            until(lambda: "The page: " in process.log or process.poll() is not None, timeout=240)
            # On a busy machine, these two can still have the totals of the daemon's start.
            address = process.log.split()[-1]
            until(lambda: all(word in _text(f"{address}/api/usage") for word in ("MuVi-SPIM", "Organoids")))
            until(lambda: json.loads(_text(f"{address}/api/safe-to-delete"))["total"] == 3)
            yield process.log
        finally:
            process.stop()


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(program, "Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def test_the_demo_shows_every_state_and_ends_with_the_address(demo):
    assert all(f"\n{state} " in demo for state in ("arriving", "ok", "suspect", "broken", "missing"))
    assert re.fullmatch(r"The page: http://127\.0\.0\.1:\d+", demo.splitlines()[-1])


def test_the_demo_takes_a_pc_from_full_to_empty_and_on_to_an_archive(demo):
    _, found = demo.split("$ ingestd status --check")
    assert all(words in found for words in ("Nothing is wrong", "3 wiped", "3 archived", "tape T-17")), found


@pytest.mark.parametrize("size", SIZES)
def test_a_tour_of_the_page(browser, demo, size, tmp_path):
    address, page, complaints = demo.split()[-1], browser.new_page(viewport=SIZES[size]), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("request", lambda request: request.url.startswith(address) or complaints.append(request.url))
    expect.set_options(timeout=30_000)

    def shows(name, **sections):
        for id, words in sections.items():
            expect(page.locator(f"#{id}")).to_contain_text(words)
        page.evaluate("for (const image of document.images) image.loading = 'eager'")
        page.wait_for_function("() => [...document.images].every(image => image.complete)")
        assert page.evaluate("document.documentElement.scrollWidth") <= SIZES[size]["width"]
        page.screenshot(
            path=Path(os.environ.get("INGESTD_SCREENSHOTS", tmp_path)) / f"{name}-{size}.png", full_page=True
        )

    page.goto(address)
    expect(page.locator(".verdict")).to_contain_text(re.compile(r"3\sbroken"))
    expect(page.locator("#per-day rect")).not_to_have_count(0)
    shows("front", problems="cut copy.lsm", roots="lightsheet", arriving="still running", queue="done")

    page.click("text=one file lost")
    expect(page.locator("#grid .hole")).to_have_count(1)
    expect(page.locator("#stage circle")).to_have_count(2)
    page.click("#links summary")
    shows(
        "broken", findings="What to do", links="missing", channels="BP 605/70", lasers="561", history="broken"
    )

    page.click("nav >> text=Experiments")
    shows("all", results="Also on")
    page.click("text=Gallery")
    expect(page.locator(".gallery img")).to_have_count(13)
    shows("gallery")
    page.click("text=List")
    page.click("text=More filters")
    for name, value in {
        "operator": "operator-a",
        "wavelength": "488",
        "format": "lsm",
        "root": "confocal-pc",
        "state": "ok",
    }.items():
        page.select_option(f"[name={name}]", value)
    page.click("button >> text=Filter")
    shows("search", results="2 experiments")

    page.click("text=frap time series")
    shows(
        "whole",
        intervals="11 intervals",
        events="bleach_start",
        jobs="done",
        recordings="256 × 256",
        channels="EGFP",
        methods="12 time points",
        twins="/storage/frap",
        outputs=".ome.zarr/0",
    )
    assert page.request.get(f"{page.url}/preview").headers["content-type"] == "image/jpeg"

    page.click("nav >> text=Usage")
    shows("usage", **{"by-instrument": "MuVi-SPIM", "by-group": "Organoids"})

    page.click("nav >> text=Safe to delete")
    expect(page.locator("tbody tr")).to_have_count(3)
    shows("safe")
    assert complaints == []


def test_a_z_stack_is_found_by_its_dye_and_looked_through(browser, demo, tmp_path):
    address, page, outside = demo.split()[-1], browser.new_page(viewport=SIZES["desktop"]), []
    page.on(
        "request",
        lambda request: request.url.startswith((address, "blob:", "data:")) or outside.append(request.url),
    )
    page.goto(f"{address}/experiments")
    page.fill("[name=q]", "dapi")
    page.check("[name=z_stack]")
    page.click("button >> text=Search")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.click("text=wing disc z-stack")
    page.click("text=Look through it")
    expect(page.locator(".neuroglancer-layer-item-label")).to_have_text(
        ["DAPI", "Alexa Fluor 488", "mCherry"], timeout=90_000
    )

    def picture():
        """The middle of the panel, away from the position and the scale bar, once all of it has come."""
        page.wait_for_function("() => viewer.isReady()", timeout=90_000)
        shot = page.screenshot(clip={"x": 450, "y": 330, "width": 300, "height": 300})
        return imagecodecs.png_decode(shot)[..., :3].astype(int)

    until(lambda: picture().std(axis=(0, 1)).min() > 5)
    first, state = picture(), page.evaluate("viewer.state.toJSON()")
    page.screenshot(path=Path(os.environ.get("INGESTD_SCREENSHOTS", tmp_path)) / "viewer.png")
    assert (list(state["dimensions"]), state["dimensions"]["x"]) == (list("xyzt"), [pytest.approx(4e-7), "m"])
    page.mouse.move(600, 100)
    for _ in range(3):
        page.keyboard.press(".")
    page.wait_for_function("z => Math.abs(viewer.position.value[2] - z) > 2.4", arg=state["position"][2])
    until(lambda: (later := picture()).std(axis=(0, 1)).min() > 5 and abs(later - first).mean() > 2)
    assert (page.evaluate("viewer.showScaleBar.value"), outside) == (True, [])
