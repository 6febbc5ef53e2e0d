"""Check that a summary.json has all that later commands take from it."""

from collections.abc import Mapping
from types import NoneType
from typing import Any

_TEXT = (str, NoneType)
_NUMBER = (int, float, NoneType)
_OF_THE_SUMMARY: dict[str, Any] = {
    **dict.fromkeys(("description", "units", "period"), str),
    **dict.fromkeys(("settings", "inputs", "sizes", "versions", "held_out", "drift"), dict),
    **dict.fromkeys(("failures", "cautions", "dropped"), list),
    "seed": int,
}
_SINCE_FORMAT_1: dict[str, Any] = {
    "var": _TEXT,
    "truth_var": _TEXT,
    "level": _NUMBER,
    "select": dict,
    "match_days": bool,
    "periodic": bool,
    "instrument_sd": _NUMBER,
    "forecast_columns": list,
    "table": dict,
    "cycles": list,
    "covariates": (list, NoneType),
    "form": _TEXT,
}
_OF_TABLES: dict[str, Any] = {
    "columns": dict,
    "decimal": _TEXT,
    "date_order": _TEXT,
    "timezone": _TEXT,
}
_SINCE_FORMAT_2: dict[str, Any] = {"family": str, "variance": list}


def check(summary: Mapping[str, Any]) -> None:
    """Raise a ValueError that names the first thing that a later command would miss."""
    _check_types(summary, _OF_THE_SUMMARY, "it")
    _check_types(summary["inputs"], {"forecast": dict}, "inputs")
    for role, source in summary["inputs"].items():
        if source is not None:
            _check_types(source, {"sources": list, "variable": str}, f"the record of {role}")
    _check_types(summary["settings"], _SINCE_FORMAT_1, "settings")
    _check_types(summary["settings"]["table"], _OF_TABLES, "the settings of tables")
    if summary["format_version"] >= 2:
        _check_types(summary["settings"], _SINCE_FORMAT_2, "settings")


def _check_types(record: Mapping[str, Any], types: Mapping[str, Any], title: str) -> None:
    for key, expected in types.items():
        if key not in record or not isinstance(record[key], expected):
            raise ValueError(f"{title} has no valid '{key}'")
