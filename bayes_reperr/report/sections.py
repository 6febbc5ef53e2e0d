"""The sections of the report. Each gives nothing where it does not apply to a fit."""

from functools import partial

import pandas as pd

from bayes_reperr import plots
from bayes_reperr.inference.evaluation.gross_errors import as_reported
from bayes_reperr.inference.sampling.diagnostics import parameter_table
from bayes_reperr.inference.sparse_covariance import variances_of
from bayes_reperr.inference.variables import MOST_SHOWN, has_maps, shown_layers
from bayes_reperr.plots.checks import MOST_SITES, site_pairs
from bayes_reperr.plots.shapes import varies_with_state
from bayes_reperr.plots.style import labelled, scale_of
from bayes_reperr.report.html import Panel, Section
from bayes_reperr.report.layers import of_layers, of_predictors
from bayes_reperr.results import messages
from bayes_reperr.results.fit import Fit
from bayes_reperr.validation.exact import against_exact

_MOST_ROWS = 40
_METHOD_NAMES = {"fit": "This fit", "practice": "Interpolation, mean bias, diagonal R"}


def sections(fit: Fit) -> list[Section]:
    if has_maps(fit.operators):
        return [_over_the_domain(fit), _scores(fit), _shape(fit), _sampler(fit)]
    checked = () if fit.has_new_sites else (_shape, _gross, _by_state, _states, _correlation, _bias)
    parts = (
        _where,
        _exact,
        _scores,
        of_layers,
        of_predictors,
        *checked,
        _rows,
        _spectra,
        _prior,
        _sampler,
    )
    return [section for part in parts if (section := part(fit))]


def _exact(fit: Fit) -> Section | None:
    table = against_exact(fit.operators)
    if table.empty:
        return None
    return Section(
        "Posterior beside closed form",
        "This archive is simulated, so the answers are known. The first four columns are for each "
        "quantity's largest entry. The last two are over all entries: the error of the posterior "
        "mean in Frobenius norm, and the share of true values inside the 90% intervals.",
        [
            Panel(
                f"{name} against its closed form",
                partial(plots.posterior_against_exact, name=name),
                f"90% of the intervals should cross the diagonal; {table.covered[name]:.0%} do.",
            )
            for name in table.index.intersection(["Rf", "HGp", "G2", "S"])
        ],
        table,
    )


def _scores(fit: Fit) -> Section:
    rows = {
        _METHOD_NAMES[method]: (s.log_score, s.crps, s.rmse, f"{s.cover:.0%}")
        for method, s in fit.summary.held_out.items()
    }
    by_fold = fit.held_out["log_score"].groupby(fit.held_out["fold"]).sum()
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["log score", "CRPS", "RMSE", "90% cover"]
    )
    if "units" in fit.held_out.coords and not fit.summary.units:  # Those two would mix units.
        table = table.drop(columns=["CRPS", "RMSE"])
    won = by_fold.sel(predictor="fit") < by_fold.sel(predictor="practice")
    return Section(
        "Held-out dates" + (", at the sites of the original fit" if fit.has_new_sites else ""),
        "Each block of dates is predicted by a fit that has not seen it. Lower scores are better. "
        "The log score judges all sites jointly, so it rewards the right correlations.",
        [
            Panel(
                "Log score by block",
                plots.score_by_fold,
                f"The fit is the better of the two in {int(won.sum())} of {len(won)}.",
            ),
            Panel(
                "Calibration",
                plots.calibration,
                f"The 90% intervals hold {fit.scores['cover']['fit']:.0%}. A curve below the "
                "diagonal means intervals that are too narrow.",
            ),
        ],
        table,
    )


def _where(fit: Fit) -> Section:
    joint = "variable" in fit.operators.coords
    size = labelled("error, sd", "" if joint else scale_of(fit))
    names = {
        "representation_sd": size,
        "representation_sd_lower": "5%",
        "representation_sd_upper": "95%",
        "bias_offset": "mean bias",
    }
    table = fit.operators[list(names)].to_dataframe()[list(names)].rename(columns=names)
    largest = table.nlargest(5, size)
    if joint:
        table = table.assign(
            units=[scale_of(fit, layer) for layer in fit.operators["layer"].values]
        )
        largest = table.loc[
            table[size].groupby(fit.operators["variable"].values, sort=False).idxmax()
        ]
        largest = largest if largest["units"].any() else largest.drop(columns="units")
    return Section(
        "Where the error is",
        "The representation error is what the forecast cannot tell of the truth, even through the "
        "corrected operator. The table has the sites where it is largest.",
        [panel for shown in shown_layers(fit.operators).items() for panel in _maps(*shown)],
        largest.head(_MOST_ROWS),
    )


