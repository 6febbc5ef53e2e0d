"""Twin experiments: from a simulated archive, to a fit, to cycling on new dates.

python -m analyses.assimilation.twins [advection|lorenz96|kuramoto]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bayes_reperr
from analyses.figures import BLUE, GREEN, GREY, RED, panels, save
from bayes_reperr import systems
from bayes_reperr.assimilation import Cycled, Treatment, ensemble_filter, kalman_filter
from bayes_reperr.systems.twins import Twin, TwinArchive

TWINS = {
    "advection": (systems.advection_twin, 16),
    "lorenz96": (systems.lorenz96_twin, 16),
    "kuramoto": (systems.kuramoto_sivashinsky_twin, 24),
}
NETWORKS = ("even", "uneven", "clustered")
ARCHIVE, CYCLES, SPIN_UP, MEMBERS, LEADS = 4000, 450, 50, 60, (0, 1, 2, 4, 8)
SEEDS, TUNING_SEEDS = range(1, 11), range(11, 14)
STYLES = {
    "instrument": (GREY, ":"),
    "inflated": (RED, "--"),
    "fitted": (GREY, "-."),
    "corrected": (BLUE, "-"),
    "schmidt": (GREEN, "--"),
    "augmented": (GREEN, "-"),
}
RESULTS = Path(__file__).parents[2] / "docs" / "figures" / "twins.csv"


@dataclass(frozen=True)
class Experiment:
    twin: Twin
    sites: pd.DataFrame

    @cached_property
    def archive(self) -> TwinArchive:
        return self.twin.simulate(ARCHIVE, self.sites)

    @cached_property
    def runs(self) -> dict[int, TwinArchive]:
        return {s: self.twin.simulate(CYCLES, self.sites, seed=s) for s in (*SEEDS, *TUNING_SEEDS)}

    @cached_property
    def advance(self) -> Callable:
        model = self.twin.model
        return jax.jit(jax.vmap(model)) if callable(model) else lambda states: states @ model.T

    @cached_property
    def model_error(self) -> np.ndarray:
        states = self.archive.forecast.values
        return np.cov((states[1:] - self.advance(states[:-1])).T)

    def treatments(self) -> dict[str, Treatment]:
        """From a fit to the archive's reports, which knows nothing of the fine field."""
        archive = self.archive
        fit = bayes_reperr.fit(
            obs=archive.obs, forecast=archive.forecast, periodic=True, progress=False
        )
        found = {
            kind: Treatment.from_fit(fit, self.sites["site"], kind) for kind in list(STYLES)[:4]
        }
        corrected, Ri = found["corrected"], found["instrument"].error
        rho = corrected.lag_one(Ri, archive.forecast.values, archive.observations)
        print(f"  {fit.summary.diagnostics}; the unresolved part's correlation is {rho:.2f}")
        return found | {
            kind: corrected.persisting(Ri, rho, schmidt=kind == "schmidt")
            for kind in ("schmidt", "augmented")
        }

    def cycle(self, treatment: Treatment, q: float, seed: int) -> Cycled:
        run, B = self.runs[seed], np.cov(self.archive.forecast.values.T)
        given = run.observations[1:], treatment
        options = {"model_error": q * self.model_error, "check": False}
        rng, start = np.random.default_rng(seed), run.forecast.values[0]
        members = rng.multivariate_normal(rng.multivariate_normal(start, B / 25), B / 25, MEMBERS)
        if callable(self.twin.model):
            return ensemble_filter(self.twin.model, members, *given, seed=seed, **options)
        return kalman_filter(self.twin.model, members.mean(axis=0), B / 25, *given, **options)

    def error(self, states: np.ndarray, seed: int, lead: int = 0) -> float:
        aim = self.runs[seed].forecast.values[1 + SPIN_UP + lead :]
        return float(np.sqrt(((states[SPIN_UP : SPIN_UP + len(aim)] - aim) ** 2).mean()))

    def tuned(self, treatment: Treatment, seeds: range, *, inflate: bool) -> tuple[float, float]:
        """Factors for Q and R, by descent on a lattice, that give the least analysis error.

        Scaling both changes little but the consistency ratio, so near ties go to the measured Q.
        The cost is rough where a filter loses the truth, so a coarse scan chooses the start.
        """
        costs: dict[tuple[int, int], float] = {}

        def cost(at: tuple[int, int]) -> float:
            if at not in costs:
                trial = replace(treatment, error=2 ** (at[1] / 3) * treatment.error)
                errors = [self.error(self.cycle(trial, 2.0 ** at[0], s).analysis, s) for s in seeds]
                costs[at] = float(np.mean(errors)) * (1 + 0.002 * abs(at[0]))
            return costs[at]

        here = min(product((0, 2, 4), (0, 3, 6, 9, 12) if inflate else (0,)), key=cost)
        moves = [(0, 0), (1, 0), (-1, 0)] + [(0, 1), (0, -1), (1, 3), (-1, -3)] * inflate
        while (best := min(((here[0] + a, here[1] + b) for a, b in moves), key=cost)) != here:
            here = best
        return 2.0 ** here[0], 2 ** (here[1] / 3)

    def scores(self) -> list[dict]:
        """The rival is tuned on the very runs that are scored, and the others on three more.

        R_i alone keeps the measured Q, since a smaller Q would only inflate R by another name.
        """
        rows = []
        for kind, treatment in self.treatments().items():
            rival = kind == "inflated"
            q, r = 1.0, 1.0
            if kind != "instrument":
                q, r = self.tuned(treatment, SEEDS if rival else TUNING_SEEDS, inflate=rival)
            for seed in SEEDS:
                run = self.cycle(replace(treatment, error=r * treatment.error), q, seed)
                row = {
                    "treatment": kind,
                    "q": q,
                    "r": r,
                    "consistency": run.consistency_ratio(SPIN_UP),
                }
                states = run.analysis
                for lead in range(max(LEADS) + 1):
                    row |= {f"lead {lead}": self.error(states, seed, lead)} if lead in LEADS else {}
                    states = np.asarray(self.advance(states))
                rows.append(row)
        return rows


