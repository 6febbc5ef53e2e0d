"""From observations anywhere to a finished fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.layers import common_units
from bayes_reperr.archive.training.matchups import Matchups
from bayes_reperr.errors import InputError
from bayes_reperr.inference.evaluation import checks
from bayes_reperr.inference.evaluation.scores import METHODS, Scores
from bayes_reperr.inference.families.registry import AUTO
from bayes_reperr.inference.record import FitRecord, Provenance
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.inference.summary import Sizes, Summary, versions
from bayes_reperr.models.anywhere import baseline, choice, findings, gross, held_out, hierarchy
from bayes_reperr.models.anywhere.design import PARTS, Design
from bayes_reperr.models.anywhere.estimate import KernelEstimate
from bayes_reperr.models.anywhere.hierarchy import Hierarchy
from bayes_reperr.models.anywhere.kept import KeptArchive
from bayes_reperr.models.anywhere.latent import checked, families_for, transformed
from bayes_reperr.models.anywhere.moments import doubt
from bayes_reperr.models.anywhere.network import Platforms
from bayes_reperr.models.anywhere.operators import MOST_DENSE, operators
from bayes_reperr.models.anywhere.posterior import Coefficients, KernelPosterior
from bayes_reperr.models.anywhere.search import Mode, Start, find_mode, searched
from bayes_reperr.models.spec import ANYWHERE, ModelSpec


def fit_matchups(spec: ModelSpec, collocated: Matchups, provenance: Provenance) -> FitRecord:
    """Find the mode, sample about it, and score the model on held-out times."""
    observations, climates, _, tabled = collocated
    seed = provenance.seed
    if AUTO in spec.families:
        spec, finding = choice.choose(spec, observations, seed)
        settings = provenance.settings | {"family": spec.family}
        provenance = replace(provenance, settings=settings, choice=finding)
    if spec.sparse:
        why = f"not needed, since the {ANYWHERE} model's R is sparse past {MOST_DENSE} sites"
        provenance.notes.add(1, "options", f"--sparse is {why}")
    families = families_for(spec, observations)
    archive = checked(families, observations, provenance.notes)
    screening = gross.screened(archive, families, provenance.notes)
    observations = archive.where(~(screening > 0.5))
    design, mode = searched(spec, families, observations, seed)
    scored = held_out.cross_validate(design, mode, observations, seed)
    squares = mode.terms.moments.totals
    posterior, samples = sampled(design, mode, observations, squares, seed)
    sums = {part: of_part.sums for part, of_part in mode.hierarchies.items()}
    usual = baseline.usual_errors(observations)
    fit = KernelEstimate(
        posterior,
        sums,
        squares,
        mode.dispersion,
        Platforms.of(observations, design),
        usual,
        climates,
        tabled,
        archive=KeptArchive(archive, len(archive)),
    )
    reports = findings.gross_probabilities(mode, archive, screening)
    return _finished(fit, mode, samples, observations, scored, reports, provenance, None)


def updated(
    earlier: FitRecord, fit: KernelEstimate, later: Observations, provenance: Provenance
) -> FitRecord:
    """The fit updated with later observations, which are first scored by the earlier fit."""
    old = fit.posterior
    seed = provenance.seed
    expected = old.errors(transformed(old.families, later))
    errors = (later["value"] - expected.mean) / expected.sd
    screening = gross.screened(later, old.families, provenance.notes, errors)
    observations = later.where(~(screening > 0.5))
    if not len(observations):
        raise InputError("All the new observations are gross errors. Check their units.")
    fold = int(earlier.held_out["fold"].max()) + 1
    scored = held_out.predictions(old, fit.usual, observations, fold, observations)
    latent = transformed(old.families, observations)
    design = old.design.extended(latent)
    mode = find_mode(design, latent, _continued(fit, design), seed, fresh=False)
    squares = np.concatenate([fit.squares, mode.terms.moments.totals])
    posterior, samples = sampled(design, mode, observations, squares, seed)
    sums = {part: of_part.sums for part, of_part in mode.hierarchies.items()}
    network = fit.network.extended(Platforms.of(observations, design))
    fit = replace(
        fit, posterior=posterior, sums=sums, squares=squares, network=network, listed=None
    )
    fit = replace(fit, archive=fit.archive and fit.archive.with_news(later))
    scored = held_out.joined([earlier.held_out, scored])
    reports = findings.gross_probabilities(mode, later, screening)
    if "reports" in earlier.posterior.children:
        parts = [earlier.posterior.children["reports"].to_dataset(), *filter(None, [reports])]
        reports = xr.concat(parts, "report")
    return _finished(fit, mode, samples, observations, scored, reports, provenance, earlier.summary)


def _continued(fit: KernelEstimate, design: Design) -> Start:
    """The start of an update. Groups keep their coefficients, and any new ones follow those."""
    hierarchies = {}
    points = {}
    for part, known in zip(PARTS, fit.posterior.parts, strict=True):
        groups = design.groups[part]
        empty = Hierarchy.empty(groups)
        index = {group[:3]: i for i, group in enumerate(groups)}
        old = fit.posterior.design.groups[part]
        old_groups = [index[group[:3]] for group in old]
        positions = np.concatenate(
            [
                groups[i].columns.start + np.arange(g.size)
                for i, g in zip(old_groups, old, strict=True)
            ]
        )
        sd = empty.sd.copy()
        points[part] = np.zeros(len(empty.sums.pull))
        sd[old_groups] = known.sd
        points[part][positions] = known.mean
        hierarchies[part] = empty.given(fit.sums[part].within(positions, len(points[part])), sd)
    return Start(hierarchies, points, fit.posterior.families, near=True, dispersion=fit.dispersion)


def sampled(
    design: Design, mode: Mode, observations: Observations, squares: np.ndarray, seed: int
) -> tuple[KernelPosterior, Samples]:
    """NUTS draws the groups' deviations, and the coefficients follow from those exactly."""
    parts: Mapping[str, Hierarchy] = {
        part: of_part for part, of_part in mode.hierarchies.items() if of_part.sampled
    }
    target = Target(
        hierarchy.model,
        {part: of_part.collapsed for part, of_part in parts.items()},
        "the effects' deviations",
        dims={f"{part}_sd": (f"{part}_effect",) for part in parts},
        coords={
            f"{part}_effect": [design.label(of_part.groups[i]) for i in of_part.sampled]
            for part, of_part in parts.items()
        },
    )
    samples = sample(target, seed=seed)
    # Predictions take the first draws alone, so those must come from all the chains.
    order = np.random.default_rng(seed).permutation(len(np.concatenate(samples.positions)))
    coefficients = []
    for index, (part, of_part) in enumerate(mode.hierarchies.items()):
        drawn = np.zeros((len(order), 0))
        if of_part.sampled:
            drawn = np.concatenate(samples.draws[f"{part}_sd"])[order]
        sd = of_part.sd.copy()
        sd[of_part.sampled] = np.sqrt((drawn**2).mean(axis=0))
        mean, draws = of_part.draws(drawn, np.random.default_rng([seed, 23, index]))
        coefficients.append(Coefficients(mean, draws - mean[:, None], sd))
    posterior = KernelPosterior(design, mode.latent.families, *coefficients)
    normal = np.random.default_rng([seed, 25]).standard_normal((len(design.variables), len(order)))
    latent = transformed(posterior.families, observations)
    logs = doubt(squares)[:, None] * normal
    return posterior.held_in_size(latent, logs, mode.points["covariance"]), samples


