"""The parts that a default fit takes from a first look at its errors."""

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import toeplitz

from bayes_reperr.archive.series.error_spectrum import ErrorSpectrum
from bayes_reperr.inference.evaluation.gross_errors import gross_probability, is_shared
from bayes_reperr.inference.regression import serial_weights
from bayes_reperr.inference.regression.first_look import Pairing
from bayes_reperr.inference.temporal.structure import structure_of
from bayes_reperr.systems.gaussian import red_noise
from bayes_reperr.systems.worlds import World
from bayes_reperr.validation.worlds import default_problem


def structure(world):
    archive = default_problem(world.simulate(), 0).archive
    return structure_of(Pairing.of(archive, np.arange(world.sites)), archive.dates, ())


@pytest.mark.parametrize(
    ("world", "names", "drifts"),
    [
        (World(dates=800, lag_one=0.8, correlation_length=3), (), False),
        (World(dates=800, seasonal_bias=0.3), ("seasonal",), False),
        (World(dates_a_day=4, daily_bias=0.3), ("daily",), False),
        (World(dates=300, drift=1), (), True),
    ],
)
def test_the_mean_gets_the_terms_that_the_world_has(world, names, drifts):
    cycles = structure(world).cycles
    assert (cycles.names, cycles.drift.size > 0) == (names, drifts)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_spectrum_gives_the_factors_of_an_autoregression(missing):
    """Over seeds, each scatters by 6%."""
    spectrum = structure(World(dates=600, lag_one=0.6, missing=missing)).spectrum
    assert [spectrum.of_mean, spectrum.of_products] == pytest.approx([4, 1.36 / 0.64], rel=0.2)


def test_a_regressors_weight_is_the_inverse_of_its_statistics_variance():
    """Against the errors' whole correlation matrix, to 5%, for a white regressor and a slow one."""
    rng = np.random.default_rng(0)
    table = np.hstack([red_noise(rng, 500, 1, 0.0), red_noise(rng, 500, 1, 0.9)])
    correlation = toeplitz(0.7 ** np.arange(500))
    cosines = dct(np.eye(500), axis=0, norm="ortho")
    spectrum = ErrorSpectrum((cosines @ correlation * cosines).sum(axis=1))
    weights = serial_weights.of_columns(table, np.array([[0, 1]]), 0, spectrum)
    axes = np.linalg.qr(table - table.mean(axis=0))[0]
    variances = [*(axes.T @ correlation @ axes).diagonal(), 1.49 / 0.51]
    assert 1 / weights == pytest.approx(variances, rel=0.05)


def test_heavy_tails_are_sound_and_blunders_are_not():
    rng = np.random.default_rng(0)
    heavy = rng.standard_t(4, 20_000)
    assert (np.abs(heavy) > 6).sum() > 50
    assert (gross_probability(heavy) > 0.5).sum() <= 2
    errors = np.r_[rng.uniform(15, 40, 100), rng.standard_normal(10_000), np.nan]
    probability = gross_probability(errors)
    assert np.flatnonzero(probability > 0.5).tolist() == list(range(100))
    assert np.isnan(probability[-1])


def test_an_extreme_that_the_neighbours_share_is_weather_unless_it_is_absurd():
    neighbours = np.array([[5, 4, 0, 0], [5, -4, 0, 0], [90, 90, 90, 90]])
    assert is_shared(np.array([9, 9, 90]), neighbours).tolist() == [True, False, False]


def test_rain_is_never_screened():
    simulated = World(sites=6, dates=300).simulate()
    rng = np.random.default_rng(0)
    forecast = (simulated.forecast - 285).clip(0).assign_attrs(units="mm").rename("rain")
    wetness = (simulated.obs["value"] - 285).clip(0)
    obs = simulated.obs.assign(value=wetness * rng.lognormal(0, 0.7, len(wetness)))
    assert default_problem(simulated._replace(forecast=forecast, obs=obs), 0).screening is None
