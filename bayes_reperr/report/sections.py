"""The sections of the report. Each gives nothing where it does not apply to a fit."""

from functools import partial

import pandas as pd

from bayes_reperr.inference import verdict
from bayes_reperr.inference.diagnostics import parameter_table
from bayes_reperr.inference.exact import against_exact
from bayes_reperr.inference.result import Fit
from bayes_reperr.inference.sparse_covariance import variances_of
from bayes_reperr.report import checks, maps, parameters, shapes
from bayes_reperr.report.html import Section

_MOST_ROWS = 40
_METHOD_NAMES = {"fit": "This fit", "practice": "Interpolation, mean bias, diagonal R"}


def sections(fit: Fit) -> list[Section]:
    checked = () if fit.has_new_sites else (_shape, _gross, _by_state, _states, _correlation, _bias)
    parts = _exact, _scores, _where, *checked, _rows, _spectra, _prior, _sampler
    return [section for part in parts if (section := part(fit))]


def _exact(fit: Fit) -> Section | None:
    table = against_exact(fit.operators)
    if table.empty:
        return None
    return Section(
        "Posterior beside closed form",
        "This archive is simulated, so the answers are known. The first four columns are for each "
        "quantity's largest entry. The last two are over all entries: the error of the posterior "
        "mean in Frobenius norm, and the share of true values inside the 90% intervals. In the "
        "plots, the intervals should cross the diagonal.",
        {
            f"{name}, posterior against closed form": partial(
                checks.posterior_against_exact, name=name
            )
            for name in table.index.intersection(["Rf", "HGp", "G2", "S"])
        },
        table,
    )


def _scores(fit: Fit) -> Section:
    rows = {
        _METHOD_NAMES[method]: (s.log_score, s.crps, s.rmse, f"{s.cover:.0%}")
        for method, s in fit.summary.held_out.items()
    }
    return Section(
        "Held-out dates" + (", at the sites of the original fit" if fit.has_new_sites else ""),
        "Each block of dates is predicted by a fit that has not seen it. Lower scores are better. "
        "The log score judges all sites jointly, so it rewards the right correlations. A "
        "calibration curve below the diagonal means intervals that are too narrow.",
        {"Log score by block": checks.score_by_fold, "Calibration": checks.calibration},
        pd.DataFrame.from_dict(rows, "index", columns=["log score", "CRPS", "RMSE", "90% cover"]),
    )


def _where(fit: Fit) -> Section:
    names = {
        "representation_sd": "error, sd",
        "representation_sd_lower": "5%",
        "representation_sd_upper": "95%",
        "bias_offset": "mean bias",
    }
    table = fit.operators[list(names)].to_dataframe()[list(names)].rename(columns=names)
    return Section(
        "Where the error is",
        "The representation error is what the forecast cannot tell of the truth, even through the "
        "corrected operator. Reports deserve less weight where it is large. The table has the "
        "sites where it is largest.",
        {"Map of the representation error": maps.error_map, "Map of the mean bias": maps.bias_map},
        table.nlargest(5, "error, sd"),
    )


def _correlation(fit: Fit) -> Section | None:
    pairs = checks.site_pairs(fit)
    if pairs.empty:
        return None
    near = pairs["fitted"].iloc[: min(fit.summary.sizes.sites, checks.MOST_SITES)].mean()
    return Section(
        "Correlation between sites",
        f"The errors of the closest sites have a mean correlation of {near:.2f}, which a diagonal "
        "R takes to be zero. The held-out points should follow the fitted line.",
        {"Correlation against distance": checks.correlation_by_distance},
    )


def _shape(fit: Fit) -> Section:
    rows = {
        name: (check.observed, check.lower, check.upper, "no" if check.failed else "yes")
        for name, check in fit.summary.checks.items()
    }
    columns = ["observed", "replicates, 2.5%", "97.5%", "acceptable"]
    return Section(
        "The shape of the errors",
        "If the errors have the fitted shape, the points follow the diagonal. Steeper ends "
        "mean heavier tails."
        + " The table holds statistics of the errors against replicates from the fit. Where one is "
        "far enough out to matter, a caution at the top of this page names what to try."
        * bool(rows),
        {"Quantiles of the held-out errors": shapes.normal_quantiles},
        pd.DataFrame.from_dict(rows, "index", columns=columns).round(3) if rows else None,
    )


