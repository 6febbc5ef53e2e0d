"""The manual's pictures of plots and of a report. The latter need Chromium on the PATH.

python -m analyses.real_data.gallery
"""

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

import bayes_reperr
from analyses.figures import FOLDER, panels, save
from analyses.real_data.splits import DATA
from bayes_reperr import plots

MAPS = [plots.error_map, plots.bias_map]
CHECKS = [
    plots.correlation_by_distance,
    plots.bias_by_state,
    plots.calibration,
    plots.normal_quantiles,
]


def sheet(fit: bayes_reperr.Fit, shown: Sequence[Callable], name: str) -> None:
    figure, axes = panels(-(-len(shown) // 2), 2)
    figure.set_size_inches(10, 1.8 * len(axes))
    for plot, ax in zip(shown, axes, strict=False):
        draw = partial(plot, projected=True) if plot.__name__.endswith("_map") else plot
        pad = 40 if draw(fit, ax).get_legend() else 6
        ax.set_title(plot.__name__, family="monospace", pad=pad)
    save(figure, name)


def photograph(report: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto(report.as_uri())
        page.locator(".answers").screenshot(path=FOLDER / "report.png")
        page.locator("#stations").screenshot(path=FOLDER / "report_station.png")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        given = {"obs": DATA / "iberia/stations_tas.csv", "forecast": DATA / "iberia/ncep_tas.nc"}
        fit = bayes_reperr.fit(**given, instrument_sd=0.2, out=Path(name, "fit"), progress=False)
        sheet(fit, MAPS + CHECKS, "gallery_stations")
        photograph(Path(name, "fit", "report.html"))
    given = {"obs": DATA / "medwind/quikscat.csv.gz", "forecast": DATA / "medwind/ecmwf.nc"}
    fit = bayes_reperr.fit(**given, progress=False)
    sheet(fit, [*MAPS, plots.length_map, plots.calibration], "gallery_swaths")
