"""The effects that add up to one variable's bias, and to each aspect of its covariance."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import lsqr

from bayes_reperr.archive.forecasts.sampling import OWN
from bayes_reperr.archive.observations import COVARIATE, REGRESSOR, USUAL, Observations
from bayes_reperr.archive.series.cycles import CYCLES
from bayes_reperr.models.anywhere.basis import Knots, of_names, times, unspanned

BROAD, FINE, SHADOW = "broad bias", "fine bias", "shadow"
"""The bias is the sum of the first two, and `least_squares` says why they are apart.

The shadow is no part of it. It takes up whatever the differences between neighbours say of the
broad bias, which would otherwise go into the fine one.
"""
_KNOTS = (12, 48, 192, 768)
"""At each resolution. The bias has them all."""
_CURVE_KNOTS = 5
_LEVEL_KNOTS = 10
_OBSERVATIONS_A_KNOT = 15
_MOST_OWN_SLOPES = 1500
MOST_PLATFORMS = 5000
"""Over all variables. Those with the most observations have coefficients of their own."""
_MOST_WINDOWS = 1000
"""So many windows, those with the most observations, have coefficients of their own."""
_WINDOWS_OF_CYCLES = 140
"""With fewer, a cycle in the size cannot be told from the windows' own sizes."""
WINDOW = "window"
"""Names the effect that makes all the errors of one time larger or smaller, as a storm does."""
_FARTHEST = 4.0
"""In standard deviations. The covariance is not extrapolated further along any covariate."""
_UNNAMED = "unnamed "


class Effect(NamedTuple):
    """Coefficients that share a normal prior about zero."""

    aspect: str
    name: str
    basis: csr_array
    sd: float | None = None
    """Of that prior, unless it is to be inferred."""
    unseen: np.ndarray | None = None
    """In each row, the prior variance over sd^2 of what the fit has no coefficient for."""

    def of(self, aspect: str, sd: float | None = None) -> Self:
        return self._replace(aspect=aspect, sd=sd)

    def slopes(self, aspect: str, regressors: np.ndarray, name: str = "slopes") -> "Effect":
        """This effect on the slope of each regressor."""
        unseen = np.asarray(self.unseen) * (regressors**2).sum(axis=1)
        return Effect(aspect, f"{name} by {self.name}", times(self.basis, regressors), None, unseen)


class _Bases(NamedTuple):
    """What several aspects share, at some observations."""

    values: pd.DataFrame
    """The standardised columns."""
    ones: csr_array
    places: list[Effect]
    """From the coarsest resolution to the finest."""
    platform: Effect
    kind: Effect


