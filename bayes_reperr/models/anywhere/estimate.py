"""All that a fit to observations anywhere keeps, in order to predict and to be updated."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array, triu

from bayes_reperr.archive.forecasts import climate
from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.observations import Observations
from bayes_reperr.inference import sparse
from bayes_reperr.inference.families.error_model import as_attrs, from_attrs
from bayes_reperr.models.anywhere.design import PARTS, Design
from bayes_reperr.models.anywhere.kept import KeptArchive
from bayes_reperr.models.anywhere.network import Platforms, as_dataset, as_frame
from bayes_reperr.models.anywhere.posterior import Coefficients, KernelPosterior
from bayes_reperr.models.anywhere.sums import Quadratic


@dataclass(frozen=True, eq=False)
class KernelEstimate:
    posterior: KernelPosterior
    sums: dict[str, Quadratic]
    """By part."""
    squares: np.ndarray
    """As in `WindowMoments.totals`."""
    dispersion: float
    """As `Terms.dispersion` gives it."""
    network: Platforms
    usual: pd.DataFrame
    """The baseline's errors, as `baseline.usual_errors` gives it."""
    climates: list[Climate]
    tabled: bool
    """Whether the forecast comes as a table."""
    listed: Observations | None = None
    """Sites that the user has named, in the place of the archive's stations."""
    archive: KeptArchive | None = None
    """Folders of format 7 have none."""

    @property
    def sites(self) -> Observations:
        return self.listed or self.network.stations

    def to_tree(self) -> xr.DataTree:
        posterior = self.posterior
        groups: dict[str, xr.Dataset | xr.DataTree] = {
            "model": xr.Dataset(
                {"design": ("byte", np.frombuffer(posterior.design.to_json().encode(), "u1"))},
                attrs={"tabled": int(self.tabled), "dispersion": self.dispersion},
            ),
            "moments": xr.Dataset({"totals": (("window", "variable", "total"), self.squares)}),
            "network": self.network.to_tree(),
            "usual": as_dataset(self.usual),
            "climates": climate.to_tree(self.climates),
        }
        for part, (mean, departures, sd) in zip(PARTS, posterior.parts, strict=True):
            information, information_vector, root = self.sums[part]
            arrays = {
                "mean": ("coefficient", mean),
                "departures": (("coefficient", "draw"), departures),
                "sd": ("group", sd),
                "pull": ("coefficient", information_vector),
                "root": (("row", "coefficient"), root),
            }
            groups[part] = xr.Dataset(arrays).assign(
                sparse.to_variables("information", triu(information, format="csr"))
            )
        if self.listed:
            groups["listed"] = as_dataset(self.listed.rows)
        if self.archive:
            groups["archive"] = self.archive.to_tree()
        for index, family in enumerate(posterior.families):
            groups[f"family{index}"] = xr.Dataset(attrs=as_attrs(family))
        return xr.DataTree.from_dict(groups)

    @classmethod
    def from_tree(cls, stored: xr.DataTree) -> "KernelEstimate":
        groups = stored.children
        model = groups["model"].dataset
        parts = {part: groups[part].to_dataset() for part in PARTS}
        design = Design.from_json(model["design"].values.tobytes().decode())
        families = (from_attrs(groups[f"family{i}"].attrs) for i in range(len(design.variables)))
        coefficients = (
            Coefficients(dataset["mean"].values, dataset["departures"].values, dataset["sd"].values)
            for dataset in parts.values()
        )
        return cls(
            KernelPosterior(design, tuple(families), *coefficients),
            {
                part: Quadratic(
                    _whole(sparse.from_variables("information", dataset)),
                    dataset["pull"].values,
                    dataset["root"].values,
                )
                for part, dataset in parts.items()
            },
            groups["moments"].dataset["totals"].values,
            float(model.attrs["dispersion"]),
            network := Platforms.from_tree(groups["network"], design),
            as_frame(groups["usual"].to_dataset()),
            climate.from_tree(groups["climates"]),
            bool(model.attrs["tabled"]),
            network.latest.holding(as_frame(groups["listed"].to_dataset()))
            if "listed" in groups
            else None,
            KeptArchive.from_tree(groups["archive"], network.latest)
            if "archive" in groups
            else None,
        )


def _whole(upper: csr_array) -> csr_array:
    return csr_array(upper + triu(upper, 1).T)
