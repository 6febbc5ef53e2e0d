"""Binned covariances, against a loop over the pairs and against a known field."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_reperr import diagnose
from bayes_reperr.innovations import Innovations, pairs
from bayes_reperr.systems import Radar

EDGES = np.linspace(0, 0.6, 5)


def cloud_of(count, radial, dimensions=2):
    rng = np.random.default_rng(0)
    places, angle = rng.random((count, dimensions)), rng.uniform(0, 7, count)
    beams = 0.9 * np.c_[np.cos(angle), np.sin(angle)] if radial else None
    smooth = np.sin(4 * places @ rng.normal(size=(dimensions, 11))) * (
        beams[:, :1] if radial else 1
    )
    fields = [smooth[:, :1] + rng.normal(0, 0.3, (count, 1)), smooth[:, 1:]]
    return pairs.Cloud(places, beams, fields, np.digitize(places[:, 0], [0.3, 0.7]))


@pytest.mark.parametrize("radial", [False, True])
def test_exact_sums_against_a_loop(radial):
    cloud, sums = cloud_of(30, radial), 0
    for i, j in combinations(range(30), 2):
        line, weights = cloud.places[i] - cloud.places[j], np.ones(1)
        if radial:
            angles = np.arctan2(*cloud.beams[[i, j]].T) - np.arctan2(*line)
            weights = 0.81 * np.array([np.cos(angles).prod(), np.sin(angles).prod()])
        r, products = np.hypot(*line), [f[i] @ f[j] for f in cloud.fields]
        row = [1, r, *np.outer(weights, weights).flat, *np.outer(weights, products).flat]
        touched = [True, *np.isin(range(3), cloud.blocks[[i, j]])]
        sums += np.einsum("s,b,q->sbq", touched, np.arange(4) == r // 0.15, row)
    assert_allclose(pairs.exact(cloud, EDGES, 3), sums, atol=1e-10)


@pytest.mark.parametrize(("radial", "dimensions"), [(False, 1), (False, 2), (True, 2)])
@pytest.mark.parametrize("blocks", ["one", "three"])
def test_the_grid_comes_within_two_percent_of_the_exact_sums(radial, dimensions, blocks):
    cloud = cloud_of(1200, radial, dimensions)
    cloud = cloud._replace(blocks=0 * cloud.blocks + 1) if blocks == "one" else cloud
    sums = (method(cloud, EDGES, 3) for method in (pairs.exact, pairs.gridded))
    sums = (
        pairs.PairSums.unpacked(s[np.r_[0, 1 + np.unique(cloud.blocks)]], 1 + radial) for s in sums
    )
    exact, gridded = ((s.pairs, np.linalg.solve(s.normal, s.products)) for s in sums)
    assert_allclose(gridded[0], exact[0], rtol=0.02)
    assert (abs(gridded[1] - exact[1]) <= 0.02 * abs(exact[1]).max(axis=(0, 1, 2))).all()


@pytest.fixture(scope="module")
def scans():
    return Radar().simulate(40, 1600, 6)


def test_radial_winds_give_both_parts_of_the_model_error(scans):
    """To 4 standard errors in each of 40 bins, and those are under 0.2."""
    innovations = Innovations.of(*scans)
    found = diagnose(innovations, correlation="gaussian").by_distance["all"]
    error = (found["model_error_upper"] - found["model_error"]) / 1.83
    exact = Radar().model_error.covariances(found["distance"])
    assert (abs(found["model_error"] - exact) < 4 * error).all()
    assert error.max() < 0.2
    assert found["uncorrelated_variance"] == pytest.approx(1, abs=0.25)
    assert ((innovations.folds != 0) == (abs(scans[0]["innovation"]) > 15)).all()
    assert 0.02 < (innovations.folds != 0).mean() < 0.1


@pytest.mark.parametrize("gates", [300, 1600])
def test_the_sphere_gives_what_the_plane_does(scans, gates):
    """At the equator, exactly and on a grid."""
    kept = np.flatnonzero((scans[0].index % 1600 < gates) & (scans[0]["cycle"] < 10))
    plane, members = scans[0].loc[kept], scans[1][kept]
    sphere = plane.assign(lat=plane["y"] / 111.195, lon=plane["x"] / 111.195).drop(
        columns=["x", "y"]
    )
    first, second = (
        diagnose(Innovations.of(rows, members), max_distance=100).by_distance["all"]
        for rows in (plane, sphere)
    )
    assert_allclose(first["model_error"], second["model_error"], atol=0.05)
