"""The reports in a real browser, offline, on a desktop and on a phone.

With --basetemp FOLDER, the screenshots are there to look at.
"""

import shutil
from dataclasses import replace

import cycling
import numpy as np
import pytest
from builders import STORED
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright
from scipy.sparse import diags_array

import bayes_reperr
from bayes_reperr import innovations
from bayes_reperr.inference import sparse
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.sparse_covariance import covariance_among
from bayes_reperr.report import innovations as diagnosis_report
from bayes_reperr.report.page import render

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
FITS = {
    "3 sites": "arviz-1",
    "grid": "format-1/grid",
    "joint": "format-6/sites",
    "anywhere": "format-7/anywhere",
}
HOSTILE = "</script><img src=x onerror=alert(1)>" + "W" * 150
MEASURE = """() => ({
    overflow: document.documentElement.scrollWidth - innerWidth,
    hidden: [...document.querySelectorAll(".table")].map(t => t.scrollWidth - t.clientWidth),
    broken: [...document.querySelectorAll("td")].filter(cell => {
        const range = new Range();
        range.selectNodeContents(cell);
        return isFinite(cell.textContent) && range.getClientRects().length > 1;
    }).map(cell => cell.textContent),
    height: document.documentElement.scrollHeight,
    images: [...document.images].map(image => image.naturalWidth && image.alt ? image.width : 0),
    captions: [...document.querySelectorAll("img + figcaption")].map(c => c.lastChild.length),
    gaps: [...document.querySelectorAll(".plots")].filter(row => row.lastElementChild).map(row =>
        row.getBoundingClientRect().right - row.lastElementChild.getBoundingClientRect().right),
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


def opened(browser, file, width=1280):
    """The page, and a list that gathers its requests, errors and dialogues."""
    page, events = browser.new_page(offline=True, viewport={"width": width, "height": 800}), []
    for event in "request", "console", "pageerror", "dialog":
        page.on(event, lambda one: events.append(getattr(one, "url", one)))
    page.goto(file.as_uri())
    return page, events


def report_of(fit, folder):
    (file := folder / "report.html").write_text(render(fit), "utf-8")
    return file


@pytest.mark.parametrize("case", [*FITS, "10000 sites", "diagnosis", "experiment"])
@pytest.mark.slow
def test_a_report_is_whole_and_fits_the_screen(browser, case, tmp_path):
    file = tmp_path / "report.html"
    if case == "diagnosis":
        diagnosis_report.write(innovations.load(STORED / "diagnosis-1"), tmp_path)
    elif case == "experiment":
        given = {"forecast": cycling.FORECAST, "obs": cycling.LATER[: 40 * len(cycling.SITES)]}
        bayes_reperr.experiment(cycling.fitted(), **given, out=tmp_path / "out", progress=False)
        file = tmp_path / "out" / "report.html"
    else:
        fit = bayes_reperr.load(STORED / FITS.get(case, "arviz-1"))
        report_of(enlarged(fit, 10_000) if case == "10000 sites" else fit, tmp_path)

    assert file.stat().st_size < 3e6
    for width in 1280, 360:
        page, events = opened(browser, file, width)
        page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
        found = page.evaluate(MEASURE)
        assert events == [file.as_uri()]
        assert found["overflow"] <= 0
        assert max(found["gaps"]) < 1
        wide = case == "diagnosis" or (width == 360 and case in ("joint", "experiment"))
        assert max(found["hidden"]) == 0 or wide  # Such tables scroll sideways.
        assert found["broken"] == []  # 1.2e-08 on two lines reads as 1.2.
        assert found["height"] < 12_000
        assert len(found["images"]) == len(found["captions"]) >= (2 if case == "experiment" else 5)
        assert min(found["images"]) > 300
        assert min(found["captions"]) > 20
        assert (HOSTILE in page.inner_text("body")) == (case == "10000 sites")
        page.close()


def cells(page, table):
    return [row.split("\t") for row in page.locator(f"#station-{table} tr").all_inner_texts()]


@pytest.mark.parametrize("folder", ["format-3/sparse", "format-6/sites", "format-7/anywhere"])
def test_a_picked_station_shows_its_own_numbers(browser, folder, tmp_path):
    fit = bayes_reperr.load(STORED / folder)
    (page, events), operators = opened(browser, report_of(fit, tmp_path)), fit.operators
    names = operators["site"].values.tolist()
    Rf = covariance_among(operators, "Rf", np.arange(len(names)))
    for site in len(names) - 1, 1:
        page.select_option("#station-choice", index=site)
        rows = zip(cells(page, "intervals"), ("representation_sd", "bias_offset"), strict=True)
        for (_, *shown), name in rows:
            exact = [operators[name + end][site] for end in ("", "_lower", "_upper")]
            assert_allclose(np.array(shown, float), exact, rtol=0.006)
        exact = dict(zip(names, Rf[site] / np.sqrt(Rf[site, site] * Rf.diagonal()), strict=True))
        others, shown = zip(*cells(page, "neighbours"), strict=True)
        assert_allclose(np.array(shown, float), [exact[name] for name in others], atol=0.0051)
        assert page.locator("#station-series circle").count() > 3

    page.locator("#station-neighbours button").first.click()
    assert page.locator("#station-choice option:checked").inner_text() == others[0]
    assert len(events) == 1


def test_a_click_on_the_map_picks_that_station(browser, tmp_path):
    page, _ = opened(browser, report_of(bayes_reperr.load(STORED / "arviz-1"), tmp_path))
    dot, picked = page.locator("#station-dots .known").first, page.locator("option:checked")
    name = dot.text_content().rpartition(": ")[0]
    assert picked.inner_text() != name
    dot.click()
    assert picked.inner_text() == name


def test_the_series_is_that_of_the_station_and_of_the_chosen_dates(browser, tmp_path):
    fit = cycling.fitted()
    page, _ = opened(browser, report_of(fit, tmp_path))
    page.select_option("#station-choice", "C")
    own = fit.held_out.sel(site="C", predictor="fit")
    for start in 410, 7:
        page.locator("#station-from").fill(str(start))
        held, dots = own.isel(time=slice(start, start + 90)), page.locator("#station-series circle")
        assert dots.all_text_contents() == list(held["time"].dt.strftime("%Y-%m-%d"))
        drawn = dots.evaluate_all("all => all.map(dot => [dot.cy.baseVal.value, dot.classList[0]])")
        y, kinds = zip(*drawn, strict=True)
        assert np.corrcoef(y, held["observed"] - held["interpolated"])[0, 1] < -0.999
        assert [kind == "outside" for kind in kinds] == list(abs(held["pit"] - 0.5) > 0.45)


def test_lesser_cautions_unfold_by_a_click_and_in_print(browser, tmp_path):
    fit = bayes_reperr.load(STORED / "arviz-1")
    fit.summary.cautions[:] = [caution := Caution("no_instrument_error", "None was given.")]
    page, _ = opened(browser, report_of(fit, tmp_path))
    for shown in True, False:
        page.get_by_text("Lesser cautions (1)").click()
        assert page.get_by_text(caution).is_visible() == shown
    page.pdf(path=tmp_path / "report.pdf")
    assert page.get_by_text(caution).is_visible()
    page.locator("nav").get_by_text("The input").click()
    assert page.evaluate("scrollY") > 1000
