"""The errors of usual practice: one bias and one variance for each platform."""

import pandas as pd

from bayes_reperr.archive.observations import Observations

_FEWEST_OBSERVATIONS = 5


def usual_errors(observations: Observations) -> pd.DataFrame:
    """The mean and the variance of the innovations, by platform and for each whole variable."""
    rows = observations.rows[["variable", "site"]].assign(
        innovation=observations["value"] - observations["forecast"]
    )
    rows = pd.concat([rows[rows["site"] != ""], rows.assign(site="")])
    moments = (
        rows.groupby(["variable", "site"])["innovation"].agg(["count", "mean", "var"]).reset_index()
    )
    enough = (moments["count"] >= _FEWEST_OBSERVATIONS) & (moments["var"] > 0)
    return moments[enough].drop(columns="count")


def usual_at(usual: pd.DataFrame, observations: Observations) -> pd.DataFrame:
    """Each observation's row of the `usual_errors`: its platform's, or else its variable's."""
    keys = observations.rows[["variable", "site"]]
    return keys.merge(usual, "left").fillna(keys.assign(site="").merge(usual, "left"))
