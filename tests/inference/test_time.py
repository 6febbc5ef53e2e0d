"""The parts of the law in time, each against dense matrices or a simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.stats import multivariate_normal

from bayes_reperr import InputError
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.evaluation.scores import joint_log_score
from bayes_reperr.inference.temporal import modes, storage
from bayes_reperr.inference.temporal.archived import Archived
from bayes_reperr.inference.temporal.breaks import breaks
from bayes_reperr.inference.temporal.kalman import Belief, ByMode, ErrorDynamics, ObservedErrors
from bayes_reperr.inference.temporal.model import TemporalModel
from bayes_reperr.inference.temporal.modes import Modes
from bayes_reperr.inference.temporal.moments import ErrorMoments
from bayes_reperr.inference.temporal.running import Running
from bayes_reperr.inference.temporal.spectrum import Frequencies, Spectra
from bayes_reperr.inference.temporal.window import ErrorProcess, Window
from bayes_reperr.systems.gaussian import red_noise
from bayes_reperr.systems.time_scales import SharedAndLocal

UNEVEN = np.r_[0:30, 30.5, 32, 35:60, 200:240].astype(float)
SYSTEM = SharedAndLocal(sites=6, shared_lag_one=0.9, local_lag_one=0.3)


def hourly(count):
    return Dates(np.datetime64("2001-01-01T00") + np.arange(count).astype("m8[h]"))


def daily(count):
    return Dates(np.datetime64("2001-01-01") + np.arange(count).astype("m8[D]"))


def errors_of(system, dates, seed=0):
    forecast, reports = system.simulate(dates, seed)
    return forecast.values, reports - system.expected(forecast.values)


def archived(dates, anomalies, errors):
    tiles = [Modes.of(np.arange(errors.shape[1]), np.ma.cov(np.ma.masked_invalid(errors.T)).data)]
    return Archived.of(dates, anomalies, errors, tiles, 0, np.random.default_rng(0))


def moments(law, dates, anomalies, errors=None):
    ((_, found),) = law.moments(dates, anomalies, errors)
    return found


def test_the_expected_power_is_that_of_dense_matrices():
    """Exactly in the bins of one cosine, but for the interpolation between time scales."""
    law = Spectra(np.array([0.3, 0.5]), np.array([1.5, 20.0]), np.array(0.01))
    lags, frequencies = abs(UNEVEN[:, None] - UNEVEN), Frequencies.of(UNEVEN)
    dense = 0.2 * (lags == 0) + 0.3 * np.exp(-lags / 1.5) + 0.5 * np.exp(-lags / 20)
    cosines = dct(np.eye(len(UNEVEN)), axis=0, norm="ortho")
    stationary = np.diag(cosines @ dense @ cosines.T)
    whole = stationary + np.diag(cosines @ (0.01 * np.minimum.outer(UNEVEN, UNEVEN)) @ cosines.T)
    by_bin = np.add.reduceat(whole, frequencies.counts.cumsum() - frequencies.counts)
    assert frequencies.power(law)[0] == pytest.approx(stationary[0], rel=2e-3)
    assert_allclose(frequencies.power(law)[1:4], by_bin[1:4], rtol=2e-3)
    assert_allclose(frequencies.power(law)[1:], (by_bin / frequencies.counts)[1:], rtol=0.05)


@pytest.mark.parametrize("complete", [0, 2, 6])
def test_the_filter_is_the_conditional_law_of_the_joint_gaussian(complete):
    """It follows the modes one by one through the first dates, so long as they are complete."""
    rng, times = np.random.default_rng(0), np.array([0, 1, 1.5, 4, 30, 31.0])
    laws = Spectra(
        rng.dirichlet([2] * 3, 3)[:, :2], rng.uniform(1, 20, (3, 2)), np.array([0.1, 0, 0.02])
    )
    dynamics, root, lags = (
        ErrorDynamics.of(laws, 0),
        rng.normal(size=(3, 3)),
        abs(times[:, None] - times),
    )
    joint = 0
    for shares, scales, drift, column in zip(*laws, root.T, strict=True):
        in_time = (1 - shares.sum()) * (lags == 0) + np.exp(-lags[..., None] / scales) @ shares
        in_time += 0.5 + drift * np.minimum.outer(times, times)
        joint += np.kron(in_time, np.outer(column, column))
    gaps = (rng.random((6, 3)) < 0.3) & (np.arange(6) >= complete)[:, None]
    values = np.where(gaps, np.nan, rng.normal(size=(6, 3)))

    belief = Belief.stationary(dynamics, 0.5).simplest(3)
    for step, row in zip(np.diff(times), values, strict=False):
        (mean, covariance), H = belief.modes(dynamics.white), root[np.isfinite(row)]
        belief = belief.given(
            ObservedErrors(H, row[np.isfinite(row)] - H @ mean, 0 * H[:, 0]), covariance
        )
        belief = belief.after(step, dynamics)
    belief = belief.whole().simplest(3)
    assert isinstance(belief, Belief if gaps[:-1].any() else ByMode)
    mean, covariance = belief.modes(dynamics.white)
    seen = np.flatnonzero(np.isfinite(values[:-1]))
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen, -3:]).T
    assert_allclose(root @ mean, gain @ values.ravel()[seen])
    assert_allclose(root @ covariance @ root.T, joint[-3:, -3:] - gain @ joint[seen, -3:])


def test_a_running_covariance_learns_alike_from_exact_reports_and_nearly_exact_ones():
    rng, exact = np.random.default_rng(0), Running.starting(3)
    noisy, root = exact, rng.normal(size=(3, 3))
    for innovation in rng.normal(size=(80, 3)) * [1, 2, 0.5]:
        exact = exact.after(1).given(ObservedErrors(root, innovation, np.zeros(3)))
        noisy = noisy.after(1).given(ObservedErrors(root, innovation, np.full(3, 1e-14)))
    assert abs(exact.shape - np.eye(3)).max() > 0.5
    assert_allclose(exact.size * exact.shape, noisy.size * noisy.shape, rtol=1e-7)


def test_dates_within_the_archive_need_no_memory():
    (anomalies, errors), dates = errors_of(SYSTEM, 400), daily(400)
    kept, inside = np.r_[:150, 200:400], slice(150, 200)
    archive = archived(dates[kept], anomalies[kept], errors[kept])
    laws = (TemporalModel.of(archive, np.zeros(6), 0, remembering=own) for own in (True, False))
    first, second = (moments(law, dates[inside], anomalies[inside]) for law in laws)
    assert_allclose([first.mean, first.sd], [second.mean, second.sd], rtol=0)
    assert_allclose(first.correlations, second.correlations, rtol=0)


def test_a_window_solves_as_its_matrix_does():
    rng = np.random.default_rng(0)
    process = ErrorProcess(np.eye(3) + 0.3, rng.normal(size=(3, 5)), rng.uniform(0.5, 9, 5))
    window, values = Window(process, np.array([0, 0.5, 1, 4.0])), rng.normal(size=(4, 3))
    values[1], values[2, 0] = np.nan, np.nan
    seen, found = np.isfinite(values).ravel(), window.solve(values).ravel()
    exact = np.linalg.solve(window.matrix()[np.ix_(seen, seen)], values.ravel()[seen])
    assert_allclose(found[seen], exact)
    assert not found[~seen].any()
    with pytest.raises(InputError, match=r"shape \(4, 3\)"):
        window.solve(values.T)


def test_tiles_join_into_one_law_whose_density_is_the_score():
    rng, tiles = np.random.default_rng(0), [np.array([0, 2, 3]), np.array([1, 4])]
    usual, now = np.cov(rng.normal(size=(5, 9))), np.cov(rng.normal(size=(5, 9)))
    found = ErrorMoments.of(tiles, [[(0 * sites, now[np.ix_(sites, sites)])] for sites in tiles])
    whole = found.covariances(np.arange(5), usual)[0]
    for sites, (correlation,) in zip(tiles, found.correlations, strict=True):
        sd = np.sqrt(usual.diagonal()[sites])
        assert_allclose(whole[np.ix_(sites, sites)], correlation * np.outer(sd, sd), rtol=1e-7)
    errors = rng.normal(size=(1, 5))
    mapped, volume = found.as_usual(errors, lambda sites: usual[np.ix_(sites, sites)])
    score = joint_log_score(mapped, usual) + volume
    assert score == pytest.approx(-multivariate_normal.logpdf(errors, cov=whole))


def test_tiles_hold_each_site_once_and_are_compact():
    x = np.random.default_rng(0).permutation(300.0 + np.arange(300))
    tiles = modes.tiles_of(Points(Geometry(("x",)), x[:, None]))
    assert sorted(np.concatenate(tiles)) == list(range(300))
    assert [np.ptp(x[sites]) for sites in tiles] == [74] * 4


@pytest.mark.parametrize("missing", [0, 0.4])
def test_time_scales_are_recovered_through_gaps_and_breaks(missing):
    """Lag-one correlations, to 0.03 and 0.05: about three of their standard errors."""
    (anomalies, errors), rng = errors_of(SYSTEM, 6000), np.random.default_rng(1)
    errors[rng.random(errors.shape) < missing] = np.nan
    kept = (np.arange(6000) % 365 < 180) & (rng.random(6000) > 0.1)
    archive = archived(daily(6000)[kept], anomalies[kept], errors[kept])
    laws = archive.posterior.central(archive.evidence, rng)
    lag_one = (laws.shares * np.exp(-1 / laws.scales)).sum(axis=1)
    assert lag_one[0] == pytest.approx((6 * 0.9 + 0.3) / 7, abs=0.03)
    assert lag_one[1:5].mean() == pytest.approx(0.3, abs=0.05)


def test_with_reports_the_score_is_that_of_the_exact_filter():
    """To 0.01 nats, where the gain over the law at one time is 0.13."""
    (anomalies, errors), dates = errors_of(SYSTEM, 2400), daily(2400)
    law = TemporalModel.of(archived(dates[:2000], anomalies[:2000], errors[:2000]), np.zeros(6), 0)
    later = np.where(np.random.default_rng(0).random((400, 6)) < 0.2, np.nan, errors[2000:])
    found = moments(law, dates[2000:], anomalies[2000:], later)
    covariances = found.correlations[0] * found.sd[:, :, None] * found.sd[:, None]
    pairs = zip(later - found.mean, covariances, strict=True)
    score = sum(joint_log_score(row[None], covariance)[0] for row, covariance in pairs)
    lags = abs(np.arange(400)[:, None] - np.arange(400))
    joint = np.kron(0.9**lags, np.ones((6, 6))) + np.kron(0.3**lags, np.eye(6))
    exact, at_once = (
        joint_log_score(later.reshape(1, -1), joint),
        joint_log_score(later, SYSTEM.lagged(0)),
    )
    assert abs(score - exact[0]) < 0.01 * np.isfinite(later).sum() < (at_once.sum() - exact[0]) / 8


def test_a_site_that_never_reports_is_as_unsure_as_it_should_be():
    system = SharedAndLocal(4, 0.0, 0.95, shared_sd=0.3)
    (anomalies, errors), dates = errors_of(system, 3200), daily(3200)
    law = TemporalModel.of(archived(dates[:3000], anomalies[:3000], errors[:3000]), np.zeros(4), 0)
    errors[3000:, 0] = np.nan
    sd = moments(law, dates[3000:], anomalies[3000:], errors[3000:]).sd[100:].mean(axis=0)
    assert sd[0] == pytest.approx(1.03, rel=0.15)
    assert (sd[1:] < 0.55).all()


@pytest.mark.parametrize(("clock", "period"), [(daily, 365.2425), (hourly, 24)])
def test_cycles_in_the_bias_the_slope_and_the_size_are_found(clock, period):
    (anomalies, noise), dates = errors_of(SYSTEM, 4400), clock(4400)
    wave = np.cos(2 * np.pi * np.arange(4400) / period)[:, None]
    mean, size = wave * np.linspace(1, 2, 6) + 0.4 * wave * anomalies[:, [1]], np.exp(0.4 * wave)
    archive = archived(dates[:4000], anomalies[:4000], (mean + size * noise)[:4000])
    found = moments(TemporalModel.of(archive, np.zeros(6), 0), dates[4000:], anomalies[4000:])
    assert np.std(found.mean - mean[4000:]) < 0.25 < mean.std() / 4
    assert_allclose(found.sd / np.sqrt(2) / size[4000:], 1, atol=0.2)


@pytest.mark.parametrize("count", [200, 2000])
def test_cycles_that_are_not_there_shrink_away(count):
    (anomalies, errors), dates = errors_of(SYSTEM, count), daily(count + 365)
    law = TemporalModel.of(archived(dates[:count], anomalies, errors), np.zeros(6), 0)
    _, mean, size = law.seasons(dates[count:], np.resize(anomalies, (365, 4)))
    assert mean.std() < 0.15 * (count > 365) + 1e-12
    assert_allclose(size, 1, atol=0.08)


def test_a_drifting_bias_and_variance_are_followed_and_predictions_widen_with_distance():
    rng, dates = np.random.default_rng(0), daily(9000)
    walk = rng.normal(0, 0.03, (3000, 4)).cumsum(axis=0)
    errors = (
        walk - walk.mean(axis=0) + np.linspace(0.5, 1.5, 3000)[:, None] * rng.normal(size=(3000, 4))
    )
    anomalies = rng.normal(size=(3000, 2))
    law = TemporalModel.of(archived(dates[:3000], anomalies, errors), np.zeros(4), 0)
    found = moments(law, dates[[3000, 3365, 8999]], np.zeros((3, 2)))
    present = (walk - walk.mean(axis=0))[-1]
    # A filter that knew the drift would err by 0.21.
    assert np.linalg.norm(found.mean[0] - present) / 2 < 0.45 < np.linalg.norm(present) / 3
    assert found.sd[0].mean() == pytest.approx(1.5, rel=0.15)
    assert (np.diff(found.sd, axis=0) > 0).all()
    assert found.sd[2].mean() > 1.2 * found.sd[0].mean()


def test_a_forecast_that_is_late_is_put_right_once_there_are_reports():
    rng, dates = np.random.default_rng(0), daily(1300)
    anomalies = red_noise(rng, 1301, 2, 0.7)
    unforeseen = (anomalies[:-1] - 0.7 * anomalies[1:])[:, :1] / np.sqrt(0.51)
    errors, anomalies = unforeseen + 0.5 * rng.normal(size=(1300, 3)), anomalies[1:]
    law = TemporalModel.of(archived(dates[:1000], anomalies[:1000], errors[:1000]), np.zeros(3), 0)
    found = moments(law, dates[1000:], anomalies[1000:], errors[1000:])
    assert np.std(errors[1000:] - found.mean) < 0.65 < errors.std() / 1.5
    assert np.std((errors[1000:] - found.mean) / found.sd) == pytest.approx(1, abs=0.1)


def test_a_break_is_named_and_slow_errors_are_not():
    """At a level of 1%, three or more false alarms in 30 have a chance of 0.003."""
    present, alarms = np.ones((1000, 6), bool), 0
    for seed in range(30):
        errors = errors_of(SharedAndLocal(6, 0.95, 0.8), 1000, seed)[1]
        alarms += bool(breaks(errors, present, [Modes.of(np.arange(6), np.cov(errors.T))]))
    assert alarms < 3
    errors = errors_of(SYSTEM, 1000)[1]
    errors[600:, 2] += 1.5
    (found,) = breaks(errors, present, [Modes.of(np.arange(6), np.cov(errors.T))])
    assert found[:3] == (2, pytest.approx(600, abs=15), pytest.approx(1.5, abs=0.3))


def test_a_law_is_stored_whole():
    (anomalies, errors), dates = errors_of(SYSTEM, 420), daily(420)
    law = TemporalModel.of(archived(dates[:400], anomalies[:400], errors[:400]), np.ones(6), 0)
    again = storage.from_dataset(TemporalModel, storage.to_dataset(law))
    first, second = (
        moments(one, dates[390:], anomalies[390:], errors[390:]) for one in (law, again)
    )
    assert_allclose([first.mean, first.sd], [second.mean, second.sd], rtol=0)
