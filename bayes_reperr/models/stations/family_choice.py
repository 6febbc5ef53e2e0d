"""Choose a family and a model of the variance, by their scores on later dates.

Each is tried with the `sites` model on a part of the archive, since a fit of the whole takes
minutes. It is trained on the first four fifths of those dates, and scored on the rest.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_reperr.archive.by_variable import as_text
from bayes_reperr.archive.matching.collocation import at_sites
from bayes_reperr.archive.matching.pairing import OF_INSTRUMENTS, Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.interpolation import to_points
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.evaluation.folds import blocks
from bayes_reperr.inference.evaluation.scores import is_clearly_lower, mean_with_error
from bayes_reperr.inference.families.positive import Censored
from bayes_reperr.inference.families.registry import AUTO, FAMILIES, FEATURES
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.terms.layered import homes
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.held_out import Predictor, clipped_at_zero, of_archive
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.progress import stage

_SITES = 12
_DATES = 1500
_CELLS_EACH = 9
_DRAWS = 40


class Choice(NamedTuple):
    spec: ModelSpec
    gain: float
    """The gain in log score over Gaussian errors, in nats for each observation."""
    error: float
    sites: int

    @property
    def options(self) -> str:
        variance = f" --variance {','.join(self.spec.variance)}" if self.spec.variance else ""
        return f"--family {self.spec.family}{variance}"

    @property
    def finding(self) -> str:
        if not self.gain:
            return (
                f"No other family scored clearly better on later dates, so {AUTO} took "
                f"{self.options}."
            )
        return f"With --family {AUTO}, the fit took {self.options}, which {self._worth}."

    @property
    def advice(self) -> list[str]:
        words = f"--family {AUTO} would do better: {self.options} {self._worth}."
        return [Caution("other_family", words)] if self.gain else []

    @property
    def _worth(self) -> str:
        return (
            f"gained {self.gain:.3f} +/- {self.error:.2g} nats per observation on later dates, in "
            f"a trial at {self.sites} sites"
        )


def choose(
    spec: ModelSpec,
    archive: Archive,
    network: SiteNetwork,
    seed: int,
    among: Collection[str] = (*FAMILIES, *FEATURES),
) -> Choice:
    """Choose `among` these families and features of the variance, by held-out log score.

    A variance that changes looks like heavy tails, so it is tried first. Where zeros are common,
    only `censored` can describe them.
    """
    zeros = has_zeros(archive.seen_by(network.truth_operator))
    part, places = _part_of(archive, network)
    cuts = blocks(len(part.dates))
    train = np.concatenate(cuts[:-1])
    test = cuts[-1]
    counts = np.isfinite(part.truth[test]).sum(axis=1)

    def scores(candidate: ModelSpec) -> np.ndarray:
        trial = replace(candidate, name="sites", form=None, sparse=False, cycles=())
        problem = problem_of(trial, part, places, seed, Notes())
        estimate = problem.estimate((), train)
        parameters = draws_near(estimate.model.targets, None, _DRAWS, seed)
        observations = of_archive(problem, estimate, parameters, seed)
        if (
            zeros
            and candidate.family == "gaussian"
            and isinstance(observations, GaussianPredictive)
        ):
            # A density is no match for a probability.
            observations = clipped_at_zero(observations, Censored())
        return Predictor(observations).score(problem.at_sites.on(test))["log_score"].values

    def improved(best: tuple[ModelSpec, np.ndarray], candidates: Sequence[ModelSpec]) -> tuple:
        tried = [
            (candidate, scores(candidate)) for candidate in candidates if _suits(candidate, archive)
        ]
        leader = min(tried, key=lambda pair: np.nan_to_num(pair[1].sum(), nan=np.inf), default=best)
        return leader if is_clearly_lower(leader[1], best[1], counts) else best

    names = [name for name in among if name in FAMILIES and name not in ("gaussian", "censored")]
    features = [name for name in FEATURES if name in among and not spec.variance]
    with stage("Trying other families of errors", 2) as advance, threadpool_limits(1):
        plain = replace(spec, family="gaussian")
        best = first = plain, scores(replace(plain, variance=()) if zeros else plain)
        if zeros:
            best = improved(best, [replace(spec, family="censored")])
        if best[0].family == "censored" or not zeros:
            for name in features:
                best = improved(best, [replace(best[0], variance=[*best[0].variance, name])])
        advance(1)
        if not zeros:  # Student's tails alone leave the variance as it is.
            candidates = [replace(best[0] if n == "student" else spec, family=n) for n in names]
            best = improved(best, candidates)
        advance(1)
    return Choice(best[0], *mean_with_error(first[1] - best[1], counts), len(places.sites))


def choose_by_variable(
    spec: ModelSpec, archive: Archive, network: SiteNetwork, seed: int
) -> tuple[ModelSpec, str]:
    """The family of each variable that leaves it open, from its best-observed layer; and why.

    The variance is left as it was asked for, since all the variables share its features.
    """
    if archive.kind == "field":
        archive, network = at_sites(archive, network)
    points = network.sites.points
    plain = replace(spec, family=AUTO, variance=())
    counts = [np.isfinite(archive.truth[:, members]).sum() for members in points.by_layer.values()]
    best = {points.layers[i].variable: int(i) for i in np.argsort(counts, kind="stable")}
    families = {variable: spec.family_of(variable) for variable in sorted(best)}
    findings = []
    among = [name for name in FAMILIES if not (name == "gross" and spec.variance)]
    for variable in (variable for variable, name in families.items() if name == AUTO):
        choice = choose(plain, *_layer_of(archive, network, best[variable]), seed, among)
        families[variable] = choice.spec.family
        findings.append(f"For {variable}: {choice.finding}")
    return replace(spec, family=as_text(families)), " ".join(findings)


def _layer_of(archive: Archive, network: SiteNetwork, layer: int) -> tuple[Archive, SiteNetwork]:
    """One layer's sites, against the one layer of the forecast that is nearest to them."""
    sites = network.sites.points
    cells = archive.coarse.points
    rows = sites.by_layer[layer]
    home = homes(network.forecast_operator, sites, cells)[layer]
    stations = network.sites.stations(layer)
    coarse = archive.coarse.parts[home]
    layer_archive = replace(
        archive,
        series=archive.truth[:, rows],
        forecast=archive.forecast[:, cells.by_layer[home]],
        fine=stations.as_cells(),
        coarse=coarse,
        noise_sd=archive.noise_sd[rows],
    )
    independent = np.flatnonzero(np.isin(rows, network.independent))
    direct = SiteNetwork.direct(stations, to_points(coarse, stations.points).weights)
    return layer_archive, replace(direct, independent=independent)


