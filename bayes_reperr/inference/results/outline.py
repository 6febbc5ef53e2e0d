"""What new input must be read against: a fit's settings, units, cells and sites.

It comes from a result folder without JAX, so bad input is refused before that is loaded.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.files import readable
from bayes_reperr.archive.matching.pairing import Kind
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.errors import InputError
from bayes_reperr.inference.spec import MODELS

if TYPE_CHECKING:
    from bayes_reperr.inference.results.fit import Fit

MARKER = "summary.json"
FORMAT_VERSION = 4
"""docs/results.md says what each format added."""


@dataclass(frozen=True, eq=False)
class Outline:
    settings: dict[str, Any]
    variable: str
    """The forecast's."""
    units: str
    kind: Kind
    coarse: Cells
    sites: xr.DataArray
    """Their names, with their positions as coordinates."""
    calendar: str

    @classmethod
    def of(cls, fit: "Fit") -> "Outline":
        summary, estimate = fit.summary, fit._estimate
        return cls(
            summary.settings,
            summary.inputs["forecast"]["variable"],
            summary.units,
            estimate.kind,
            estimate.coarse,
            fit.operators["site"],
            Dates(fit.held_out["time"].values).calendar,
        )

    @classmethod
    def read(cls, folder: Path) -> "Outline":
        def part(name: str, labels: str, group: str | None = None) -> xr.Dataset:
            path = folder / f"{name}.nc"
            with readable(str(path)), xr.open_dataset(path, engine="netcdf4", group=group) as file:
                return file[labels.split() or list(map(str, file))].load()

        summary = read_summary(folder)
        with readable(str(folder / MARKER)):
            return cls(
                summary["settings"],
                summary["inputs"]["forecast"]["variable"],
                summary["units"],
                part("model", "noise_sd", "means").attrs["kind"],
                Cells.from_dataset(part("model", "", "coarse")),
                part("operators", "instrument_sd")["site"],
                Dates(part("held_out", "time")["time"].values).calendar,
            )


def read_summary(folder: Path) -> dict[str, Any]:
    """The parsed summary of a folder that this release can open."""
    if (folder / "diagnosis.json").is_file():
        raise InputError(f"{folder} is a diagnosis, not a fit. Open it with innovations.load.")
    if not (folder / MARKER).is_file():
        raise InputError(f"{folder} is not a result folder: it has no {MARKER}. Check the path.")
    with readable(str(folder / MARKER)):
        content: dict[str, Any] = json.loads((folder / MARKER).read_text(encoding="utf-8-sig"))
        if content["format_version"] > FORMAT_VERSION or content["model"] not in (*MODELS, "user"):
            raise InputError(
                f"{folder} comes from a newer bayes-reperr (format {content['format_version']}, "
                f"model {content['model']}). Upgrade the package to open it."
            )
    return content
