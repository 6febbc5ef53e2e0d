"""Cullen's (2011) three-body experiment, with Q re-estimated from the increments of cycled 4D-Var.

python -m analyses.assimilation.cullen

All errors are root mean squares of a position in Jacobi's coordinates, for each of the two orbits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import jax
import numpy as np
import pandas as pd

from analyses.figures import BLUE, GREEN, GREY, RED, panels, save
from bayes_reperr import AssimilationError
from bayes_reperr.assimilation import Treatment, Windows, cycled_4dvar, weak_4dvar
from bayes_reperr.systems import ThreeBodies, trajectory

TRUTH, WINDOW, CYCLES, SPIN_UP, LEAD, ROUNDS = ThreeBodies(), 0.3, 300, 20, 7, 12
FIRST_FACTORS = (1, 10)
ORBITS = {"slow": slice(2, 4), "fast": slice(4, 6)}
ERROR_SD = np.r_[np.full(6, 0.001), 0.01 * TRUTH.masses.repeat(2)]
"""Of positions and momenta: the same for each body's position, and for each body's velocity."""
GROWTH = {
    "forecast from the analysis": (BLUE, "-"),
    "its initial error, evolved": (GREEN, "--"),
    "forecast from the truth": (GREY, ":"),
}
stepper = cache(ThreeBodies.step)


@dataclass(frozen=True)
class Experiment:
    model: ThreeBodies = ThreeBodies(0.101)  # noqa: RUF009
    noise: float = 1.0
    sets: int = 1
    """Of observations in each window."""
    first_observed: int = 0

    @cached_property
    def truth(self) -> np.ndarray:
        """At the start, and after every step."""
        step, start = stepper(TRUTH, WINDOW / self.sets), TRUTH.circular()
        return np.vstack([start, trajectory(step, start, (CYCLES + LEAD) * self.sets)])

    @cached_property
    def given(self) -> tuple[np.ndarray, Treatment]:
        H, sd = np.eye(12)[self.first_observed :], self.noise * ERROR_SD[self.first_observed :]
        exact = self.truth[1 : 1 + CYCLES * self.sets] @ H.T
        return np.random.default_rng(0).normal(exact, sd), Treatment(H, np.diag(sd**2))

    def analyse(self, Q: np.ndarray, **options: np.ndarray) -> Windows:
        step, start = (
            stepper(self.model, WINDOW / self.sets),
            self.model.simplification(TRUTH) @ self.truth[0],
        )
        return cycled_4dvar(step, start, Q, *self.given, window=self.sets, **options)

    def rounds(self, first: float) -> Iterator[tuple[np.ndarray, Windows]]:
        """From Q = first^2 R, until Q or the minimiser fails. Momenta cannot place the system."""
        Q, shifts = (
            np.diag((first * self.noise * ERROR_SD) ** 2),
            np.tile(np.eye(2), 6) * (np.arange(12) < 6),
        )
        unseen = 1e-6 * shifts.T @ shifts * (self.first_observed > 0)
        try:
            for _ in range(ROUNDS):
                yield Q, (windows := self.analyse(Q))
                Q = windows.increment_covariance(SPIN_UP, unseen)
        except AssimilationError as error:
            print(f"  Stopped: {error}")

    def errors(self, Q: np.ndarray, windows: Windows) -> pd.DataFrame:
        advance = jax.vmap(stepper(self.model, WINDOW))
        z, to_orbits = self.truth[:: self.sets], self.model.to_orbits
        Sz, forecast, perfect = z @ self.model.simplification(TRUTH).T, windows.final, z[:CYCLES]
        for _ in range(LEAD):
            forecast, perfect = advance(forecast), advance(perfect)
        M = jax.vmap(jax.jacfwd(stepper(self.model, WINDOW)))(Sz[:CYCLES])
        values, vectors = np.linalg.eigh(Q)
        root = vectors * np.sqrt(values.clip(0))

        def against(
            states: np.ndarray, aim: np.ndarray, lead: int, own: np.ndarray = to_orbits
        ) -> np.ndarray:
            return ((states @ to_orbits.T - aim[lead : lead + CYCLES] @ own.T) ** 2)[SPIN_UP:].mean(
                axis=0
            )

        true = TRUTH.to_orbits
        squares = {
            "q": ((to_orbits @ root) ** 2).sum(axis=1),
            "evolved q": ((to_orbits @ M @ root) ** 2).sum(axis=2).mean(axis=0),
            "background": against(windows.background, z, 0, true),
            "analysis": against(windows.analysis, z, 0, true),
            "increment": against(windows.analysis, windows.background, 0),
            "analysis, Sz": against(windows.analysis, Sz, 0),
            "final": against(windows.final, z, 1, true),
            "final, Sz": against(windows.final, Sz, 1),
            "evolved analysis": against(windows.final, advance(z), 0),
            "evolved background": against(advance(windows.background), z, 1, true),
            "forecast": against(forecast, z, 1 + LEAD, true),
            "forecast, Sz": against(forecast, Sz, 1 + LEAD),
            "forecast from z": against(perfect, z, LEAD, true),
            "model error": against(advance(z[:CYCLES]), z, 1, true),
            "model error, Sz": against(advance(Sz[:CYCLES]), Sz, 1),
            "representation": against(Sz[:CYCLES], z, 0, true),
        }
        return pd.DataFrame(
            {k: {o: np.sqrt(v[at].sum()) for o, at in ORBITS.items()} for k, v in squares.items()}
        )

    def growth(self, windows: Windows) -> pd.DataFrame:
        """By the time since the window's start, for each orbit and each of the GROWTH lines."""
        advance, z = jax.vmap(stepper(self.model, WINDOW)), self.truth[:: self.sets]
        analysed, perfect, rows = windows.analysis, z[:CYCLES], {}
        for lead in range(LEAD + 2):
            a, p = (states @ self.model.to_orbits.T for states in (analysed, perfect))
            true = z[lead : lead + CYCLES] @ TRUTH.to_orbits.T
            for orbit, at in ORBITS.items():
                gaps = np.array([a - true, a - p, p - true])[:, SPIN_UP:, at]
                rows[orbit, round(lead * WINDOW, 1)] = np.sqrt((gaps**2).sum(axis=2).mean(axis=1))
            analysed, perfect = advance(analysed), advance(perfect)
        return pd.DataFrame(rows, list(GROWTH)).T.sort_index()


