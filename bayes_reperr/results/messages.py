"""What a fit found, in plain words."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayes_reperr.archive.by_variable import assignments
from bayes_reperr.errors import listing
from bayes_reperr.inference.evaluation.cautions import ranked
from bayes_reperr.inference.evaluation.checks import improvement
from bayes_reperr.inference.evaluation.scores import AIDED, COVER, Scores
from bayes_reperr.inference.families.error_model import family_named
from bayes_reperr.inference.states.blue_loss import loss_table
from bayes_reperr.inference.summary import Summary
from bayes_reperr.inference.variables import by_variable, has_maps, transform_of, units_of

_MOST_NAMED = 6
_MATERIAL = 0.01
"""The least share of a variance at which a predictor is said to matter."""


def trust(summary: Summary) -> str:
    if summary.failures:
        return "Do not use this fit. " + " ".join(summary.failures)
    text = f"The sampler converged: {summary.diagnostics}."
    if derived := summary.derived:
        text += f" In the draws of R_f and the bias, R-hat is {derived.rhat:.3f}"
        text += f" and the bulk ESS {derived.ess_bulk:.0f}."
    return text


def approximations(summary: Summary) -> list[str]:
    phrases = summary.approximations
    return [f"Approximations: {'; '.join(phrases)}."] if phrases else []


def size(summary: Summary, operators: xr.Dataset) -> str:
    if has_maps(operators):
        return _size_on_maps(summary, operators)
    variables = by_variable(operators[["representation_sd"]])
    if len(variables) > _MOST_NAMED:
        return f"The report has the representation error of each of the {len(variables)} variables."
    return " ".join(_size(summary, name, dataset) for name, dataset in variables.items())


def typical_sizes(summary: Summary, operators: xr.Dataset) -> dict[str, str]:
    """The median representation error of each variable, with its units."""
    if has_maps(operators):
        sds = {
            name: dataset["representation_sd_map"] for name, dataset in _maps_near_data(operators)
        }
    else:
        sds = {
            name: dataset["representation_sd"] for name, dataset in by_variable(operators).items()
        }
    return {
        name: f"{sd.median():.3g}{_units(summary, operators, name, sd)}" for name, sd in sds.items()
    }


def _units(summary: Summary, operators: xr.Dataset, name: str, values: xr.DataArray) -> str:
    """The units that follow a number from one variable's operators."""
    if scale := transform_of(operators, name):
        return f" in {scale}"
    stated = values.coords.get("map_units", values.coords.get("units"))
    return _spaced(summary.units if stated is None else stated.values[0])


