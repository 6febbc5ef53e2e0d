"""A finished fit."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_reperr import display
from bayes_reperr.archive.io.tables.table import TableOptions, TableSource
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.errors import ConvergenceWarning, InputError, listing
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.record import FitRecord, Storable
from bayes_reperr.inference.states.blue_loss import loss_table
from bayes_reperr.inference.summary import Summary
from bayes_reperr.inference.temporal.window import Window
from bayes_reperr.input_files import InputFiles
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.models.registry import observation_model
from bayes_reperr.results.folder import MARKER
from bayes_reperr.results.messages import in_words
from bayes_reperr.results.surrogate import surrogate_of
from bayes_reperr.theory import TwoAttractors


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The contents of a result folder."""

    operators: xr.Dataset
    """R_f, the corrected operator, the bias, S and the rest, with credible intervals."""
    posterior: xr.DataTree
    """Draws and sampler statistics, in ArviZ's layout."""
    held_out: xr.Dataset
    """Predictions of dates left out of the fit, and their scores."""
    summary: Summary
    _estimate: Storable
    _files: tuple[Path, ...] = ()
    """The files of the folder it was opened from, and any table of the sites it was moved to."""

    @classmethod
    def _of(cls, record: FitRecord, files: tuple[Path, ...] = ()) -> "Fit":
        parts = record.operators, record.posterior, record.held_out, record.summary
        return cls(*parts, record.estimate, files)

    @property
    def _record(self) -> FitRecord:
        return FitRecord(
            self.operators, self.posterior, self.held_out, self.summary, self._estimate
        )

    @cached_property
    def _model(self) -> ObservationModel:
        return observation_model(self._record)

    @cached_property
    def _surrogate(self) -> "Fit":
        """This fit if it answers anywhere, or else one of the same archive that does."""
        if self._model.answers_anywhere:
            return self
        folder = next((file.parent for file in self._files if file.name == MARKER), None)
        surrogate = Fit._of(surrogate_of(self._record, folder))
        surrogate.warn_if_failed()
        return surrogate

    def __repr__(self) -> str:
        return "\n".join(self._paragraphs())

    def __str__(self) -> str:
        return display.as_text(self._paragraphs(), {})

    def _repr_html_(self) -> str:
        return display.as_html(self._paragraphs(), {"Held-out dates": self.scores})

    def _paragraphs(self) -> list[str]:
        return in_words(self.summary, self.operators, self.posterior, self.held_out)

    @property
    def scores(self) -> pd.DataFrame:
        """The log score, CRPS, RMSE and 90% cover on held-out dates, beside today's practice."""
        return _as_table(self.summary.held_out)

    @property
    def forward_scores(self) -> pd.DataFrame:
        """The scores on dates after all those of the training, given the earlier observations."""
        return _as_table(self.summary.forward)

    @property
    def layer_scores(self) -> pd.DataFrame:
        """The RMSE, CRPS and cover of each variable and level, each in its own units."""
        return self._model.layer_scores()

    @property
    def predictors(self) -> pd.DataFrame:
        """How much each predictor matters to each observed variable.

        For one that changes in time, it is the share of the error variance that it removes, given
        all the rest. For a static one, it is the share of the mean bias's variance between sites.
        """
        return pd.DataFrame.from_dict(self.summary.predictors, "index")

    def window(self, steps: ArrayLike, sites: Sequence[str] | None = None) -> Window:
        """The covariance of the errors at several times, whose block at each is R_predictive.

        `steps` are the times in ascending order, counted in the archive's usual steps.
        """
        steps = np.asarray(steps)
        if steps.dtype.kind not in "iuf" or steps.ndim != 1 or not steps.size:
            raise InputError("Give the times as a list of numbers, such as [0, 1, 2].")
        if not (np.isfinite(steps).all() and (np.diff(steps.astype(float)) > 0).all()):
            raise InputError(f"The times of a window must ascend, unlike {listing(steps)}.")
        chosen = None if sites is None else self._positions(sites)
        return Window(self._model.error_process(chosen), steps.astype(float))

    def _positions(self, sites: Sequence[str]) -> np.ndarray:
        known = self.operators.indexes.get("site", pd.Index([]))
        if unknown := [site for site in sites if site not in known]:
            raise InputError(f"These sites are unknown to the fit: {listing(unknown)}.")
        return np.asarray(known.get_indexer(list(sites)))

    @property
    def gross_probability(self) -> xr.DataArray:
        """Each observation's posterior probability of being a gross error, (time, site).

        A model of a whole field gives it for each fine cell, and `anywhere` along `report`.
        """
        if "reports" not in self.posterior.children:
            raise InputError("This fit screened out no observation, and has no --family gross.")
        return self.posterior.children["reports"].dataset["gross_probability"]

    @property
    def states(self) -> xr.Dataset:
        """The forecast state given the observations of held-out dates, by sampling and by BLUE."""
        if "states" not in self.posterior.children:
            raise InputError(
                "This fit is Gaussian, so BLUE is the posterior of its state."
                if self.summary.gaussian
                else "States are scored against a forecast of one variable and level, which only "
                "such a fit at fixed sites keeps. Use assimilate."
            )
        return self.posterior.children["states"].to_dataset()

    def blue_loss(self) -> pd.DataFrame:
        """The scores of both analyses in `states`, with their difference and its standard error."""
        return loss_table(self.states)

    @property
    def converged(self) -> bool:
        return self.summary.converged

    @property
    def has_new_sites(self) -> bool:
        """Whether the operators come from `at_sites`, so that `held_out` is for other sites."""
        return "new_sites" in self.operators.attrs

    def at_sites(
        self,
        sites: TableSource,
        *,
        instrument_sd: float | None = None,
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Fit":
        """The same fit with its operators at other sites.

        Sites with no `instrument_sd` of their own take the argument, or else the fit's setting.
        From a fine field, their predictions lack the errors' seasons and the present bias, until
        `update` has brought in some of their values, unless all are at places of the fit's own.
        A fit that knows only its sites gives a fit of the `anywhere` model, with its own scores.
        """
        table = TableOptions(columns or {}, encoding, decimal)
        options = ReadOptions(instrument_sd=instrument_sd, table=table)
        notes = Notes()
        listed = options.site_list(sites, notes)
        model = self._model if self._model.can_move else self._surrogate._model
        moved = model.at_sites(listed, options, notes)
        notes.warn()
        return Fit._of(moved, InputFiles.of(self._files, sites).paths)

    def attractors(self, draws: int = 100) -> Iterator[TwoAttractors]:
        """Posterior draws of the joint distribution, for `theory.closed_forms` with any network."""
        return self._model.attractors(draws)

    def warn_if_failed(self) -> None:
        """Raise a `ConvergenceWarning` for each reason not to use this fit."""
        for failure in self.summary.failures:
            warnings.warn(failure, ConvergenceWarning, stacklevel=3)


def _as_table(scores: Mapping[str, Scores]) -> pd.DataFrame:
    return pd.DataFrame.from_dict({name: asdict(row) for name, row in scores.items()}, "index")
