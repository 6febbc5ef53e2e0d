"""Projections and coastlines."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from bayes_reperr.archive.space.geometry import EARTH_RADIUS_KM, SPHERE
from bayes_reperr.archive.space.grid import Cells, Grid
from bayes_reperr.archive.space.points import Points
from bayes_reperr.plots.chart import Chart
from bayes_reperr.plots.domain import draw_map

DOMAINS = {
    "Iberia": ((36, 44), (-10, 4)),
    "the date line": ((-50, -30), (160, 200)),
    "the Arctic": ((60, 89), (0, 351)),
    "the globe": ((-88, 88), (0, 351)),
}


def grid_of(name):
    return Grid.from_axes(SPHERE, [np.linspace(*ends, 40) for ends in DOMAINS[name]])


@pytest.mark.parametrize("name", DOMAINS)
def test_a_projection_keeps_areas(name):
    chart, step = Chart(grid := grid_of(name), projected=True), 1e-3
    places = grid.points.positions
    (a, b), (c, d) = ((chart(places + way) - chart(places)).T for way in step * np.eye(2))
    exact = (EARTH_RADIUS_KM * np.radians(step)) ** 2 * np.cos(np.radians(places[:, 0]))
    assert_allclose(b * c - a * d, exact, rtol=2e-3)
    assert chart.azimuthal == (name != "the globe")


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("name", DOMAINS)
def test_no_coast_jumps_across_a_map(name, projected):
    cells = Cells(grid := grid_of(name), np.arange(1600))
    chart, ax = Chart(grid, projected), Figure().subplots()
    draw_map(ax, chart, cells, "", np.ones(1600), signed=False)
    shares = (chart.coast - ax.viewLim.min) / ax.viewLim.size
    assert ((shares > 0) & (shares < 1)).all(axis=1).sum() > 100
    assert np.nanmax(np.abs(np.diff(chart.coast, axis=0))) < (1500 if projected else 10)
    assert min(len(ax.get_xticks()), len(ax.get_yticks()) + len(ax.texts)) > 0


def test_the_coast_passes_known_capes_and_spares_the_interior():
    chart = Chart(grid_of("Iberia"), projected=True)
    places = chart(np.array([[37.02, -8.99], [42.88, -9.27], [42.32, 3.32], [40.42, -3.70]]))
    *capes, madrid = np.nanmin(np.linalg.norm(chart.coast - places[:, None], axis=-1), axis=1)
    assert max(capes) < 12
    assert 250 < madrid < 350


@pytest.mark.parametrize("others", [[], [[41, -3]], [[40, -2]]])
def test_one_site_or_a_row_of_them_gets_a_map_with_room(others):
    sites = np.array([[40.0, -3.0], *others])
    cells, ax = Cells.scattered(Points(SPHERE, sites)), Figure().subplots()
    chart = Chart(cells.grid, projected=True)
    draw_map(ax, chart, cells, "", None, sites, np.ones(len(sites)), signed=False)
    assert ax.viewLim.size.min() > 20  # Kilometres.
    assert all(ax.viewLim.contains(*place) for place in chart(sites))