@dataclass(frozen=True)
class Effects:
    """The constants that a variable's bases take from its observations. All are plain data."""

    centre: float
    unit: float
    """These two standardise the innovations."""
    scalings: dict[str, list[float]]
    """The mean and the deviation of each column that is used."""
    features: list[str]
    """Those of the columns that only the covariance depends on."""
    knots: list[Knots]
    curves: dict[str, Knots]
    """Along each standardised covariate or feature."""
    usual: list[list[float]]
    """Each standardised regressor's and covariate's mean near each of the finest knots."""
    own_slopes: int
    """How many of the regressors each platform has a slope of its own on."""
    platforms: list[str]
    offsets: list[float]
    """How far each platform's mean forecast lies from that near the knots, if no field says."""
    kinds: list[str]
    last_day: float
    """That of the last window."""
    windows: list[float] = field(default_factory=list)
    """The days of those that have a size of their own."""
    length_follows_forecast: bool = False
    """Whether the features act on the length too, as they do in some stored fits."""
    in_time: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each cycle and for any drift, the mean of each of its columns."""
    own_terms: bool = False
    """Whether each platform has those terms of its own."""
    size_has_cycles: bool = False

    @classmethod
    def of(
        cls,
        observations: Observations,
        innovations: np.ndarray,
        features: list[str],
        in_time: Mapping[str, Iterable[str]],
        share: float,
    ) -> Self:
        """This variable may take a `share` of what the model can afford."""
        term_means = {
            name: observations.rows[list(terms)].mean().to_dict() for name, terms in in_time.items()
        }
        terms = ChainMap(*term_means.values())
        names = [
            OWN[0],
            *(name for name in observations.named(REGRESSOR) if name not in terms),
            *observations.named(COVARIATE),
            "level",
            *features,
        ]
        moments = {
            name: [observations.rows[name].mean(), observations.rows[name].std()] for name in names
        }
        scalings = {
            name: list(map(float, m)) for name, m in moments.items() if m[1] > 1e-9 * abs(m[0])
        }
        places = np.unique(observations.geometry.cartesian(observations.points.positions), axis=0)
        most = min(
            len(observations) / _OBSERVATIONS_A_KNOT, len(places) / 3, 2 * share * _KNOTS[-1]
        )
        knots = Knots.over(places, [_KNOTS[0], *(count for count in _KNOTS[1:] if count <= most)])
        curves = dict[str, Knots]()
        for name in (name for name in scalings if name not in _regressors(scalings)):
            mean, sd = scalings[name]
            values = ((observations.rows[name].dropna() - mean) / sd).clip(-_FARTHEST, _FARTHEST)
            values = np.unique(values)[:, None]
            count = min(_LEVEL_KNOTS if name == "level" else _CURVE_KNOTS, len(values) - 1)
            if count > 1 and (curve_knots := Knots.over(values, [count])):
                curves[name] = curve_knots[0]
        weights = _weights(knots, observations.geometry.cartesian(observations.points.positions))
        values = _standardised(observations, scalings)[_centred(scalings)]
        totals, counts = (weights.T @ x.to_numpy(float) for x in (values.fillna(0), values.notna()))
        platforms = len(set(observations["site"]) - {""})
        low, centre, high = np.percentile(innovations, [2.3, 50, 97.7])
        return cls(
            float(centre),
            float((high - low) / 4 or innovations.std()),
            scalings,
            [name for name in features if name in scalings],
            knots,
            curves,
            (totals / counts.clip(1e-9)).tolist(),
            int(share * _MOST_OWN_SLOPES // max(platforms, 1)),
            [],
            [],
            [],
            -np.inf,
            in_time=term_means,
            own_terms=0 < platforms * len(terms) <= share * _MOST_OWN_SLOPES,
            size_has_cycles=len(observations.dates) >= _WINDOWS_OF_CYCLES,
        ).extended(observations, share)

    def extended(self, observations: Observations, share: float) -> Self:
        """With any new platforms and kinds after the old ones."""

        def added(known: list, names: np.ndarray, most: int = MOST_PLATFORMS) -> list:
            counts = pd.Series(names).value_counts().drop(["", *known], errors="ignore")
            room = int(share * most) - len(known)
            return [*known, *sorted(counts.sort_index().nlargest(room).index)]

        platforms = added(self.platforms, observations["site"])
        new = pd.Series(0.0, platforms[len(self.platforms) :])
        if len(new) and OWN[0] in self.scalings and USUAL + OWN[0] not in observations.rows:
            anomalies = (_standardised(observations, self.scalings) - self._usual(observations))[
                OWN[0]
            ]
            new = _of_platform(observations, anomalies.fillna(0).to_numpy(), self.knots)[new.index]
        return replace(
            self,
            platforms=platforms,
            offsets=[*self.offsets, *new.tolist()],
            kinds=added(self.kinds, _kinds(observations)),
            windows=added(self.windows, observations["window"], _MOST_WINDOWS),
            last_day=float(observations["window"].max(initial=self.last_day)),
        )

    @property
    def regressors(self) -> list[str]:
        return _regressors(self.scalings)

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.scalings if name == "level" or name.startswith(COVARIATE)]

    def kinds_of(self, observations: Observations) -> np.ndarray:
        """Each observation's kind. Named and unnamed ones differ, unless the fit has only one."""
        kinds = pd.Series(_kinds(observations), dtype=object)
        for kind in set(kinds) - set(self.kinds):
            other = kind.removeprefix(_UNNAMED) if kind.startswith(_UNNAMED) else _UNNAMED + kind
            kinds = kinds.mask(kinds == kind, other) if other in self.kinds else kinds
        return kinds.to_numpy()

    def has_own_part(self, observations: Observations) -> np.ndarray:
        """Whether each comes from a platform, as any does that is not of a kind without names."""
        nameless = [kind for kind in self.kinds if kind.startswith(_UNNAMED)]
        apart = ~pd.Index(self.kinds_of(observations), dtype=object).isin(nameless)
        return np.asarray(apart & bool(self.platforms))

    def at(self, observations: Observations, *, typical: bool = False) -> Iterator[Effect]:
        """Every effect at these observations. Whatever is not known of one takes its mean.

        With `typical`, the observations stand for no platform in particular, and the mean kind.
        """
        platforms = of_names(observations["site"], self.platforms)
        kinds = of_names(self.kinds_of(observations), self.kinds if len(self.kinds) > 1 else [])
        stranger = self.has_own_part(observations) * unspanned(platforms)
        other_kind = unspanned(kinds)
        offsets = platforms @ np.array(self.offsets)
        if typical:
            kinds = csr_array(np.full(kinds.shape, 1 / max(kinds.shape[1], 1)))
            platforms = 0 * platforms
            other_kind = 0 * other_kind
            stranger = np.full(len(observations), 1.0 * bool(self.platforms))
        places = observations.geometry.cartesian(observations.points.positions)
        fields = [knots.at(places) for knots in self.knots]
        windows = of_names(observations.rows.reindex(columns=["window"])["window"], self.windows)
        bases = _Bases(
            _standardised(observations, self.scalings),
            csr_array(np.ones((len(observations), 1))),
            [Effect("", f"place, {x.shape[1]} knots", x, unseen=unspanned(x)) for x in fields],
            Effect("", "platform", platforms, unseen=stranger),
            Effect("", "kind", kinds, unseen=other_kind),
        )
        yield from self._of_bias(bases, self._usual(observations), offsets)
        yield from self._of_covariance(bases)
        yield Effect("size", WINDOW, windows, unseen=unspanned(windows))
        for name, means in self.in_time.items():
            terms = observations.rows.reindex(columns=list(means)) - pd.Series(means)
            yield from self._of_terms(name, terms, bases)

    def _of_terms(self, name: str, terms: pd.DataFrame, at: _Bases) -> Iterator[Effect]:
        """The effects of one cycle, or of the drift. A row at no time has NaN."""
        values = terms.fillna(0).to_numpy()
        yield Effect(BROAD, name, csr_array(values))
        for place in at.places[:1]:
            yield place.slopes(BROAD, values, name)
        if self.own_terms:
            yield at.platform.slopes(FINE, values, name)
            spread = hstack([at.ones, *(place.basis for place in at.places[:1])], format="csr")
            yield Effect(SHADOW, name, times(spread, values), 0.3)
        if name in CYCLES and self.size_has_cycles:
            mean_squares = terms.isna().to_numpy().sum(axis=1) / 2
            yield Effect("size", name, csr_array(values), unseen=mean_squares)

    def _of_bias(self, at: _Bases, usual: pd.DataFrame, offsets: np.ndarray) -> Iterator[Effect]:
        anomalies = at.values - usual.reindex(columns=at.values.columns, fill_value=0)
        platform_offsets = np.outer(offsets, [name == OWN[0] for name in self.regressors])
        slopes = (anomalies[self.regressors] - platform_offsets).fillna(0).to_numpy()
        is_probe = np.isin(self.regressors, OWN[1:])
        smooth = slopes[:, ~is_probe]
        probes = slopes[:, is_probe]
        first = slopes[:, :1]

        yield Effect(BROAD, "constant", at.ones, 5.0)
        yield from (place.of(BROAD) for place in at.places[:2])
        yield Effect(BROAD, "climate", _linear(usual.filter([OWN[0], *self.covariates])))
        # Any probes would take over whatever these slopes were shrunk by.
        yield Effect(BROAD, "slopes", csr_array(smooth), 2.0 if is_probe.any() else None)
        covariates = _linear(at.values[self.covariates])
        yield Effect(BROAD, "slopes by covariate", times(covariates, first))
        for place, regressors in zip(at.places, (smooth, first), strict=False):
            yield place.slopes(BROAD, regressors)
        yield Effect(BROAD, "curves", self._curves(at, self.covariates))

        yield from (place.of(FINE) for place in at.places[2:])
        yield Effect(FINE, "covariates", _linear(anomalies[self.covariates]), 1.0)
        yield from (at.kind.of(FINE), at.platform.of(FINE))
        yield Effect(FINE, "probes", csr_array(probes))
        for place in at.places[:1]:
            yield Effect(FINE, "probes by place", times(place.basis, probes))
        by_platform = smooth[:, : self.own_slopes * bool(self.platforms)]
        yield at.platform.slopes(FINE, by_platform)

        spread = hstack([at.ones, *(place.basis for place in at.places[:2])], format="csr")
        yield Effect(SHADOW, "place", spread, 0.5)
        yield Effect(SHADOW, "slopes", times(spread, by_platform), 0.3)

    def _of_covariance(self, at: _Bases) -> Iterator[Effect]:
        names = [*self.covariates, *self.features]
        bounded = at.values.clip(-_FARTHEST, _FARTHEST)
        linear = _linear(bounded[names])

        yield Effect("size", "constant", at.ones, 2.0)
        yield Effect("size", "covariates", linear)
        yield from (place.of("size") for place in at.places[:2])
        yield Effect("size", "curves", self._curves(at, names))
        yield at.platform.of("size")

        yield Effect("length", "constant", at.ones, 2.0)
        stretching = names if self.length_follows_forecast else self.covariates
        yield Effect("length", "covariates", _linear(bounded[stretching]))
        yield from (place.of("length") for place in at.places[:1])

        # Where the local part is small, the data say too little of it to set these deviations.
        yield Effect("local", "constant", at.ones, 1.5)
        yield Effect("local", "covariates", linear, 0.3)
        yield from (place.of("local", 0.3) for place in at.places[:1])
        yield Effect("local", "kind", at.kind.basis, 0.7, np.asarray(at.kind.unseen) / 2)
        yield from (
            Effect(aspect, "constant", at.ones, 1.5) for aspect in ("broad", "lasting", "rate")
        )

    def _curves(self, at: _Bases, names: Sequence[str]) -> csr_array:
        bounded = at.values.clip(-_FARTHEST, _FARTHEST).fillna(dict.fromkeys(self.features, 0))
        bases = [self.curves[n].at(bounded[[n]].to_numpy()) for n in names if n in self.curves]
        return hstack([at.ones[:, :0], *bases], format="csr")

    def _usual(self, observations: Observations) -> pd.DataFrame:
        """The standardised regressors in the archive's mean."""
        weights = _weights(
            self.knots, observations.geometry.cartesian(observations.points.positions)
        )
        near = pd.DataFrame(weights @ np.array(self.usual), columns=_centred(self.scalings))
        return _standardised(observations, self.scalings, USUAL)[near.columns].fillna(near)