def short_against_long(experiment: Experiment, Q: np.ndarray, cycles: int = 30) -> pd.DataFrame:
    """How far the last state of cycled windows lies from that of one long window."""
    y, treatment = experiment.given
    step, z = stepper(experiment.model, WINDOW), experiment.truth
    given = step, experiment.model.simplification(TRUTH) @ z[0], Q, y[:cycles], treatment
    long = weak_4dvar(*given, model_error=Q).final[-1]
    others = {
        "evolved covariance": cycled_4dvar(*given, model_error=Q).final[-1],
        "fixed Q": cycled_4dvar(*given).final[-1],
        "the truth": z[cycles],
    }
    apart = {name: experiment.model.to_orbits @ (state - long) for name, state in others.items()}
    return pd.DataFrame(
        {k: {o: np.linalg.norm(v[at]) for o, at in ORBITS.items()} for k, v in apart.items()}
    )


VARIATIONS = {
    "standard": Experiment(),
    "doubled observation error": Experiment(noise=2),
    "observations through the window": Experiment(sets=4),
    "momentum only": Experiment(first_observed=6),
    "five times the model error": Experiment(ThreeBodies(0.105)),
}
LINES = {
    "background": (RED, "--"),
    "analysis": (BLUE, "-"),
    "analysis, Sz": (BLUE, ":"),
    "q": (GREEN, "-"),
    "forecast": (GREY, "-"),
    "forecast from z": (GREY, ":"),
}


def draw(tables: dict[str, pd.DataFrame], lines: dict, across: str, name: str) -> None:
    """A column for each variation. Its table is indexed by the orbit, and then by `across`."""
    figure, axes = panels(2, len(tables), sharey=True)
    figure.set_figwidth(13)
    for column, (title, table) in enumerate(tables.items()):
        for ax, orbit in zip(axes[column :: len(tables)], ORBITS, strict=True):
            for line, (colour, style) in lines.items():
                errors = table.loc[orbit, line]
                ax.semilogy(errors[errors > 1e-9], color=colour, ls=style, label=line)
            ax.set(xlabel=across, ylabel=f"{orbit} orbit, RMS" * (column == 0))
            ax.locator_params("x", integer=True, nbins=5)
        axes[column].set_title(title, fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    save(figure, name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    by_round, by_lead = {}, {}
    for name, experiment in VARIATIONS.items():
        print(name, flush=True)
        tried = []
        for first in FIRST_FACTORS:
            if not (runs := list(experiment.rounds(first))):
                continue
            table = pd.concat(dict(enumerate(experiment.errors(*run) for run in runs)))
            merit = np.log(table["forecast"]).groupby(level=0).sum()
            tried.append((merit.min(), first, merit.idxmin(), runs, table))
            print(f"  From {first}:", (1e3 * table["forecast"][merit.idxmin()]).round(1).to_dict())
        _, first, best, runs, table = min(tried, key=lambda one: one[:2])
        by_round[name], by_lead[name] = table.swaplevel(), experiment.growth(runs[best][1])
        print(
            f"  Best: from {first}, round {best}, of {len(runs)}; times 1000:",
            (1e3 * table.loc[best]).T.round(2),
            (1e3 * by_lead[name]).round(2).to_string(),
            sep="\n",
        )
        if name == "standard":
            print((1e3 * short_against_long(experiment, runs[best][0])).round(4), flush=True)
    draw(by_round, LINES, "round of re-estimating Q", "cullen")
    draw(by_lead, GROWTH, "time since the window's start", "cullen_growth")