def _maps_near_data(operators: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    maps = operators[[name for name in operators if str(name).endswith("_map")]]
    near = maps.where(maps["far_from_data_map"] == 0)
    names = maps["map_variable"].values
    for name in dict.fromkeys(names):
        yield name, (near if near["bias_map"].count() else maps).isel(map_layer=names == name)


def _size_on_maps(summary: Summary, operators: xr.Dataset) -> str:
    sentences = []
    typical = typical_sizes(summary, operators)
    distance = operators["correlation_length_map"].attrs["units"]
    for name, maps in list(_maps_near_data(operators))[:_MOST_NAMED]:
        low, high = np.nanpercentile(maps["representation_sd_map"], [5, 95])
        of_variable = f" of {name}" if name else ""
        length = float(f"{maps['correlation_length_map'].median():.3g}")
        sentences.append(
            f"The representation error{of_variable} is typically "
            f"{typical[name]} (one standard deviation), and from {low:.3g} to {high:.3g} over "
            "nine tenths of the area with observations. Its correlation length is about "
            f"{length:g}{_spaced(distance)}."
        )
    return " ".join(sentences)


def _size(summary: Summary, name: str, operators: xr.Dataset) -> str:
    sd = operators["representation_sd"]
    units = _units(summary, operators, name, sd)
    subject = "The representation error" + (f" of {name}" if name else "")
    low, high = (sd.isel(site=int(np.argsort(sd.values)[end])) for end in (0, -1))
    if high.item() < 1.005 * low.item():
        return f"{subject} is {np.median(sd):.3g}{units} (one standard deviation)."
    return (
        f"{subject} is typically {np.median(sd):.3g}{units} (one standard deviation), from "
        f"{low.item():.3g} at {low['site'].item()} to {high.item():.3g} at {high['site'].item()}."
    )


def worth(summary: Summary, held_out: xr.Dataset) -> str:
    gain, error = improvement(held_out)
    cover = summary.held_out["fit"].cover
    variables = by_variable(held_out)
    phrases = []
    for name, scored in list(variables.items())[:_MOST_NAMED]:
        fit, practice = (Scores.of(scored.sel(predictor=key)).rmse for key in ("fit", "practice"))
        units = _spaced(units_of(scored, summary.units))
        for_variable = f" for {name}" if name else ""
        phrases.append(f"{fit:.3g}{units}{for_variable}, against {practice:.3g}")
    return (
        f"On held-out dates, the RMSE is {'; '.join(phrases)} for interpolation with a diagonal R. "
        f"The log score is {'better' if gain > 0 else 'worse'} by {abs(gain):.3f} +/- {error:.2g} "
        f"nats per observation, and the {COVER:.0%} intervals hold {cover:.0%} of the values."
    )


def predictors(summary: Summary) -> list[str]:
    """Which of the predictors mattered."""
    shares = {name: max(by_target.values()) for name, by_target in summary.predictors.items()}
    useful = sorted(
        (name for name in shares if shares[name] >= _MATERIAL), key=lambda n: -shares[n]
    )
    labels = [f"{name} ({shares[name]:.0%})" for name in useful]
    text = (
        f"Of the predictors, these mattered: {listing(labels, 12)}. The figure is the most that "
        "each removes of a variable's error variance, or explains of its mean bias if it is static."
        if labels
        else ""
    )
    if rest := [name for name in shares if name not in useful]:
        text += f" These predictors add next to nothing to the rest: {listing(rest, 12)}."
    return [text.strip()] if shares else []


def in_time(summary: Summary, operators: xr.Dataset) -> list[str]:
    """How the errors persist, and what the earlier observations are worth."""
    if AIDED not in summary.forward:
        return []
    alone = summary.forward["fit"]
    aided = summary.forward[AIDED]
    lasting = ""
    if "lag_correlation" in operators:
        lag_one = np.median(operators["lag_correlation"].sel(lag=1))
        lasting = (
            f"From one step to the next, the errors have a typical correlation of {lag_one:.2f}. "
        )
    rmse = f"RMSE there goes from {alone.rmse:.3g} to {aided.rmse:.3g}{_spaced(summary.units)}"
    mixed = {"units", "map_units"} & {*operators.coords} and not summary.units
    changes = "log score there goes" if mixed else f"{rmse} and the log score"
    return [
        f"{lasting}On dates after those of the training, the {COVER:.0%} "
        f"intervals hold {alone.cover:.0%}. Given the earlier observations, as by predict --obs, "
        f"the {changes} from {alone.log_score:.3f} to {aided.log_score:.3f}, with a cover of "
        f"{aided.cover:.0%}."
    ]


def scope(summary: Summary) -> str:
    sizes = summary.sizes
    errors = f" with {summary.family} errors" if summary.family != "gaussian" else ""
    fitted = f"Fitted the {summary.model} model ({summary.description}){errors}"
    if sizes.reports:
        return (
            f"{fitted} to {sizes.reports} observations around {sizes.dates} times, "
            f"{summary.period}."
        )
    return (
        f"{fitted} to {sizes.dates} dates, {summary.period}, which are worth "
        f"{sizes.effective_dates:.0f} independent ones."
    )


def extensions(summary: Summary, operators: xr.Dataset, posterior: xr.DataTree) -> list[str]:
    """What a fit that is not Gaussian found."""
    draws = posterior.children["posterior"].dataset
    sentences = [summary.choice] if summary.choice else []

    def interval(values: xr.DataArray) -> str:
        low, middle, high = np.percentile(values, [5, 50, 95])
        return f"{middle:.3g} (90%: {low:.3g} to {high:.3g})"

    def named(parameter: str) -> Iterator[tuple[str, xr.DataArray]]:
        """A joint fit has one for each variable, whose name comes first."""
        for name in (str(name) for name in draws if str(name).endswith(parameter)):
            variable = name.removesuffix(parameter).removesuffix("_")
            yield f" for {variable}" if variable else "", draws[name]

    for family in dict.fromkeys(assignments(summary.family).values() or [summary.family]):
        for name, words in family_named(family).parameters.items():
            sentences += [
                f"The {family} family's {words} {interval(x)}{of}."
                for of, x in named(name)
                if not x.shape[2:]
            ]
    sentences += [operators.attrs["family"]] if "family" in operators.attrs else []
    if "reports" in posterior.children:
        probability = posterior.children["reports"].dataset["gross_probability"]
        sentences.append(
            f"{int((probability > 0.5).sum())} of {int(probability.count())} observations are more "
            "likely gross than not. R_f is that of the sound ones."
        )
    for name in summary.settings["variance"]:
        for of, slopes in named("variance_slope"):
            slope = interval(slopes.sel(feature=name))
            sentences.append(
                f"The log of the error variance{of} has a slope of {slope} on the {name}."
            )
    if "Rf_average" in operators:
        ratio = np.trace(operators["Rf_average"].values) / np.trace(
            operators["R_predictive"].values
        )
        sentences.append(f"R_f(x_f) averages {ratio:.0%} of the error of the best linear operator.")
    return sentences


def blue_loss(states: xr.Dataset) -> str:
    (_, error), (_, score), (_, cover) = loss_table(states).iterrows()
    text = (
        f"Analysing {states.sizes['time']} held-out dates from {states.attrs['sites']} of the "
        f"sites, BLUE has a mean squared error of {error['blue']:.3g} against "
        f"{error['sampled']:.3g} for the sampled posterior (difference "
        f"{error['difference']:+.2g} +/- {error['error']:.1g}). Its log score differs by "
        f"{score['difference']:+.3f} +/- {score['error']:.3f}, and its "
        f"90% intervals hold {cover['blue']:.0%} against {cover['sampled']:.0%}."
    )
    unmixed = float(states.attrs["rhat_95th_percentile"]) > 1.1
    return text + (
        " The state's chains mixed poorly, so these figures are rough." if unmixed else ""
    )


def in_words(
    summary: Summary, operators: xr.Dataset, posterior: xr.DataTree, held_out: xr.Dataset
) -> list[str]:
    """The closing summary, a paragraph to an item."""
    return [
        scope(summary),
        trust(summary),
        size(summary, operators),
        *extensions(summary, operators, posterior),
        worth(summary, held_out),
        *predictors(summary),
        *in_time(summary, operators),
        *([blue_loss(states.dataset)] if (states := posterior.children.get("states")) else ()),
        *(f"Caution: {caution}" for caution, _ in ranked(summary.cautions)),
        *approximations(summary),
        *(f"Input: {note}." for note in summary.dropped),
    ]


def _spaced(units: str) -> str:
    return "" if units in ("", "1") else f" {units}"
