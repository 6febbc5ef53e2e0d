"""Interpolation, orderings and serial correlation, against independent routes."""

import numpy as np
import pytest
from builders import lat_lon_pair, read, sites_table
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from bayes_reperr import InputError
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.series.serial import persistence
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.grid import Grid
from bayes_reperr.archive.space.interpolation import interpolate
from bayes_reperr.archive.space.points import Points

SPHERE, PLANE = Geometry(("lat", "lon"), units="km"), Geometry(("y", "x"))


@pytest.mark.parametrize("shift", [0, 360])
def test_sites_are_interpolated_as_xarray_does(shift):
    fine, coarse = lat_lon_pair()
    archive, sites = read(fine, coarse)[0], sites_table()
    shifted = sites.assign(lon=sites["lon"] % shift) if shift else sites
    network = ReadOptions().network(shifted, archive.fine, archive.coarse, Notes())
    at = sites.to_xarray()[["lat", "lon"]]
    assert_allclose(archive.truth @ network.truth_operator.T, fine.interp(at))
    assert_allclose(archive.forecast @ network.forecast_operator.T, coarse.interp(at))


def test_site_outside_the_domain():
    archive, sites = read(*lat_lon_pair())[0], sites_table().assign(lat=[41, 50, 42])
    with pytest.raises(InputError, match=r"outside the truth's domain .*: Añón\."):
        ReadOptions().network(sites, archive.fine, archive.coarse, Notes())


def test_global_grid_closes_at_the_seam():
    grid = Grid.from_axes(SPHERE, [np.array([0.0, 10]), np.arange(0.0, 360, 10)])
    weights = interpolate(
        grid, np.arange(72), Points(SPHERE, np.array([[0, -2.5]]))
    ).weights.toarray()
    assert_allclose(weights[0, [35, 0]], [0.25, 0.75])


def test_curvilinear_interpolation_reproduces_a_plane():
    rng = np.random.default_rng(0)
    square = Grid.from_axes(PLANE, [np.arange(8.0)] * 2).points.positions
    bent = square + 0.02 * square[:, ::-1] ** 2
    points = rng.uniform(2, 6, (30, 2))
    result = interpolate(
        Grid(Points(PLANE, bent), (8, 8), False), np.arange(64), Points(PLANE, points)
    )
    assert result.inside.all()
    assert_allclose(result.weights @ bent, points)


def test_masked_corners_share_out_their_weight():
    grid = Grid.from_axes(PLANE, [np.arange(2.0)] * 2)
    weights = interpolate(grid, np.array([0, 1, 2]), Points(PLANE, np.array([[0.5, 0.5]]))).weights
    assert_allclose(weights.toarray(), 1 / 3)


def test_distances():
    assert_allclose(SPHERE.distance(np.array([0, 359.5]), np.array([0, 0.5])), 111.19, rtol=1e-4)
    assert_allclose(Geometry(("x",), (10.0,)).distance(np.array([9.0]), np.array([1.0])), 2)


@pytest.mark.parametrize("few", [16, 2048])
def test_maximin_order_and_neighbours_equal_brute_force(few, monkeypatch):
    monkeypatch.setattr("bayes_reperr.archive.space.points._FEW", few)
    points = np.random.default_rng(0).uniform(size=(200, 2))
    order, spacing = Points(PLANE, points).maximin()
    distance = cdist(points[order], points[order])
    neighbours = Points(PLANE, points[order]).earlier_neighbours(5)
    for i in range(1, len(points)):
        assert_allclose([spacing[i], distance[i, :i].min()], distance[i:, :i].min(axis=1).max())
        assert neighbours[i, :i].tolist() == distance[i, :i].argsort()[:5].tolist()


@pytest.mark.parametrize("r", [0, 0.5, 0.9])
@pytest.mark.parametrize("season", [4000, 200])
def test_persistence_of_an_autoregression(r, season):
    """Within 12%: the estimate's noise is about 3%, and seasons of 200 days cut 5% off at most."""
    noise = np.random.default_rng(0).normal(size=(4000, 50))
    series = lfilter([1], [1, -r], noise, axis=0)
    days = np.arange(4000) + 1000 * (np.arange(4000) // season)
    found = persistence(series - series.mean(axis=0), series - series.mean(axis=0), days)
    assert_allclose(found, [(1 + r**2) / (1 - r**2), (1 + r) / (1 - r)], rtol=0.12)


def test_persistence_of_a_single_season():
    """Within 15%. The noise is 4%, and centring alone would leave the mean's factor 24% short."""
    r, days = 0.7, np.arange(90)
    series = lfilter([1], [1, -r], np.random.default_rng(0).normal(size=(200, 250)), axis=0)[-90:]
    centred, correlation = series - series.mean(axis=0), r ** abs(days[:, None] - days)
    exact = (correlation**2).sum() / 90, correlation.sum() / 90
    assert_allclose(persistence(centred, centred, days), exact, rtol=0.15)