def summarised(rows: list[dict]) -> pd.DataFrame:
    """Means and standard errors over seeds. `gain` is the percentage gained on the rival."""
    table = pd.DataFrame(rows)
    rival = table.loc[table["treatment"] == "inflated", "lead 0"].to_numpy()
    table["gain"] = 100 * (np.tile(rival, len(STYLES)) - table["lead 0"]) / rival.mean()
    groups = table.groupby(["treatment", "q", "r"], sort=False)
    return groups.mean().join(groups.sem().add_suffix(" error")).reset_index()


def plot(table: pd.DataFrame) -> None:
    figure, axes = panels(3, 3)
    for ax, (name, network) in zip(axes, product(TWINS, NETWORKS), strict=True):
        for _, row in table[(table["twin"] == name) & (table["network"] == network)].iterrows():
            means, errors = ([row[f"lead {n}{end}"] for n in LEADS] for end in ("", " error"))
            colour, line = STYLES[row["treatment"]]
            ax.errorbar(LEADS, means, errors, color=colour, ls=line, lw=1.2, label=row["treatment"])
        ax.set(title=f"{name}, {network}", xlabel="lead (cycles)", ylabel="RMS error")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    save(figure, "twins")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or TWINS:
        twin, parts = TWINS[name][0](), []
        for network in NETWORKS:
            print(f"{name}, {network}", flush=True)
            found = summarised(Experiment(twin, twin.network(network, TWINS[name][1])).scores())
            print(
                found.filter(regex="treat|^q|^r|lead [08]$|gain|y$").round(3).to_string(),
                flush=True,
            )
            parts.append(found.assign(twin=name, network=network))
        others = [pd.read_csv(RESULTS).query("twin != @name")] if RESULTS.exists() else []
        table = pd.concat(others + parts).set_index(["twin", "network", "treatment"])
        table.to_csv(RESULTS, float_format="%.4g")
    if set(table.reset_index()["twin"]) == set(TWINS):
        plot(table.reset_index())
