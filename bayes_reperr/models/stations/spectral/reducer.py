"""Reduce an archive to the sums that the `spectral` model needs, and choose its form."""

from dataclasses import replace

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.serial import SerialCorrelation, persistence
from bayes_reperr.archive.space.modes import modes_of
from bayes_reperr.inference.sampling.approximate import log_evidence
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.spectral.forms import FORMS, Shells, interpolation
from bayes_reperr.models.stations.spectral.model import SpectralModel
from bayes_reperr.models.stations.spectral.sums import ModeSummer, shells_of

NOISE_FLOOR = 1e-6
"""Both fields are taken to carry white noise of this share of the truth's standard deviation."""


class SpectralReducer:
    """With no form given, it takes the one with the highest evidence on the first archive."""

    def __init__(self, form: str | None) -> None:
        self.form = form
        self.chosen = form is None
        self._summer: ModeSummer | None = None

    def __call__(self, archive: Archive) -> SpectralModel:
        self._summer = self._summer or ModeSummer(*modes_of(archive.fine, archive.coarse))
        model = reduce_spectra(archive, self._summer)
        self.form = self.form or max(
            FORMS, key=lambda form: log_evidence(replace(model, form=form).targets[0])
        )
        return replace(model, form=self.form, chosen=self.chosen)


def reducer(spec: ModelSpec, *_: object) -> SpectralReducer:
    return SpectralReducer(spec.form)


from_tree = SpectralModel.from_tree


def reduce_spectra(archive: Archive, summer: ModeSummer | None = None) -> SpectralModel:
    """The statistics of an archive, under the free form."""
    summer = summer or ModeSummer(*modes_of(archive.fine, archive.coarse))
    fine = summer.fine
    coarse = summer.coarse
    sums = summer(archive.series)
    dates = len(archive.dates)
    truth_mean = sums.origin + sums.total / dates
    forecast_mean = archive.forecast.mean(axis=0)
    squares = sums.squares.sum(axis=0) - summer.by_shell(fine.analyse(sums.total) ** 2) / dates
    scale = float(np.sqrt(squares.sum() / dates / len(truth_mean)))
    T = np.sqrt(len(forecast_mean) / len(truth_mean))
    shell_of = shells_of(fine, coarse)
    leading = (sums.leading - sums.leading.mean(axis=0)) / scale
    truth = leading[:, : len(forecast_mean)]
    forecast = coarse.analyse(archive.forecast - forecast_mean) / (scale * T)
    modes = np.bincount(shell_of)
    resolved_shell = shell_of[coarse.among(fine)]

    def by_shell(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(resolved_shell, np.einsum("tm,tm->m", a, b), len(modes)) / modes

    inflation, of_forecast = _persistence(leading, forecast, archive.dates.days)
    freedom = dates - min(inflation.mean, dates / 2)

    power = squares.clip(0) / scale**2 / modes / freedom + NOISE_FLOOR**2
    slope = by_shell(truth, forecast) / freedom / power
    residuals = forecast - slope[resolved_shell] * truth
    floor = NOISE_FLOOR**2 * (slope**2 + T**-2)
    unit = coarse.wavenumbers.max()
    wavenumber = np.bincount(shell_of, fine.wavenumbers) / modes / unit
    is_resolved = np.isin(np.arange(len(modes)), resolved_shell).astype(float)
    shells = Shells(
        wavenumber=wavenumber.round(12),
        modes=modes.astype(float),
        resolved=is_resolved,
        power=power,
        slope=slope,
        residual=by_shell(residuals, residuals) / freedom + floor,
        count=np.float64(freedom / inflation.moments),
        unit=np.float64(unit),
        knots=interpolation(wavenumber, modes),
        resolved_knots=interpolation(wavenumber, is_resolved),
        forecast_excess=np.float64(freedom / of_forecast.moments - freedom / inflation.moments),
    )
    noise_variance = float(np.mean(archive.noise_sd**2))
    means = truth_mean, forecast_mean
    of_means = (
        float(inflation.mean / dates),
        float(max(of_forecast.mean - inflation.mean, 0) / dates),
    )
    return SpectralModel("bands", shells, fine, coarse, *means, scale, noise_variance, *of_means)


def _persistence(
    leading: np.ndarray, forecast: np.ndarray, days: np.ndarray
) -> tuple[SerialCorrelation, SerialCorrelation]:
    """Serial correlations: of the truth's leading modes given the forecast, and of the forecast."""
    resolved = forecast.shape[1]
    errors = leading.copy()
    slopes = (leading[:, :resolved] * forecast).sum(0) / (forecast**2).sum(0).clip(NOISE_FLOOR**2)
    errors[:, :resolved] -= slopes * forecast
    errors, forecast = (modes[:, modes.std(axis=0) > NOISE_FLOOR] for modes in (errors, forecast))
    errors = errors if errors.size else forecast
    return persistence(errors, forecast, days), persistence(forecast, forecast, days)