def _over_the_domain(fit: Fit) -> Section:
    """Maps at the middle level of each of the first few variables."""
    layers = fit.operators["map_layer"].to_dataframe().reset_index(drop=True)
    panels = []
    for variable, levels in list(layers.groupby("map_variable", sort=False))[:MOST_SHOWN]:
        layer = levels.index[len(levels) // 2]
        level = levels["map_level"][layer]
        at_level = f" at {level:g}" if pd.notna(level) else ""
        name = f"({variable}{at_level})" if len(layers) > 1 else ""
        why = "Observations that are closer together than this share much of their error."
        length = Panel(
            f"Correlation length {name}".strip(),
            partial(plots.length_map, layer=layer, projected=True),
            why,
        )
        panels += [*_maps(layer, name), length]
    return Section(
        "Where the error is",
        "The representation error is what the forecast cannot tell of the truth, even through the "
        "corrected operator. The maps are for a typical platform, at the mean forecast. They are "
        "hatched where no observation is near, and there they show only the archive's usual "
        "values.",
        panels,
    )


def _maps(layer: int, name: str) -> list[Panel]:
    return [
        Panel(
            f"Representation error {name}".strip(),
            partial(plots.error_map, layer=layer, projected=True),
            "Observations deserve less weight where it is large.",
        ),
        Panel(
            f"Mean bias {name}".strip(),
            partial(plots.bias_map, layer=layer, projected=True),
            "Where it is positive, the interpolated forecast lies below the observations.",
        ),
    ]


def _correlation(fit: Fit) -> Section | None:
    pairs = site_pairs(fit)
    if pairs.empty:
        return None
    near = pairs["fitted"].iloc[: min(fit.summary.sizes.sites, MOST_SITES)].mean()
    guidance = "The held-out points should follow the fitted line."
    if "censored" in fit.summary.family:
        guidance = (
            "A zero hides its error, so held-out points lie nearer zero than the fitted line."
        )
    return Section(
        "Correlation between sites",
        f"The errors of the closest sites have a mean correlation of {near:.2f}, which a diagonal "
        "R takes to be zero.",
        [
            Panel(
                "Correlation against distance",
                plots.correlation_by_distance,
                f"{guidance} Observations count as independent only beyond the distance at which "
                "both reach zero.",
            )
        ],
    )


def _shape(fit: Fit) -> Section:
    rows = {
        name: (check.observed, check.lower, check.upper, check.verdict)
        for name, check in fit.summary.checks.items()
    }
    columns = ["found", "2.5%", "97.5%", "verdict"]
    return Section(
        "The shape of the errors",
        "The intervals are right only if the errors have the shape that the fit takes them to have."
        + (
            " The table sets each statistic beside its range in data simulated from the fit. One "
            "outside that range matters only if it is both far beyond chance and large."
            if rows
            else ""
        ),
        [
            Panel(
                "Quantiles of the held-out errors",
                plots.normal_quantiles,
                "If the errors have the fitted shape, the points follow the diagonal. Steeper ends "
                "mean heavier tails.",
            )
        ],
        pd.DataFrame.from_dict(rows, "index", columns=columns).round(3) if rows else None,
    )


def _gross(fit: Fit) -> Section | None:
    if "reports" not in fit.posterior.children:
        return None
    probability = fit.gross_probability
    columns = {"probability": probability, "observed": as_reported(fit.held_out)}
    columns["expected"] = fit.held_out["mean"].sel(predictor="fit")
    table = pd.DataFrame({name: array.to_series() for name, array in columns.items()}).dropna()
    table["miss"] = (table["observed"] - table["expected"]).abs()
    worst = table.nlargest(10, ["probability", "miss"]).drop(columns="miss")
    return Section(
        "Gross errors",
        "Each observation is judged against the forecast and against the other sites. The table "
        "has the clearest cases.",
        [
            Panel(
                "Probability of a gross error",
                plots.gross_errors,
                "Observations near the top are best rejected. A moderate error can be among them, "
                "where its neighbours disagree.",
            )
        ],
        worst.set_axis([f"{site}, {time}" for time, site in worst.index]),
    )


def _by_state(fit: Fit) -> Section | None:
    if not varies_with_state(fit):
        return None
    return Section(
        "The error depends on the state",
        "Held-out errors are binned by the variance that R_f(x_f) gave them.",
        [
            Panel(
                "Variance on new dates",
                plots.variance_reliability,
                "Points on the diagonal mean that it holds. One R_f for all dates would be the "
                "dashed line.",
            )
        ],
    )


def _states(fit: Fit) -> Section | None:
    if "states" not in fit.posterior.children:
        return None
    return Section(
        "What BLUE loses",
        f"{messages.blue_loss(fit.states)} Both start from climatology.",
        [
            Panel(
                "The case in which they differ most",
                plots.state_posterior,
                "If the dashed curve follows the bars even here, BLUE loses little.",
            )
        ],
        fit.blue_loss().set_axis(["sampled", "BLUE", "difference", "standard error"], axis=1),
    )


def _bias(fit: Fit) -> Section | None:
    if "scale" in fit.operators.attrs:
        return None
    slope = (fit.operators["HGp"] - fit.operators["Hf"]).values
    varying = (slope @ fit.operators["Pf"].values * slope).sum(axis=1)
    total = varying + variances_of(fit.operators, "Rf")
    layers = fit._model.grids.sites.by_layer
    share = sum(varying[sites].sum() / total[sites].sum() for sites in layers.values()) / len(
        layers
    )
    return Section(
        "The bias depends on the state",
        f"Under plain interpolation, {share:.0%} of the error variance is a "
        "bias that the forecast itself predicts, and that the corrected operator removes.",
        [
            Panel(
                "Bias at the clearest site",
                plots.bias_by_state,
                "A sloping line is a bias that no constant correction can remove.",
            ),
            Panel(
                "Bias on new dates",
                plots.bias_reliability,
                "Points on the diagonal mean that the predicted bias holds.",
            ),
        ],
    )


def _rows(fit: Fit) -> Section | None:
    if "S_rows" not in fit.operators or fit._model.grids.fine.layers:
        return None
    sums = fit.operators["S_rows"].sum("fine_cell").values
    return Section(
        "The map S",
        "Each plot is one row of S: the weights that the coarse cell at the cross gives to the "
        "fine cells. A plain average sums to 1.",
        [
            Panel(
                f"Example {i + 1}",
                partial(plots.map_row, example=i, projected=True),
                f"The weights sum to {total:.2f}, so the forecast shows {total:.0%} of a uniform "
                "change in the truth.",
            )
            for i, total in enumerate(sums)
        ],
    )


def _spectra(fit: Fit) -> Section | None:
    if "transfer" not in fit.operators:
        return None
    return Section(
        "Spectra",
        "The map drops the waves to the right of the dashed line.",
        [
            Panel(
                "True spectrum",
                plots.spectrum,
                "The variance of the dropped waves is the representation error.",
            ),
            Panel(
                "Transfer function",
                plots.transfer,
                "Below 1, the map smooths a wave, which the corrected operator undoes.",
            ),
        ],
    )


def _prior(fit: Fit) -> Section | None:
    if "prior" not in fit.posterior.children:
        return None
    return Section(
        "Prior against posterior",
        "Each pair of bars gives the 50% and 90% intervals of one entry.",
        [
            Panel(
                name,
                partial(plots.prior_against_posterior, name=name),
                "Where the two coincide, the data have not identified that entry.",
            )
            for name in map(str, fit.posterior.children["prior"].data_vars)
        ],
    )


def _sampler(fit: Fit) -> Section:
    table = parameter_table(fit.posterior["posterior"].to_dataset(), _MOST_ROWS)
    return Section(
        "Sampler diagnostics",
        f"{messages.trust(fit.summary)} Those are the worst values over all parameters. R-hat is "
        "near 1 if the chains agree, and the ESS counts the independent draws that they are worth.",
        [
            Panel(
                "Log density along each chain",
                plots.chain_traces,
                "The four chains should overlap, with no trend.",
            )
        ],
        table,
    )
