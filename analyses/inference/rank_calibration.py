"""Simulation-based calibration (Talts et al. 2018) of the grid, spectral and dense models.

Parameters are drawn from the prior, an archive from them, and the posterior by NUTS. The rank of
each true value among its draws should be uniform. A fit scales its prior to the archive, which this
test cannot allow, so the scales are held fixed here.

python -m analyses.inference.rank_calibration [REPLICATES [MODEL...]]
"""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from numpyro.infer import Predictive
from scipy import stats
from scipy.sparse import csr_array

from analyses.figures import GREY, panels, save
from bayes_reperr import cluster
from bayes_reperr.archive import training
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.regression import conjugate, evidence
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.stations import dense
from bayes_reperr.models.stations.grid import GridReducer
from bayes_reperr.models.stations.spectral import forms
from bayes_reperr.models.stations.spectral.reducer import reduce_spectra
from bayes_reperr.systems import example_c

DATES = 60
GRID_PRIOR = {
    "log_shape": (1.5, 0.5),
    "residual_level": (-1.0, 0.5),
    "residual_trend": (0.0, 0.3),
    "level": (-2.0, 0.7),
    "decay": (1.5, 0.7),
    "level_trend": (0.0, 0.3),
    "decay_trend": (0.0, 0.3),
    "level_power": (0.0, 0.3),
}
"""Narrower than a fit's, whose draws make chains of regressions that overflow."""
GRID_MODEL = partial(evidence.model, prior=GRID_PRIOR)

Quantities = dict[str, float]
Replicate = tuple[list[Target], Quantities, Callable[[dict], Quantities]]
"""What to sample, the true values, and the same quantities from one draw."""


def layout(fine: int, coarse: int) -> Archive:
    fields = example_c(coarse, fine=fine).with_map_noise(0.1).simulate(DATES)
    truth, forecast = fields
    sources = ForecastSources(forecast, ReadOptions(periodic=True))
    return training.of_fields(truth, sources, Notes())[0]


def dense_replicate(rng: np.random.Generator) -> Replicate:
    """Two noisy true values and one forecast value. The second is missing half of the time."""
    joint = stats.invwishart.rvs(5, dense.SCATTER * np.eye(3), random_state=rng)
    mean, noise_sd = rng.multivariate_normal(np.zeros(3), joint / dense.MEAN_DATES), [0.05, 0.05, 0]
    values = rng.normal(rng.multivariate_normal(mean, joint, DATES), noise_sd)
    present = np.array([[1.0, 1, 1], [1, 0, 1]])
    halves = values.reshape(2, -1, 3) * present[:, None]
    moments = halves.mean(axis=1), np.stack([np.cov(half.T, ddof=0) for half in halves])
    data = dense.Patterns(
        present, np.full(2, DATES / 2), *moments, np.array(noise_sd[:2]), np.zeros(3), np.ones(3)
    )

    def quantities(p: dict) -> Quantities:
        Pt, S, Q = p["Pt"], p["S"][0], p["Q"][0, 0]
        Rf = Pt[0, 0] - (Pt[0] @ S) ** 2 / (S @ Pt @ S + Q)
        return {"S": S[1], "Pt": Pt[0, 1], "Q": Q, "mean": p["truth_mean"][1], "Rf": Rf}

    S = np.linalg.solve(joint[:2, :2], joint[:2, 2:]).T
    true = {"Pt": joint[:2, :2], "S": S, "Q": joint[2:, 2:] - S @ joint[:2, 2:], "truth_mean": mean}
    return [replace(dense.target(data), compared=())], quantities(true), quantities


def spectral_replicate(rng: np.random.Generator) -> Replicate:
    """The paper's form, simulated through the dense matrices of example C."""
    archive, names = (
        layout(32, 8),
        ["smooth_sd", "length", "gain", "damping", "white_sd", "noise_sd"],
    )
    model = reduce_spectra(archive)
    prior = Predictive(forms.gaussian, num_samples=1)(
        jax.random.key(rng.integers(2**31)), model.shells
    )
    p = {name: float(prior[name][0]) for name in names}
    law = example_c(8, fine=32, alpha=p["length"] / 4).attractors
    smooth = p["smooth_sd"] * rng.standard_normal((DATES, 32)) @ law.truth_root.T
    transfer = p["gain"] * np.exp(-p["damping"] * (model.coarse.wavenumbers / 4) ** 2 / 2)
    forecast = model.coarse.synthesise(model.coarse.analyse(smooth @ law.map.T) * transfer)
    noisy = rng.normal(smooth, p["white_sd"]), rng.normal(forecast, p["noise_sd"])
    model = reduce_spectra(replace(archive, series=noisy[0], forecast=noisy[1]))
    shells, variance = model.shells, model.scale**2
    shells = shells._replace(power=shells.power * variance, residual=shells.residual * variance)
    model = replace(model, form="gaussian", shells=shells, scale=1.0)

    def quantities(p: dict) -> Quantities:
        Rf = model.draw(p, rng).observed_by(csr_array(np.eye(1, 32))).representation_error[0, 0]
        return {name: p[name] for name in names} | {"Rf": Rf}

    return model.targets, quantities(p), quantities


