"""What was understood of a fit's input, before anything is fitted."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_reperr import display
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import Inputs
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.layers import Layer, common_units, describing
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.archive.training.matchups import Matchups
from bayes_reperr.archive.units import convert, same, size_of_unit
from bayes_reperr.errors import listing, so_many

_ROLES = {
    "truth": "The truth",
    "obs": "The observations",
    "forecast": "The forecast",
    "predictors": "The predictors",
}


@dataclass(frozen=True, eq=False, repr=False)
class Overview:
    """The outcome of `check`."""

    pairs: xr.Dataset
    """`observed` and the interpolated `forecast`, (time, site), in the forecast's units.

    For observations anywhere, they run along `report`.
    """
    mean_latitude: float | None
    """Of the sites, in degrees. It is None on a plane that is not tied to the Earth."""
    understood: list[str]
    """The sources, dates, places and units, in words."""
    cautions: list[str]
    """Signs that the input is not what it was taken for."""
    left_out: list[str]
    """What was left out or reinterpreted, and why."""
    _coarse: Cells

    @classmethod
    def of(cls, archive: Archive, network: SiteNetwork, inputs: Inputs, notes: Notes) -> "Overview":
        observed = archive.seen_by(network.truth_operator)
        values = np.array([observed, archive.forecast @ network.forecast_operator.T])
        sites = network.sites
        layers = _in_forecast_units(archive, inputs)
        for (layer, units), columns in zip(layers, sites.points.by_layer.values(), strict=True):
            values[..., columns] = convert(values[..., columns], layer.units, units, "the values")
        shown = [replace(layer, units=units) for layer, units in layers]
        if sites.points.layers:
            sites = replace(sites, points=replace(sites.points, layers=tuple(shown)))
        dims = ("time", "site")
        attrs = {"units": common_units(shown)}
        pairs = xr.Dataset(
            {"observed": (dims, values[0], attrs), "forecast": (dims, values[1], attrs)},
            {"time": archive.dates.values, **sites.coordinates},
        )
        points = archive.projection.on_sphere(sites.points) if archive.projection else sites.points
        latitude = float(points.positions[:, 0].mean()) if points.geometry.spherical else None
        understood = [
            *(_source(_ROLES[role], inputs[role] or {}) for role in _ROLES if role in inputs),
            _when(archive),
            _where(archive, network, listed=inputs.get("sites") is not None),
            *(
                _how_far(
                    pairs.isel(site=columns), units, layer.units, layer.label * (len(layers) > 1)
                )
                for (layer, units), columns in zip(
                    layers, sites.points.by_layer.values(), strict=True
                )
            ),
        ]
        return cls(pairs, latitude, understood, notes.cautions, _sentences(notes), archive.coarse)

    @classmethod
    def of_matchups(cls, matchups: Matchups, notes: Notes) -> "Overview":
        """Each platform counts as a site, and so does each place of an unnamed observation."""
        observations, climates, inputs, _ = matchups
        fitted = observations.variables
        values = np.array([observations["value"], observations["forecast"]])
        shown = tuple(
            replace(variable, units=variable.native_units or variable.units) for variable in fitted
        )
        for layer, units, members in zip(fitted, shown, observations.by_variable, strict=True):
            values[:, members] = convert(values[:, members], layer.units, units.units, "the values")
        axes = list(observations.geometry.names)
        attrs = {"units": common_units(shown)}
        places = (
            observations.rows[axes]
            .where(observations.rows["site"] == "")
            .assign(site=observations["site"])
        )
        site = places.groupby(list(places), dropna=False).ngroup().to_numpy()
        date = np.unique(observations["window"], return_inverse=True)[1]
        labels = {"date": date, "site": site, "layer": observations["variable"]}
        pairs = xr.Dataset(
            {"observed": ("report", values[0], attrs), "forecast": ("report", values[1], attrs)},
            {
                "time": observations.dates.values,
                **replace(observations, variables=shown).coordinates("report"),
            },
        ).assign_coords({name: ("report", label) for name, label in labels.items()})
        latitude = float(observations.rows.groupby(site)[axes[0]].mean().mean())
        named = len(set(observations["site"]) - {""})
        understood = [
            *(_source(_ROLES[role], inputs[role] or {}) for role in _ROLES if role in inputs),
            f"The {len(observations)} observations lie in {observations.points.extent}, and around "
            f"{date.max() + 1} times, {observations.dates}. They come from {named} named "
            f"platforms, and {(observations['site'] == '').sum()} have no name. The anywhere model "
            "would be fitted.",
            *(
                _how_far(
                    pairs.isel(report=members),
                    units.units,
                    layer.units,
                    layer.variable * (len(fitted) > 1),
                )
                for layer, units, members in zip(
                    fitted, shown, observations.by_variable, strict=True
                )
            ),
        ]
        cells = Cells(climates[0].grid, np.flatnonzero(np.isfinite(climates[0].mean)))
        return cls(
            pairs,
            latitude if observations.geometry.spherical else None,
            understood,
            notes.cautions,
            _sentences(notes),
            cells,
        )

    @property
    def dates(self) -> int:
        return self.pairs.sizes["time"]

    @property
    def sites(self) -> int:
        return len(np.unique(self.pairs["site"]))

    @property
    def innovations(self) -> xr.DataArray:
        """Observed minus interpolated forecast, with NaN in gaps."""
        return self.pairs["observed"] - self.pairs["forecast"]

    @property
    def reports(self) -> int:
        """The number of paired values."""
        return int(self.innovations.count())

    @property
    def mean_innovation(self) -> float:
        """This and `sd_innovation` are NaN for variables in different units."""
        return np.nan if self._mixed else float(self.innovations.mean())

    @property
    def sd_innovation(self) -> float:
        return np.nan if self._mixed else float(self.innovations.std())

    @property
    def units(self) -> str:
        return self.pairs["forecast"].attrs["units"]

    @property
    def _mixed(self) -> bool:
        return "units" in self.pairs.coords and len(set(self.pairs["units"].values)) > 1

    @property
    def notes(self) -> list[str]:
        return [*self.cautions, *self.left_out]

    def to_json(self) -> str:
        numbers = "dates", "sites", "reports", "mean_latitude", "mean_innovation", "sd_innovation"
        content = {name: getattr(self, name) for name in (*numbers, "notes", "cautions")}
        content |= {name: None for name in numbers[-2:] if np.isnan(content[name])}
        if "variable" in self.pairs.coords:
            content["variables"] = [
                {
                    "variable": name,
                    "units": innovations["units"].values[0],
                    "reports": int(innovations.count()),
                    "mean_innovation": float(innovations.mean()),
                    "sd_innovation": float(innovations.std()),
                }
                for name, innovations in self.innovations.groupby("variable")
            ]
        return json.dumps(content | {"units": self.units}, indent=2)

    def __repr__(self) -> str:
        return display.as_text(self._paragraphs(), {})

    def _repr_html_(self) -> str:
        return display.as_html(self._paragraphs(), {})

    def _paragraphs(self) -> list[str]:
        heading = "Left out or reinterpreted:" if self.left_out else "Nothing was left out."
        return [
            *self.understood,
            heading,
            *(f"- {note}" for note in self.left_out),
            *(f"Caution: {caution}" for caution in self.cautions),
        ]


def _sentences(notes: Notes) -> list[str]:
    return [f"{(text := str(note))[0].upper()}{text[1:]}." for note in notes]


def _in_forecast_units(archive: Archive, inputs: Inputs) -> list[tuple[Layer, str]]:
    """Each observed layer, with the units that the forecast's files have it in."""
    if not archive.fine.layers:
        stated = str((inputs["forecast"] or {})["units"] or archive.units)
        return [(Layer("", units=archive.units), stated)]
    sources = archive.coarse.layers
    return [
        (layer, sources[describing(sources, layer)[0]].native_units or layer.units)
        for layer in archive.fine.layers
    ]


