"""Reports, in a real browser."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from rimwave import converge, harmonic, modes, report, response, run, sweep
from rimwave.pictures.geometry import rasterised
from rimwave.webpage.charts import _outline
from support import case_of, rimwave

NAME = "</script><img src=x onerror=alert(1)><b>bold</b>"
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "install Chromium; scripts/test does that"
    with sync_playwright() as playwright:
        flags = [*_QUIET, "--enable-unsafe-swiftshader"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


def opened(browser, path):
    """The page, once all is drawn, and a list of what it has done wrong."""
    page, faults = browser.new_page(viewport={"width": 1000, "height": 800}), []
    page.on("console", lambda x: x.type == "error" and faults.append(x.text))
    for event in ("pageerror", "dialog"):
        page.on(event, faults.append)
    page.on(
        "request",
        lambda x: (
            x.url.startswith(("data:", "blob:", path.absolute().as_uri())) or faults.append(x.url)
        ),
    )
    page.goto(path.absolute().as_uri())
    page.locator("figure .main-svg").last.wait_for(state="attached")
    return page, faults


def test_a_room_with_an_awkward_name(browser):
    case = case_of(
        mesh={"shape": "box", "lengths": [3, 2, 2], "size": 1, "order": 4, "lumped": True},
        bulk={"mass": "1/343^2"},
        boundary={"type": "absorbing", "on": "left"},
        point_source={"at": [2.4, 0.6, 1], "signal": "(t - 0.02)*exp(-(200*(t - 0.02))^2)"},
        time={"end": 0.2, "scheme": "leapfrog4"},
        probes={NAME: [0.8, 1.5, 1.2]},
        output={"fields_every": 0.02},
    )
    response(run(case, "out").folder)
    page, faults = opened(browser, Path(rimwave("report", "out").stdout.strip()))
    slider = page.locator("input[type=range]")
    picture = page.locator("figure", has=slider).locator("image").first
    before = picture.get_attribute("href")
    slider.fill("4")
    assert page.locator("output").inner_text() == "t = 0.08"
    assert picture.get_attribute("href") != before
    assert page.locator("canvas").count() and page.locator("audio").count() == 1
    assert NAME in page.locator(".legendtext").all_text_contents()
    assert NAME in page.locator("pre").inner_text()
    assert not page.locator("b, img").count()
    assert faults == []


def test_other_kinds_of_folder(browser):
    string = {"shape": "interval", "size": 0.2}
    case = case_of(mesh=string, initial={"u": "cos(pi*x)"}, probes={"a": [0.2]})
    found = [
        modes(case_of(), 2, output="modes"),
        harmonic(
            case.with_settings({"point_source": {"at": [0.7], "signal": 0}}),
            [0.2, 0.3],
            "waves",
            fields_at=[0.2],
        ),
        converge(case, levels=3, output="study"),
        sweep(case, {"bulk.damping": [0, 1]}, "sweep"),
    ]
    for result in found:
        assert opened(browser, report(result.folder))[1] == []


def test_results_show_themselves_in_a_notebook():
    for result in (modes(case_of(), 2), run(case_of(initial={"u": "x"}), "out")):
        inner = html.unescape(re.search('srcdoc="([^"]*)"', result._repr_html_())[1])
        assert "<th>omega" in inner or "<h2>Geometry" in inner


def test_a_long_series_keeps_its_peaks():
    values = np.random.default_rng(0).normal(size=1_000_003)
    kept = values[_outline(values, 1000)]
    assert (len(kept) <= 1000, kept.min(), kept.max()) == (True, values.min(), values.max())


def test_a_raster_of_a_linear_function():
    x, y = np.linspace(0.01, 1.5, 30), np.linspace(0.02, 0.9, 20)
    triangle = np.array([[[0, 0, 0], [1, 0, 2], [0, 1, 3]]], float)
    found = rasterised(triangle, (np.empty((0, 2)), np.empty(0)), x, y)
    exact = np.where(x + y[:, None] <= 1, 2 * x + 3 * y[:, None], np.nan)
    assert found == pytest.approx(exact, nan_ok=True)
