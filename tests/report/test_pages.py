"""The reports in a real browser, offline, on a desktop and on a phone.

With --basetemp FOLDER, the screenshots are there to look at.
"""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from builders import STORED
from playwright.sync_api import sync_playwright
from scipy.sparse import diags_array

import bayes_reperr
from bayes_reperr import innovations
from bayes_reperr.inference import sparse
from bayes_reperr.report import innovations as diagnosis_report
from bayes_reperr.report.page import render

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
HOSTILE = "<img src=x onerror=alert(1)>" + "W" * 150
MEASURE = """() => ({
    overflow: document.documentElement.scrollWidth - innerWidth,
    hidden: [...document.querySelectorAll(".table")].map(t => t.scrollWidth - t.clientWidth),
    height: document.documentElement.scrollHeight,
    images: [...document.images].map(image => image.naturalWidth && image.alt ? image.width : 0),
    captions: [...document.querySelectorAll("figcaption")].map(one => one.lastChild.length),
})"""


def enlarged(fit, count):
    """A sparse fit with its sites repeated at random places, and with independent errors."""
    rng, names = np.random.default_rng(0), [HOSTILE, *map(str, range(1, count))]
    copied = np.arange(count) % fit.operators.sizes["site"]
    operators = fit.operators.drop_dims(["site_", "Rf_whitening_entry"]).isel(site=copied)
    operators = operators.assign(
        **sparse.to_variables("Rf_whitening", diags_array(operators["Rf_diagonal"].values ** -0.5)),
        site_rank=("site", np.arange(count)),
    ).assign_coords(
        site=names,
        lat=("site", rng.uniform(40, 45, count)),
        lon=("site", rng.uniform(-3, 4, count)),
    )
    operators["representation_sd"][0] = 1.0  # So that the page names this site.
    held_out = fit.held_out.isel(site=copied).assign_coords(site=names)
    return replace(fit, operators=operators, held_out=held_out)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.mark.parametrize("case", ["3 sites", "10000 sites", "grid", "diagnosis"])
def test_a_report_is_whole_and_fits_the_screen(browser, case, tmp_path):
    file = tmp_path / "report.html"
    if case == "diagnosis":
        diagnosis_report.write(innovations.load(STORED / "diagnosis-1"), tmp_path)
    else:
        fit = bayes_reperr.load(STORED / ("format-1/grid" if case == "grid" else "arviz-1"))
        file.write_text(render(enlarged(fit, 10_000) if case == "10000 sites" else fit), "utf-8")

    assert file.stat().st_size < 3e6
    for width in 1280, 360:
        page, events = browser.new_page(offline=True, viewport={"width": width, "height": 800}), []
        for event in "request", "console", "pageerror", "dialog":
            page.on(event, lambda one, events=events: events.append(getattr(one, "url", one)))
        page.goto(file.as_uri())
        page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
        found = page.evaluate(MEASURE)
        assert events == [file.as_uri()]
        assert found["overflow"] <= 0
        assert max(found["hidden"]) == 0 or case == "diagnosis"  # Whose tables scroll sideways.
        assert found["height"] < 12_000
        assert len(found["images"]) == len(found["captions"]) >= 5
        assert min(found["images"]) > 300
        assert min(found["captions"]) > 20
        assert (HOSTILE in page.inner_text("body")) == (case == "10000 sites")
        page.close()