def _gross(fit: Fit) -> Section | None:
    if fit.summary.family != "gross":
        return None
    probability = fit.gross_probability
    columns = {"probability": probability, "report": fit.held_out["observed"]}
    columns["expected"] = fit.held_out["mean"].sel(predictor="fit")
    table = pd.DataFrame({name: array.to_series() for name, array in columns.items()}).dropna()
    table["miss"] = (table["report"] - table["expected"]).abs()
    worst = table.nlargest(10, ["probability", "miss"]).drop(columns="miss")
    return Section(
        "Gross errors",
        "Each report is judged against the forecast and against the other sites, so a moderate "
        "error can be gross where its neighbours disagree. The table has the clearest cases.",
        {"Probability of a gross error": shapes.gross_errors},
        worst.set_axis([f"{site}, {time}" for time, site in worst.index]),
    )


def _by_state(fit: Fit) -> Section | None:
    if not (fit.summary.settings.get("variance") or "Rf_average" in fit.operators):
        return None
    return Section(
        "The error depends on the state",
        "Held-out errors are binned by the variance that R_f(x_f) gave them. Points on the "
        "diagonal mean that it holds on new dates. One R_f for all dates would be the dashed line.",
        {"Variance on new dates": shapes.variance_reliability},
    )


def _states(fit: Fit) -> Section | None:
    if "states" not in fit.posterior.children:
        return None
    return Section(
        "What BLUE loses",
        f"{verdict.blue_loss(fit.states)} Both start from climatology. The plot shows the case in "
        "which they differ most.",
        {"One posterior beside BLUE": shapes.state_posterior},
        fit.blue_loss().set_axis(["sampled", "BLUE", "difference", "standard error"], axis=1),
    )


def _bias(fit: Fit) -> Section | None:
    if "scale" in fit.operators.attrs:
        return None
    slope = (fit.operators["HGp"] - fit.operators["Hf"]).values
    varying = (slope @ fit.operators["Pf"].values * slope).sum()
    rest = variances_of(fit.operators, "Rf").sum()
    return Section(
        "The bias depends on the state",
        f"Under plain interpolation, {varying / (varying + rest):.0%} of the error variance is a "
        "bias that the forecast itself predicts, and that the corrected operator removes. The "
        "first plot shows the clearest site. In the second, points on the diagonal mean that the "
        "predicted bias holds on new dates.",
        {"Bias at one site": checks.bias_by_state, "Bias on new dates": checks.bias_reliability},
    )


def _rows(fit: Fit) -> Section | None:
    if "S_rows" not in fit.operators:
        return None
    sums = fit.operators["S_rows"].sum("fine_cell").values
    return Section(
        "The map S",
        "Each plot is one row of S: the weights that the coarse cell at the cross gives to the "
        f"fine cells. These rows sum to {', '.join(f'{total:.2f}' for total in sums)}. A plain "
        "average sums to 1, and less means that the forecast damps the truth.",
        {f"Row {i + 1} of S": partial(maps.map_row, example=i) for i in range(len(sums))},
    )


def _spectra(fit: Fit) -> Section | None:
    if "transfer" not in fit.operators:
        return None
    return Section(
        "Spectra",
        "The truth's variance at wavenumbers that the map drops is the representation error. A "
        "transfer below 1 at the others is smoothing, which the corrected operator undoes.",
        {"True spectrum": parameters.spectrum, "Transfer function": parameters.transfer},
    )


def _prior(fit: Fit) -> Section | None:
    if "prior" not in fit.posterior.children:
        return None
    return Section(
        "Prior against posterior",
        "Each pair of bars gives the 50% and 90% intervals of one entry. Where the posterior "
        "coincides with the prior, the data have not identified that entry.",
        {
            f"{name}, prior against posterior": partial(
                parameters.prior_against_posterior, name=name
            )
            for name in map(str, fit.posterior.children["prior"].data_vars)
        },
    )


def _sampler(fit: Fit) -> Section:
    table = parameter_table(fit.posterior["posterior"].to_dataset(), _MOST_ROWS)
    return Section(
        "Sampler diagnostics",
        f"The worst values over all sampled parameters are {fit.summary.diagnostics}. The four "
        "chains should overlap, with no trend.",
        {"Log density along each chain": checks.chain_traces},
        table,
    )
