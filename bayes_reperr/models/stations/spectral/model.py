"""The `spectral` model: homogeneous fields on regular grids, taken mode by mode (HN section 4)."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from bayes_reperr.archive.space.modes import Axis, FourierModes
from bayes_reperr.inference.sampling.target import Parameters, Target
from bayes_reperr.models.stations import protocol
from bayes_reperr.models.stations.protocol import Fields
from bayes_reperr.models.stations.spectral.forms import FORMS, Shells, first_guess, spectra
from bayes_reperr.models.stations.spectral.sums import shells_of
from bayes_reperr.stored_names import from_stored, to_stored
from bayes_reperr.theory import ObservationLaw, TwoAttractors

_DESCRIPTIONS = {
    "gaussian": "the paper's Gaussian spectrum and smoother",
    "power": "a power-law spectrum and a Gaussian smoother",
    "bands": "a free spectrum and transfer function, by wavenumber band",
}
_SHELL_DIMS = {"knots": ("shell", "knot"), "resolved_knots": ("shell", "resolved_knot")}


@dataclass(frozen=True, eq=False)
class SpectralModel:
    form: str
    shells: Shells
    fine: FourierModes
    coarse: FourierModes
    truth_mean: np.ndarray
    forecast_mean: np.ndarray
    scale: float
    """The truth's standard deviation."""
    noise_variance: float
    """Of the known noise in the truth's values."""
    mean_variance: float
    """The variance of a series' mean, as a share of the series' own variance."""
    forecast_mean_variance: float = 0.0
    """What the forecast's mean has on top of that."""
    chosen: bool = False
    """Whether the evidence chose the form, and not the user."""
    remarks: ClassVar = ()
    approximations: ClassVar = ()

    @property
    def description(self) -> str:
        reason = ", chosen for its evidence" if self.chosen else ""
        return f"form '{self.form}': {_DESCRIPTIONS[self.form]}{reason}"

    @property
    def effective_dates(self) -> float:
        return float(self.shells.count)

    @property
    def targets(self) -> list[Target]:
        draws = None if self.form == "bands" else 1000
        start = first_guess(self.shells)
        return [Target(FORMS[self.form], self.shells, "the spectra", draws=draws, start=start)]

    @cached_property
    def resolved(self) -> np.ndarray:
        return self.coarse.among(self.fine)

    @cached_property
    def shell_of(self) -> np.ndarray:
        return shells_of(self.fine, self.coarse)

    @cached_property
    def coarse_basis(self) -> np.ndarray:
        """(cells, modes)."""
        return self.coarse.basis(np.arange(len(self.resolved)), self.coarse.shape)

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> "SpectralDraw":
        shells = self.shells
        modelled = spectra(self.shells, parameters)
        power = self.scale**2 * modelled.power
        T = np.sqrt(len(self.resolved) / len(self.shell_of))
        residual = (self.scale * T) ** 2 * modelled.residual
        covariance = shells.resolved * T * modelled.slope * power
        forecast = (T * modelled.slope) ** 2 * power + residual

        # The known noise can only be in the part of the truth that the forecast does not explain.
        unexplained = np.where(shells.resolved, power * residual / forecast, power)
        unresolved = (unexplained - self.noise_variance).clip(0)

        resolved_shell = self.shell_of[self.resolved]
        shift = np.sqrt(self.mean_variance * power)[self.shell_of] * rng.standard_normal(
            len(self.shell_of)
        )
        forecast_shift = rng.normal(
            T * modelled.slope[resolved_shell] * shift[self.resolved],
            np.sqrt(self.mean_variance * residual[resolved_shell]),
        )
        further = rng.normal(0, np.sqrt(self.forecast_mean_variance * forecast[resolved_shell]))
        shift[self.resolved] += (covariance / forecast)[resolved_shell] * further
        return SpectralDraw(
            self,
            self.truth_mean + self.fine.synthesise(shift),
            self.forecast_mean + self.coarse.synthesise(forecast_shift + further),
            forecast,
            covariance / forecast,
            unresolved,
        )

    def to_tree(self) -> xr.DataTree:
        variables = {
            name: (_SHELL_DIMS.get(name, ("shell",)[: np.ndim(values)]), values)
            for name, values in to_stored(self.shells).items()
        } | {
            "truth_mean": (("fine_cell",), self.truth_mean),
            "forecast_mean": (("coarse_cell",), self.forecast_mean),
            "axes": (("grid", "axis", "property"), np.array([self.fine.axes, self.coarse.axes])),
        }
        names = "form", "scale", "noise_variance", "mean_variance", "forecast_mean_variance"
        attrs = {name: getattr(self, name) for name in names}
        return xr.DataTree(xr.Dataset(variables, attrs=attrs))

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> Self:
        fine, coarse = (
            FourierModes(
                tuple(Axis(int(n), length, bool(wraps), shift) for n, length, wraps, shift in axes)
            )
            for axes in stored.dataset["axes"].values
        )
        return cls(
            shells=from_stored(
                Shells, {name: array.values for name, array in stored.dataset.items()}
            ),
            fine=fine,
            coarse=coarse,
            truth_mean=stored.dataset["truth_mean"].values,
            forecast_mean=stored.dataset["forecast_mean"].values,
            **{str(name): value for name, value in stored.attrs.items()},
        )


