"""The files of a result folder, and its summary, which tells whether this release can open it."""

import json
from pathlib import Path
from typing import Any

from bayes_reperr.archive.io.files import readable
from bayes_reperr.errors import InputError
from bayes_reperr.inference.summary import FORMAT_VERSION
from bayes_reperr.models.spec import MODELS
from bayes_reperr.results import summary_schema, upgrade

MARKER = "summary.json"
NETCDF_FILES = ("operators.nc", "posterior.nc", "held_out.nc", "model.nc")
FILES = (MARKER, "report.html", *NETCDF_FILES)
SURROGATE = "surrogate"
"""The folder inside a result that keeps its fit for new places, once that has been needed."""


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
        summary_schema.check(content)
        return upgrade.summary(content)
