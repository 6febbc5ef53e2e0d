"""Every public plot, on every kind of stored result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from builders import STORED
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from weather import COARSE, OBSERVED, REPORTS, SITES, at_sites, check_observations

import bayes_reperr
from bayes_reperr import InputError, innovations, plots

OF_A_GROUP = ["covariance_by_distance", "split"]
OF_DIAGNOSES = ["against_assumed", "mean_innovations", "correlation_matrix", *OF_A_GROUP]
OF_INPUT = ["innovation_map", "paired_series"]
OF_EXPERIMENTS = ["analysis_errors", "analysis_gains"]
"""test_experiment.py draws these."""
ELSEWHERE = {"posterior_against_exact"}
"""No stored fit has known answers. test_fit.py draws this."""


@cache
def fits():
    return [bayes_reperr.load(file.parent) for file in sorted(STORED.rglob("summary.json"))]


@pytest.mark.parametrize(
    "name", sorted({*plots.__all__} - {*OF_DIAGNOSES, *OF_INPUT, *OF_EXPERIMENTS})
)
def test_a_plot_draws_on_the_given_axes_or_says_what_it_needs(name):
    drawn = 0
    for fit in fits():
        ax = Figure().subplots()
        try:
            assert getattr(plots, name)(fit, ax) is ax
        except InputError:
            assert not ax.has_data()
        else:
            assert all([ax.has_data(), ax.get_xlabel(), ax.get_ylabel()])
            drawn += 1
            if legend := ax.get_legend():
                assert not legend.get_window_extent().overlaps(ax.bbox)
    assert bool(drawn) == (name not in ELSEWHERE)


def test_the_plots_of_input_show_its_values():
    found = check_observations(REPORTS)
    dots = plots.innovation_map(found, Figure().subplots()).collections[0]
    assert_allclose(dots.get_offsets(), SITES[["lon", "lat"]])
    assert_allclose(dots.get_array(), (OBSERVED + 273.15 - at_sites(COARSE)).mean(axis=0))
    observed, _ = plots.paired_series(found, Figure().subplots(), first=9).lines
    assert_allclose(observed.get_ydata(), OBSERVED[:9].mean(axis=1) + 273.15)


@pytest.mark.parametrize("name", OF_DIAGNOSES)
def test_a_plot_of_a_diagnosis_asks_which_group(name):
    found, ax = innovations.load(STORED / "diagnosis-1"), Figure().subplots()
    if name == "against_assumed":
        with pytest.raises(InputError, match="the system assumed"):
            plots.against_assumed(found, ax)
        found.groups[["assumed_R", "R", "R_lower"]] = 1.0, 2.0, 1.5
    options = {"name": found.groups.index[0]} if name in OF_A_GROUP else {}
    if options:
        with pytest.raises(InputError, match=options["name"]):
            getattr(plots, name)(found, ax)
    assert getattr(plots, name)(found, ax, **options) is ax
    assert ax.has_data()


def test_maps_have_units_and_a_signed_one_is_centred_on_zero():
    fit = bayes_reperr.load(STORED / "arviz-1")
    ax = plots.bias_map(fit, Figure().subplots())
    (dots,), bar = ax.collections, ax.figure.axes[1]
    assert dots.norm(0) == 0.5
    assert np.array_equal(dots.get_array(), fit.operators["bias_offset"])
    assert np.array_equal(dots.get_offsets(), np.c_[fit.operators["lon"], fit.operators["lat"]])
    assert bar.get_ylabel().endswith("(degC)")
    assert [text.get_text() for text in ax.texts] == list(fit.operators["site"].values)


@pytest.mark.parametrize("plot", [plots.correlation_by_distance, plots.bias_by_state])
def test_held_out_values_are_never_set_against_other_sites(plot):
    fit = bayes_reperr.load(STORED / "format-1" / "dense")
    sites = pd.DataFrame({"site": ["a", "b"], "x": fit.operators["x"].values[[1, 0]]})
    with pytest.raises(InputError, match="its own sites"):
        plot(fit.at_sites(sites))