@dataclass(frozen=True, eq=False)
class SpectralDraw:
    """The means, and for each shell the eigenvalues of P_f, G_p and P_c."""

    model: SpectralModel
    truth_mean: np.ndarray
    forecast_mean: np.ndarray
    forecast: np.ndarray
    regression: np.ndarray
    unresolved: np.ndarray
    inferred_noise = None

    def observed_by(self, truth_operator: csr_array) -> ObservationLaw:
        model = self.model
        cells = np.unique(truth_operator.indices)
        resolved_shell = model.shell_of[model.resolved]
        H = truth_operator[:, cells]
        variances = self.unresolved[model.shell_of]
        rows = H @ model.fine.basis(cells, model.coarse.shape)
        return ObservationLaw(
            self.forecast_mean,
            self._coarse_root(self.forecast),
            truth_operator @ self.truth_mean,
            model.coarse.synthesise(rows * self.regression[resolved_shell]),
            model.fine.covariance(variances, H, cells, model.coarse.shape),
        )

    def attractors(self) -> TwoAttractors:
        model = self.model
        truth, _, noise = self._forward
        root = model.fine.synthesise(np.diag(np.sqrt(truth[model.shell_of]))).T
        S = self._map_rows(np.arange(len(self.forecast_mean)))
        return TwoAttractors(self.truth_mean, root, S, self._offset, self._coarse_root(noise))

    def truth_covariances(self) -> Fields:
        """The spectrum, which is among the `fields`, stands in for them."""
        return {}

    def fields(self, examples: np.ndarray) -> Fields:
        model = self.model
        truth, gain, noise = self._forward
        M = len(self.forecast_mean)
        N = len(self.truth_mean)
        noise_root = self._coarse_root(noise)
        # Where a wavenumber has both kinds of mode, the resolved shell speaks for it.
        order = np.lexsort((-model.shells.resolved, model.shells.wavenumber))
        wavenumber, first = np.unique(model.shells.wavenumber[order], return_index=True)
        values: Fields = {
            "S_rows": self._map_rows(examples),
            "map_offset": self._offset,
            "map_noise_sd": np.linalg.norm(noise_root, axis=1),
            "truth_mean": self.truth_mean,
            "wavenumber": model.shells.unit * wavenumber,
            "truth_spectrum": truth[order[first]],
            "transfer": np.sqrt(N / M) * gain[order[first]],
        }
        if M * N <= protocol.LARGEST_MAP:
            values |= {"S": self._map_rows(np.arange(M)), "Q": noise_root @ noise_root.T}
        return values

    @cached_property
    def _forward(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues of P_t, S and Q."""
        truth = (self.regression**2 * self.forecast + self.unresolved).clip(np.finfo(float).tiny)
        return (
            truth,
            self.regression * self.forecast / truth,
            self.forecast * self.unresolved / truth,
        )

    @property
    def _offset(self) -> np.ndarray:
        model = self.model
        mapped = model.fine.analyse(self.truth_mean) * self._forward[1][model.shell_of]
        return self.forecast_mean - model.coarse.synthesise(mapped[model.resolved])

    def _map_rows(self, rows: np.ndarray) -> np.ndarray:
        model = self.model
        gain = self._forward[1][model.shell_of[model.resolved]]
        return model.fine.synthesise(model.coarse_basis[rows] * gain, model.coarse.shape)

    def _coarse_root(self, variance: np.ndarray) -> np.ndarray:
        sd = np.sqrt(variance[self.model.shell_of[self.model.resolved]])
        return self.model.coarse_basis * sd