def _finished(
    fit: KernelEstimate,
    mode: Mode,
    samples: Samples,
    observations: Observations,
    scored: xr.Dataset,
    reports: xr.Dataset | None,
    provenance: Provenance,
    earlier: Summary | None,
) -> FitRecord:
    """The record of a fit. `observations` are those that the `earlier` fit lacked."""
    posterior = fit.posterior
    stations = fit.sites
    tree = to_tree([samples])
    dates = observations.dates
    operator_set = operators(fit, provenance.seed)
    if reports:
        tree["reports"] = reports
    scores = {method: Scores.of(scored.sel(predictor=method)) for method in METHODS}
    times = len(dates)
    count = len(observations)
    period = str(dates)
    if earlier:
        times = times + earlier.sizes.dates
        count = count + earlier.sizes.reports
        period = f"{earlier.period.partition(' to ')[0]} to {period.rpartition(' to ')[2]}"
    cells = sum(len(climate.grid.points) for climate in fit.climates)
    summary = Summary(
        model=ANYWHERE,
        description="a Gaussian process whose bias, size and length vary smoothly",
        units=common_units(posterior.design.variables),
        period=period,
        sizes=Sizes(times, float(times), 0, cells, len(stations), count),
        inputs=provenance.inputs,
        settings=provenance.settings,
        seed=provenance.seed,
        versions=versions(),
        dropped=list(provenance.notes),
        diagnostics=samples.diagnostics,
        held_out=scores,
        failures=findings.failures(mode, samples, operator_set, scores["fit"]),
        cautions=[*provenance.notes.cautions, *findings.cautions(fit), *checks.cautions(scored)],
        drift={},
        family=provenance.settings["family"],
        gaussian=all(family.name == "gaussian" for family in posterior.families),
        sparse="site_rank" in operator_set,
        approximations=[
            *findings.approximations(fit, updated=bool(earlier)),
            *provenance.approximations,
        ],
        forward={
            str(name): Scores.of_totals(scored["forward"].sel(forward_predictor=name))
            for name in scored["forward_predictor"].values
        },
        choice=provenance.choice,
    )
    return FitRecord(operator_set, tree, scored, summary, fit)
