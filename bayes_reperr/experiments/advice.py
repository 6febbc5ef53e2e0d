"""The best use of a diagonal R, under the error distribution of a fit."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_reperr import display
from bayes_reperr.experiments import thinning
from bayes_reperr.experiments.expected import Expected
from bayes_reperr.experiments.functions import CorrelationFunction, fitted_functions
from bayes_reperr.models.linear import ObservingSystem
from bayes_reperr.records import strict_json

ADVISED = "advised variances"
CORRELATED = "correlation function"
_REDUCTIONS = {"thinning": thinning.thinned, "superobbing": thinning.superobbed}


class Background(NamedTuple):
    covariance: np.ndarray
    weights: np.ndarray
    """The weight of each cell in the mean squared error."""
    origin: str
    """Where it comes from, as the end of a sentence."""


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """Advice for a system that interpolates plainly, with observations corrected beforehand."""

    options: pd.DataFrame
    """For each way of using the observations: any `distance`, the number left (`reports`), the
    usual `inflation` of their error variances, and the `share` that it keeps of the full gain."""
    variances: pd.DataFrame
    """For each fixed site, or else each variable: its own `variance`, its `inflation`, and their
    product, the `advised_variance`."""
    function: CorrelationFunction | None
    """Of the functions fitted to R_f, the one that keeps the most of the full gain."""
    distance_units: str
    background: str
    _system: ObservingSystem
    """The observations that it was worked out on."""

    @classmethod
    def of(cls, system: ObservingSystem, background: Background, groups: pd.DataFrame) -> Self:
        """Compare the options. `groups` has the `variance` of every group, even an absent one."""
        expected = Expected.of(system, *background[:2])
        count = len(system)
        factors, share = expected.inflation(system.group)
        common, common_share = expected.inflation(0 * system.group)
        options = {
            "no inflation": [np.nan, count, 1.0, expected.share(np.diag(system.error.diagonal()))],
            "one inflation": [np.nan, count, common[0], common_share],
            ADVISED: [np.nan, count, np.exp(np.log(factors).mean()), share],
        }
        for name, reduction in _REDUCTIONS.items():
            tried = []
            for distance in thinning.distances(system):
                combine = reduction(thinning.places_of(system), system.layer, distance)
                inflations, kept = expected.reduced(combine).inflation(
                    np.zeros(combine.shape[0], int)
                )
                tried.append([distance, len(inflations), inflations[0], kept])
            options |= {name: max(tried, key=lambda row: row[-1])} if tried else {}

        sd = np.sqrt(system.error.diagonal())
        rows = np.arange(count)
        shares = {
            candidate: expected.share(np.outer(sd, sd) * candidate.among(system, rows))
            for candidate in fitted_functions(system)
        }
        if function := max(shares, key=shares.__getitem__, default=None):
            options[CORRELATED] = [function.length, count, 1.0, shares[function]]
        table = pd.DataFrame(
            options.values(), options, ["distance", "reports", "inflation", "share"]
        )

        # A site's own factor suits it only among all its neighbours.
        of_group = pd.Series(factors).groupby(system.group).first().reindex(range(len(groups)))
        if of_group.isna().any():
            of_group[:] = common[0]
            table.loc[ADVISED] = table.loc["one inflation"]
        groups = groups.assign(inflation=of_group.to_numpy())
        groups["advised_variance"] = groups["variance"] * groups["inflation"]
        return cls(table, groups, function, system.points.geometry.units, background.origin, system)

    @property
    def paragraphs(self) -> list[str]:
        share = self.options["share"]
        common = self.options["inflation"]["one inflation"]
        paragraphs = [
            f"With the advised variances, a diagonal R keeps {share[ADVISED]:.0%} of the full "
            f"gain. With one inflation of {common:.3g} for all the observations, it keeps "
            f"{share['one inflation']:.0%}. The full gain is the fall in the mean squared error of "
            "one analysis with the corrected operator and R_f."
        ]
        for name in (name for name in _REDUCTIONS if name in share):
            distance, _, inflation, kept = self.options.loc[name]
            paragraphs.append(
                f"{name.capitalize()} is best at {distance:.3g} {self.distance_units}".strip()
                + f", with {inflation:.3g} times the true variance of what is left. That keeps "
                f"{kept:.0%}."
            )
        return [
            *paragraphs,
            "All of this is for observations that have been corrected at the background, as they "
            f"are exported. The background's error was {self.background}.",
        ]

    def __repr__(self) -> str:
        return display.as_text(self.paragraphs, self._tables)

    def _repr_html_(self) -> str:
        return display.as_html(self.paragraphs, self._tables)

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Variances": self.variances.round(4), "Options": self.options.round(3)}

    def to_json(self) -> str:
        return strict_json(
            {
                "options": self.options.rename_axis("option").reset_index().to_dict("records"),
                "variances": self.variances.reset_index().to_dict("records"),
                "function": self.function and self.function._asdict(),
                "distance_units": self.distance_units,
                "background": self.background,
            }
        )
