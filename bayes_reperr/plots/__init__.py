"""The plots of the reports, for figures of your own.

Each takes a `Fit`, a `Diagnosis`, an `Experiment` or an `Overview`, draws on the Matplotlib axes
`ax` or on new ones, and returns them. One that does not apply raises an `InputError`.
"""

from bayes_reperr.plots.checks import (
    bias_by_state,
    bias_reliability,
    calibration,
    chain_traces,
    correlation_by_distance,
    posterior_against_exact,
    score_by_fold,
)
from bayes_reperr.plots.experiments import analysis_errors, analysis_gains
from bayes_reperr.plots.innovations import (
    against_assumed,
    correlation_matrix,
    covariance_by_distance,
    mean_innovations,
    split,
)
from bayes_reperr.plots.layers import error_profile, layer_correlations
from bayes_reperr.plots.maps import bias_map, error_map, length_map, map_row
from bayes_reperr.plots.overview import innovation_map, paired_series
from bayes_reperr.plots.parameters import prior_against_posterior, spectrum, transfer
from bayes_reperr.plots.shapes import (
    gross_errors,
    normal_quantiles,
    state_posterior,
    variance_reliability,
)

__all__ = [
    "against_assumed",
    "analysis_errors",
    "analysis_gains",
    "bias_by_state",
    "bias_map",
    "bias_reliability",
    "calibration",
    "chain_traces",
    "correlation_by_distance",
    "correlation_matrix",
    "covariance_by_distance",
    "error_map",
    "error_profile",
    "gross_errors",
    "innovation_map",
    "layer_correlations",
    "length_map",
    "map_row",
    "mean_innovations",
    "normal_quantiles",
    "paired_series",
    "posterior_against_exact",
    "prior_against_posterior",
    "score_by_fold",
    "spectrum",
    "split",
    "state_posterior",
    "transfer",
    "variance_reliability",
]
