"""A finished experiment: its scores, their intervals, and what they mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, stdtrit

from bayes_reperr import display
from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.series.serial import persistence
from bayes_reperr.experiments.advice import Advice
from bayes_reperr.experiments.methods import MEANINGS
from bayes_reperr.experiments.study import BASELINE, HINDSIGHT
from bayes_reperr.records import strict_json

_RESAMPLES = 2000
_FEWEST_BLOCKS = 5
_FEW_DATES = 30
_MISTUNED = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """Filters that were cycled on dates which a fit has not seen."""

    by_date: xr.Dataset
    """Mean squared errors by method and time, and sums of squares at the withheld observations."""
    advice: Advice
    """The advice that the exported forms follow."""
    units: str
    """The units of the errors. They have none if the variables differ in theirs."""
    limits: list[str]
    """What this experiment can and cannot show."""
    notes: list[str]
    """What was left out of the input, or reinterpreted."""
    seed: int

    @cached_property
    def methods(self) -> pd.DataFrame:
        """A row for each method. `gain` is the share by which it lowers the tuned diagonal's error.

        NAME_lower and NAME_upper bound a 90% interval, from resampling blocks of dates.
        """
        scores = self.by_date.drop_sel({"method": HINDSIGHT})
        counts = self._resampled()

        def root_mean(name: str, of: np.ndarray | float = 1.0) -> np.ndarray:
            sums = scores[name].values @ counts
            total = (of * np.ones(len(counts))) @ counts
            return np.asarray(np.sqrt(sums / np.where(total > 0, total, np.nan)))

        analysis = root_mean("analysis")
        withheld = scores["withheld_count"].values[0]
        # Few blocks vary too little among themselves, so the percentiles expand (Hesterberg 2015).
        blocks = len(counts) / self.block
        columns = dict[str, np.ndarray]()
        tail = ndtr(stdtrit(blocks - 1, 0.05) * np.sqrt(blocks / (blocks - 1)))
        for name, values in {
            "analysis_rmse": analysis,
            "gain": 1 - analysis / analysis[scores.indexes["method"].get_loc(BASELINE)],
            "withheld_rmse": root_mean("withheld_surprises", withheld),
            "withheld_residual_rmse": root_mean("withheld_residuals", withheld),
        }.items():
            lower, upper = pd.DataFrame(values[:, 1:]).quantile([tail, 1 - tail], axis=1).to_numpy()
            columns |= {name: values[:, 0], f"{name}_lower": lower, f"{name}_upper": upper}
        columns |= {f"{x}_rmse": root_mean(x)[:, 0] for x in ("background", "claimed")}
        columns |= {name: scores[name].values for name in ("inflation", "distance")}
        return pd.DataFrame(columns, scores.indexes["method"])

    @cached_property
    def block(self) -> int:
        """The dates in one block: five times as many as the full gain stays correlated over."""
        analysis = self.by_date["analysis"]
        days = Dates(self.by_date["time"].values).days
        gain = (analysis.sel({"method": BASELINE}) - analysis.sel({"method": "full"})).values[
            :, None
        ]
        gain = gain - gain.mean()
        lasting = persistence(gain, gain, days).mean if len(days) >= _FEW_DATES else 1.0
        longest = max(len(days) // _FEWEST_BLOCKS, 1)
        return int(np.clip(np.ceil(max(5 * lasting, len(days) ** (1 / 3))), 1, longest))

    def _resampled(self) -> np.ndarray:
        """How often each date is drawn, (dates, resamples). The first is the sample itself.

        This is the circular block bootstrap of Politis and Romano (1992).
        """
        dates = self.by_date.sizes["time"]
        rng = np.random.default_rng([self.seed, 31])
        starts = rng.integers(dates, size=(_RESAMPLES, -(-dates // self.block), 1))
        drawn = ((starts + np.arange(self.block)) % dates).reshape(_RESAMPLES, -1)[:, :dates]
        return np.array([np.bincount(x, minlength=dates) for x in (np.arange(dates), *drawn)]).T

    @property
    def findings(self) -> list[str]:
        table = self.methods
        dates = Dates(self.by_date["time"].values)

        def error(rmse: float) -> str:
            return f"{rmse:.3g} {self.units}".strip()

        def against_the_baseline(name: str) -> str:
            gain, *ends = 100 * table.loc[name, ["gain", "gain_lower", "gain_upper"]]
            low, high = sorted(np.sign(gain) * np.array(ends))
            return (
                f"{error(table['analysis_rmse'][name])}, which is {abs(gain):.1f}% "
                f"{'lower' if gain > 0 else 'higher'} (90% interval: {low:.1f}% to {high:.1f}%)"
            )

        paragraphs = [
            f"Over {len(dates)} dates, {dates}, a tuned diagonal R gives an analysis error of "
            f"{error(table['analysis_rmse'][BASELINE])}. The whole fit gives "
            f"{against_the_baseline('full')}.",
            "A system that keeps its interpolation and its diagonal R, and takes the exported "
            f"observations, gets {against_the_baseline('exported')}.",
            f"Climatology alone gives {error(self.climatology_rmse)}. Tuned in hindsight, on these "
            f"very dates, the diagonal R would give {error(self.hindsight_rmse)}.",
        ]
        if self.hindsight_rmse < (1 - _MISTUNED) * table["analysis_rmse"][BASELINE]:
            paragraphs.append(
                "The baselines' tuning did not carry over to these dates, which flatters the fit."
            )
        if len(dates) < _FEW_DATES:
            paragraphs.append(f"With only {len(dates)} dates, the intervals cannot be relied on.")
        return paragraphs

    @property
    def climatology_rmse(self) -> float:
        return float(np.sqrt(self.by_date["climatology"].mean()))

    @property
    def hindsight_rmse(self) -> float:
        """The analysis RMSE of a diagonal R whose inflation is tuned on the scored dates."""
        return float(np.sqrt(self.by_date["analysis"].sel({"method": HINDSIGHT}).mean()))

    @property
    def table(self) -> pd.DataFrame:
        """The main columns of `methods`, as text."""

        def described(row: pd.Series) -> dict[str, str]:
            gain, low, high = 100 * row[["gain", "gain_lower", "gain_upper"]]
            distance = f", {row['distance']:.3g} {self.advice.distance_units}".rstrip()
            tuning = f"R x {row['inflation']:.3g}" + distance * bool(row["distance"] >= 0)
            return {
                "treatment": MEANINGS[str(row.name)],
                "error": f"{row['analysis_rmse']:#.3g}",
                "gain (%)": f"{gain:.1f} [{low:.1f}, {high:.1f}]" if row.name != BASELINE else "",
                "withheld": f"{row['withheld_residual_rmse']:#.3g}".replace("nan", ""),
                "best guess": f"{row['withheld_rmse']:#.3g}".replace("nan", ""),
                "tuned to": tuning * bool(row["inflation"] > 0),
            }

        return self.methods.apply(described, axis=1, result_type="expand").rename_axis(None)

    def __repr__(self) -> str:
        return display.as_text([*self.findings, *self.limits], {"Analyses": self.table})

    def _repr_html_(self) -> str:
        return display.as_html([*self.findings, *self.limits], {"Analyses": self.table})

    def to_json(self) -> str:
        """Strict JSON, in which NaN is null."""
        return strict_json(
            {
                "methods": self.methods.reset_index().to_dict("records"),
                "units": self.units,
                "dates": self.by_date.sizes["time"],
                "block": self.block,
                "climatology_rmse": self.climatology_rmse,
                "hindsight_rmse": self.hindsight_rmse,
                "findings": self.findings,
                "limits": self.limits,
                "notes": self.notes,
            }
        )
