"""The data files of a result folder."""

from pathlib import Path

from bayes_reperr.archive.io.files import readable
from bayes_reperr.inference.anywhere.estimate import Anywhere
from bayes_reperr.inference.estimate import Estimate
from bayes_reperr.inference.models.registry import stored_model
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.inference.results.outline import MARKER, read_summary
from bayes_reperr.inference.results.summary import Summary
from bayes_reperr.inference.spec import ANYWHERE
from bayes_reperr.records import read_tree, write_dataset


def write(fit: Fit, folder: Path) -> None:
    (folder / MARKER).write_text(fit.summary.to_json(), encoding="utf-8")
    write_dataset(fit.operators, folder / "operators.nc")
    write_dataset(fit.held_out, folder / "held_out.nc")
    fit.posterior.to_netcdf(folder / "posterior.nc", engine="netcdf4")
    fit._contents.to_tree().to_netcdf(folder / "model.nc", engine="netcdf4")


def read(folder: Path) -> Fit:
    with readable(str(folder / MARKER)):
        summary = Summary.from_content(read_summary(folder))
    operators, posterior, held_out, model = (
        read_tree(folder / f"{name}.nc") for name in ("operators", "posterior", "held_out", "model")
    )
    contents = (
        Anywhere.from_tree(model)
        if summary.model == ANYWHERE
        else Estimate.from_tree(model, stored_model(summary.model, model.children["model"]))
    )
    return Fit(operators.to_dataset(), posterior, held_out.to_dataset(), summary, contents)
