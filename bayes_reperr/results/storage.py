"""The data files of a result folder."""

from pathlib import Path

from bayes_reperr.archive.io.files import readable
from bayes_reperr.inference.record import FitRecord
from bayes_reperr.inference.summary import Summary
from bayes_reperr.models.registry import stored_estimate
from bayes_reperr.records import read_tree, strict_json, write_dataset
from bayes_reperr.results import integrity, upgrade
from bayes_reperr.results.folder import MARKER, NETCDF_FILES, read_summary
from bayes_reperr.results.integrity import FINGERPRINT


def fingerprint_of(record: FitRecord) -> str:
    return integrity.fingerprint(strict_json(record.summary.to_content()), record.operators)


def write(record: FitRecord, folder: Path) -> None:
    stamp = {FINGERPRINT: fingerprint_of(record)}
    text = strict_json(record.summary.to_content() | stamp, ensure_ascii=False)
    (folder / MARKER).write_text(text + "\n", encoding="utf-8")
    write_dataset(record.operators.assign_attrs(stamp), folder / "operators.nc")
    write_dataset(record.held_out.assign_attrs(stamp), folder / "held_out.nc")
    trees = {"posterior.nc": record.posterior, "model.nc": record.estimate.to_tree()}
    for name, tree in trees.items():
        stamped = tree.copy()
        stamped.attrs = tree.attrs | stamp
        stamped.to_netcdf(folder / name, engine="netcdf4")


def read(folder: Path) -> FitRecord:
    content = read_summary(folder)
    integrity.check_fingerprints(folder, {MARKER: content.get(FINGERPRINT)}, NETCDF_FILES)
    with readable(str(folder / MARKER)):
        summary = Summary.from_content(content)
    trees = {name: read_tree(folder / name) for name in NETCDF_FILES}
    if FINGERPRINT not in content:
        with readable(str(folder)):
            integrity.check_contents(folder, trees, summary.sizes.sites)
    for tree in trees.values():
        tree.attrs.pop(FINGERPRINT, None)
    return FitRecord(
        operators=trees["operators.nc"].to_dataset(),
        posterior=trees["posterior.nc"],
        held_out=trees["held_out.nc"].to_dataset(),
        summary=summary,
        estimate=stored_estimate(summary.model, upgrade.model(trees["model.nc"])),
    )