def _source(subject: str, record: dict[str, Any]) -> str:
    statistic = record["statistic"]
    parts = [
        f"'{record['variable']}'" if record["variable"] else "the values",
        f" of {listing(record['sources'], 3)}",
        f", at {record['level']}" if record["level"] else "",
        f", the {statistic} over an interval" if statistic not in ("", "point") else "",
        f", in {record['units']}" if record["units"] else ", with no units stated",
    ]
    return f"{subject}: {''.join(parts)}."


def _when(archive: Archive) -> str:
    dates = archive.dates
    step = usual_step(archive.dates)
    if dates.calendar == "steps":
        return f"The sources share {len(dates)} steps, {dates}. Neither has dates."
    size, unit = next(
        (round(step * count, 1), unit)
        for count, unit in ((1, "day"), (24, "hour"), (1440, "minute"))
        if step * count >= 1 or unit == "minute"
    )
    calendar = "UTC" if dates.calendar == "standard" else f"{dates.calendar} calendar"
    return (
        f"The sources share {len(dates)} dates, {dates} ({calendar}), most often "
        f"{so_many(size, unit)} apart."
    )


def _where(archive: Archive, network: SiteNetwork, *, listed: bool) -> str:
    def cells(whose: str, used: Cells) -> str:
        spacing = f"{used.grid.spacing:.3g} {used.grid.geometry.units}".strip()
        return f" {len(used)} cells of the {whose} are used" + (
            f", {spacing} apart" if len(used) > 1 else ""
        )

    chosen = ", spread evenly over the truth," if archive.kind == "field" and not listed else ""
    text = f"The {len(network.sites)} sites{chosen} lie in {network.sites.points.extent}."
    if archive.kind == "field":
        text += cells("truth", archive.fine) + "."
    if archive.kind == "columns":
        return f"{text} The forecast is given at the sites."
    return text + cells("forecast", archive.coarse) + "."


def _how_far(pairs: xr.Dataset, units: str, fit_units: str, layer: str) -> str:
    innovations = pairs["observed"] - pairs["forecast"]
    of_layer = f" of {layer}" if layer else ""
    both = np.array([pairs["observed"], pairs["forecast"].where(innovations.notnull())])
    a, b = (np.nan_to_num(values - mean_of_present(values)).ravel() for values in both)
    spread = np.linalg.norm(a) * np.linalg.norm(b)
    mean = float(innovations.mean())
    sd = float(innovations.std())
    shown = f" {units}" if units else ""
    text = (
        f"Over {int(innovations.count())} pairs{of_layer}, the observed minus the interpolated "
        f"forecast has a mean of {mean:.3g}{shown} and a standard deviation of {sd:.3g}{shown}."
    )
    if not same(units, fit_units):
        size = size_of_unit(units, fit_units)
        text += f" A fit would be in {fit_units}"
        text += (
            f", where those are {size * mean:.3g} and {size * sd:.3g}"
            if abs(size - 1) > 1e-9
            else ""
        )
        text += "."
    about = "About each site's mean, their" if "site" in pairs.dims else "Their"
    related = f" {about} correlation is {a @ b / spread:.2f}." if spread else ""
    return text + related