def grid_replicate(rng: np.random.Generator) -> Replicate:
    """Twelve fine cells and four coarse ones."""
    archive = layout(12, 4)
    model = GridReducer(archive)(archive)

    def simulated(block: Block, others: np.ndarray) -> tuple[Block, dict, np.ndarray, np.ndarray]:
        points, groups = len(block.regressors), len(block.group_names)
        shared = {
            name: np.asarray(rng.normal(*moments, groups if name in conjugate.BY_GROUP else None))
            for name, moments in GRID_PRIOR.items()
        }
        data = block.data._replace(pilot=np.full(points, 0.4), count=np.full(points, float(DATES)))
        shape, scale, precision = conjugate.conjugate_prior(data, shared)
        sd = np.sqrt(scale / rng.gamma(shape, size=points))
        weights = rng.normal(0, sd[:, None] / np.sqrt(precision))
        table = np.hstack([np.zeros((DATES, points)), others, np.zeros((DATES, 1))])
        for i, columns in enumerate(block.regressors):
            table[:, i] = rng.normal(table[:, columns] @ weights[i], sd[i])
        rows = table.T[np.column_stack([block.regressors, range(points)])]
        named = {f"{block.name}_{name}": value for name, value in shared.items()}
        last = np.array([weights[-1, 0], sd[-1]])
        return (
            replace(block, data=data._replace(gram=rows @ rows.mT)),
            named,
            table[:, :points],
            last,
        )

    truth, of_truth, values, truth_last = simulated(model.truth, np.zeros((DATES, 0)))
    features = values[:, np.argsort(model.fine_order)] @ model.features.T
    blur, of_map, _, map_last = simulated(model.map, features)

    def summarise(p: dict, lasts: list[np.ndarray]) -> Quantities:
        names = ("truth_level", "truth_residual_level", "map_level", "map_decay", "map_log_shape")
        own = ("truth weight", "truth residual", "map weight", "map residual")
        return {n: np.ravel(p[n])[-1] for n in names} | dict(zip(own, np.ravel(lasts), strict=True))

    def quantities(p: dict) -> Quantities:
        drawn = [block.draw(p, rng) for block in (truth, blur)]
        return summarise(p, [[weights[-1, 0], sd[-1]] for weights, sd in drawn])

    targets = [replace(block.target, model=GRID_MODEL) for block in (truth, blur)]
    return targets, summarise(of_truth | of_map, [truth_last, map_last]), quantities


def replicated(
    replicate: Callable[[np.random.Generator], Replicate], count: int
) -> list[pd.Series]:
    """On the Dask cluster that DASK_SCHEDULER_ADDRESS names, or else one after the other."""
    with cluster.using(os.environ.get("DASK_SCHEDULER_ADDRESS")):
        each = cluster.spread if cluster.in_use() else map
        return list(each(partial(ranks, replicate), range(count)))


def ranks(replicate: Callable[[np.random.Generator], Replicate], seed: int) -> pd.Series:
    """Each true value's rank, spread evenly over the unit interval."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(seed)
    targets, true, quantities = replicate(rng)
    samples = [sample(target, seed=seed) for target in targets]
    draws = pd.DataFrame(map(quantities, thin(to_tree(samples), 100)[0]))
    found = ((draws < pd.Series(true)).sum() + rng.random(len(true))) / (len(draws) + 1)
    return pd.concat(
        [found, pd.Series({"converged": float(all(s.diagnostics.converged for s in samples))})]
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    band, (figure, axes) = stats.kstwo.ppf(0.95, count), panels(1, 3, sharey=True)
    figure.set_figheight(4.4)
    studies = {"grid": grid_replicate, "spectral": spectral_replicate, "dense": dense_replicate}
    for ax, (name, replicate) in zip(axes, studies.items(), strict=True):
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        table = pd.DataFrame(replicated(replicate, count))
        print(f"{name}: {table.pop('converged').sum():.0f} of {count} converged; band {band:.3f}")
        ax.axhspan(-band, band, color=GREY, alpha=0.15, linewidth=0)
        for quantity, values in table.items():
            print(f"  {quantity}: {stats.kstest(values, 'uniform').statistic:.3f}", flush=True)
            ax.plot(
                np.sort(values), (np.arange(count) + 0.5) / count - np.sort(values), label=quantity
            )
        ax.set(title=name, xlabel="rank of the true value")
        ax.legend(
            frameon=False, fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2)
        )
    axes[0].set_ylabel("ECDF less uniform")
    if not sys.argv[2:]:
        save(figure, "rank_calibration")