def _standardised(
    observations: Observations, scalings: dict[str, list[float]], prefix: str = ""
) -> pd.DataFrame:
    means, sds = np.reshape(list(scalings.values()), (-1, 2)).T
    values = observations.rows.reindex(columns=[prefix + name for name in scalings]).to_numpy(
        dtype=float
    )
    return pd.DataFrame((values - means) / sds, columns=list(scalings))


def _linear(values: pd.DataFrame) -> csr_array:
    return csr_array(values.fillna(0).to_numpy())


def _regressors(names: Iterable[str]) -> list[str]:
    return [name for name in names if name == OWN[0] or name.startswith(REGRESSOR)]


def _centred(names: Iterable[str]) -> list[str]:
    return [*_regressors(names), *(name for name in names if name.startswith(COVARIATE))]


def _of_platform(
    observations: Observations, anomalies: np.ndarray, knots: Sequence[Knots]
) -> pd.Series:
    """Each platform's mean anomaly, as it would be had the platform observed in every window.

    The anomalies are taken for the sum of that and a smooth field in each window. So a station that
    missed a cold spell does not pass for a warm one.
    """
    names, platform = np.unique(observations["site"].astype(str), return_inverse=True)
    window = np.unique(observations["window"], return_inverse=True)[1]
    near = _weights(
        knots[:2], observations.geometry.cartesian(observations.points.positions)
    ).tocoo()
    row, knot = near.coords
    column = np.unique(window[row] * near.shape[1] + knot, return_inverse=True)[1]
    fields = csr_array((near.data, (row, column)))
    means = of_names(platform, range(len(names)))
    solution = lsqr(hstack([means, fields]), anomalies, damp=0.1)[0]  # Damping splits the constant.
    return pd.Series(solution[: len(names)], names)


def _weights(knots: Sequence[Knots], places: np.ndarray) -> csr_array:
    """Weights on the nearest of the finest knots. Each row adds up to one, however far away."""
    return knots[-1].weights(places) if knots else csr_array(np.ones((len(places), 1)))


def _kinds(observations: Observations) -> np.ndarray:
    kinds = np.where(observations["kind"] == "", "reports", observations["kind"]).astype(object)
    return np.where(observations["site"] == "", _UNNAMED + kinds, kinds)