def _suits(spec: ModelSpec, archive: Archive) -> bool:
    """Whether `fit` would take these options."""
    of_instruments = archive.kind in OF_INSTRUMENTS
    try:
        spec.check_options(
            of_observations=of_instruments,
            noisy=not of_instruments and bool(archive.noise_sd.any()),
        )
        spec.check_values(archive)
    except InputError:
        return False
    return True


def _part_of(archive: Archive, network: SiteNetwork) -> tuple[Archive, SiteNetwork]:
    """The latest dates, at a spread of the best-observed sites, with their forecast cells."""
    archive = archive.on(np.arange(len(archive.dates))[-_DATES:])
    if archive.kind == "field":
        archive, network = at_sites(archive, network)
    counts = np.isfinite(archive.truth[:, network.independent]).sum(axis=0)
    enough = network.independent[counts >= min(np.median(counts), counts.max() / 2) + 0.5]
    sites = np.sort(enough[network.sites.points[enough].maximin(min(_SITES, len(enough)))[0]])
    places = network.sites[sites]
    Hf = network.forecast_operator[sites]
    coarse = archive.coarse
    near = places.points.nearest(coarse.points, _CELLS_EACH)[1]
    cells = np.union1d(near, Hf.indices)
    part = replace(
        archive,
        series=archive.truth[:, sites],
        forecast=archive.forecast[:, cells],
        fine=places.as_cells(),
        coarse=Cells(coarse.grid, coarse.index[cells]),
        noise_sd=archive.noise_sd[sites],
        covariates=None,
    )
    return part, SiteNetwork.direct(places, Hf[:, cells])
