"""A finished diagnosis, and its files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_reperr import display
from bayes_reperr.archive.io.files import readable
from bayes_reperr.archive.notes import Note
from bayes_reperr.errors import InputError
from bayes_reperr.innovations import findings
from bayes_reperr.innovations.estimates import Estimates
from bayes_reperr.output import Location, has_json_keys
from bayes_reperr.records import read_tree, strict_json

MARKER = "diagnosis.json"
FILES = (MARKER, "diagnosis.nc", "groups.csv", "report.html")
FORMAT_VERSION = 1
_COLLECTIONS = ("by_distance", "matrices", "posteriors")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Estimates):
    """Beside each estimate NAME, NAME_lower and NAME_upper bound its 90% interval."""

    _files: tuple[Path, ...] = ()
    """The files of the folder that it was opened from."""

    def __repr__(self) -> str:
        return display.as_text(findings.paragraphs(self), findings.tables(self))

    def _repr_html_(self) -> str:
        return display.as_html(findings.paragraphs(self), findings.tables(self))

    @property
    def cautions(self) -> list[str]:
        return findings.cautions(self)

    def to_json(self) -> str:
        """Strict JSON, in which NaN and infinity are null."""
        groups = self.groups.reset_index().to_dict("records")
        for group in (group for group in groups if group["name"] in self.by_distance):
            group["by_distance"] = _plain(self.by_distance[group["name"]])
        content = {
            "format_version": FORMAT_VERSION,
            "groups": groups,
            "matrices": [
                {"name": name, **_plain(matrix)} for name, matrix in self.matrices.items()
            ],
            "meaning": findings.meaning(self),
            "cautions": self.cautions,
            "dropped": [asdict(note) for note in self.dropped],
            "inputs": self.inputs,
            "settings": self.settings,
        }
        return strict_json(content)


def write(diagnosis: Diagnosis, folder: Path) -> None:
    """Groups in the NetCDF file are numbered, since a name could hold any character."""
    (folder / MARKER).write_text(diagnosis.to_json() + "\n", encoding="utf-8")
    table = diagnosis.groups.reset_index().rename_axis("group").to_xarray()
    tree = xr.DataTree.from_dict(
        {"groups": table.map(lambda a: a.astype(str) if a.dtype.kind not in "if" else a)}
    )
    for collection in _COLLECTIONS:
        for number, (name, item) in enumerate(getattr(diagnosis, collection).items()):
            node = item.copy() if isinstance(item, xr.DataTree) else xr.DataTree(item.copy())
            node.attrs["name"] = name
            tree[f"{collection}/{number}"] = node
    tree.to_netcdf(folder / "diagnosis.nc", engine="netcdf4")


def load(folder: Location) -> Diagnosis:
    """Open a folder that `diagnose` wrote."""
    path = Path(folder).expanduser()
    if not (path / MARKER).is_file():
        raise InputError(f"{folder} is not a diagnosis: it has no {MARKER}. Check the path.")
    with readable(str(path / MARKER)):
        content = json.loads((path / MARKER).read_text(encoding="utf-8-sig"))
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} comes from a newer bayes-reperr. Upgrade the package.")
        record = content["inputs"], content["settings"], [Note(**n) for n in content["dropped"]]
    tree = read_tree(path / "diagnosis.nc")

    def named(collection: str) -> dict[str, xr.DataTree]:
        nodes = tree.children[collection].children if collection in tree.children else {}
        ordered = (nodes[number].copy() for number in sorted(nodes, key=int))
        return {node.attrs.pop("name"): node for node in ordered}

    by_distance, matrices = (
        {k: v.to_dataset() for k, v in named(c).items()} for c in _COLLECTIONS[:2]
    )
    groups = tree.children["groups"].to_dataset().to_dataframe().set_index("name")
    files = tuple(path.absolute() / name for name in FILES)
    return Diagnosis(groups, by_distance, matrices, named("posteriors"), *record, files)


def own_files(folder: Path) -> tuple[str, ...]:
    """The files of the diagnosis that a folder holds, if it holds one."""
    return FILES if has_json_keys(folder / MARKER, ("format_version", "groups", "matrices")) else ()


def _plain(dataset: xr.Dataset) -> dict[str, Any]:
    attrs = {k: v.item() if hasattr(v, "item") else v for k, v in dataset.attrs.items()}
    return attrs | {str(name): array.values.tolist() for name, array in dataset.variables.items()}
