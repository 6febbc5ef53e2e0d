"""Figures 1 and 3 to 7 of Hodyss and Nichols (2015), with 90% bands from fitted archives.

Lines are closed forms. The archives are short, so that the bands can be seen.

python -m analyses.theory.paper_figures
"""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import multivariate_normal, norm

import bayes_reperr
from analyses.figures import BLUE, GREEN, GREY, RED, panels, save
from bayes_reperr.systems import GaussianSystem, example_a, example_c
from bayes_reperr.theory import (
    ClosedForms,
    TwoAttractors,
    analysis_covariance,
    closed_forms,
    kalman_gain,
)

Curve = Callable[[TwoAttractors, ClosedForms], np.ndarray]


class Fitted:
    def __init__(self, system: GaussianSystem, dates: int, **options: str) -> None:
        truth, forecast = system.simulate(dates)
        fit = bayes_reperr.fit(
            truth=truth,
            forecast=forecast,
            sites=system.sites[:8],
            periodic=system.periodic,
            progress=False,
            **options,
        )
        self.system, laws = system, [system.attractors, *fit.attractors(100)]
        self.laws = [(law, closed_forms(law, system.network)) for law in laws]

    def plot(self, ax: Axes, x: np.ndarray, curve: Curve, colour: str, label: str) -> None:
        exact, *draws = (curve(*pair) for pair in self.laws)
        ax.fill_between(x, *np.percentile(draws, [5, 95], axis=0), color=colour, alpha=0.3, lw=0)
        ax.plot(x, exact, color=colour, linewidth=1, label=label)


def after(law: TwoAttractors, observed: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The true attractor's mean and covariance after these reports of its first value."""
    mean, B, H, R = law.truth_mean, law.truth_root @ law.truth_root.T, np.eye(1, 2), np.eye(1)
    for y in observed:
        K = kalman_gain(B, H, R)
        mean, B = mean + K @ (y - H @ mean), analysis_covariance(B, H, R, K)
    return mean, B


def two_values() -> None:
    fitted, x = Fitted(example_a(), 200, model="dense"), np.linspace(-6, 6, 241)
    law, plane = fitted.system.attractors, np.stack(np.meshgrid(x, x), axis=-1)
    figure, axes = panels(1, 4)
    densities = {
        "(a) climatology": multivariate_normal.pdf(plane, *after(law, [])),
        "(b) likelihood of y = 1": norm.pdf(1, plane[..., 0]),
        "(c) after y = 1": multivariate_normal.pdf(plane, *after(law, [1])),
        "(d) after y = 1, then 3": multivariate_normal.pdf(plane, *after(law, [1, 3])),
    }
    for ax, (title, density) in zip(axes, densities.items(), strict=True):
        figure.colorbar(ax.contourf(x, x, density, cmap="Blues"), label="density")
        ax.set(title=title, xlabel="$x_{t,1}$", ylabel="$x_{t,2}$")
    save(figure, "hn1")

    def converse(_: TwoAttractors, forms: ClosedForms) -> np.ndarray:
        return norm.pdf(
            x, forms.conversion_mean(np.ones(1))[0], forms.conversion_covariance[0, 0] ** 0.5
        )

    figure, (a, b) = panels(1, 2)
    a.stem(law.map @ [1, 3], [1], basefmt=" ")
    a.set(
        title="(a) $x_f$ given $x_t = (1, 3)$", xlabel="$x_f$", ylabel="probability", xlim=(-6, 6)
    )
    fitted.plot(b, x, converse, BLUE, "")
    b.set(
        title="(b) $x_t$ given $x_f = 1$",
        xlabel="$x_{t,1}$, along $x_{t,1} + x_{t,2} = 2$",
        ylabel="density",
    )
    save(figure, "hn3")

    def likelihood(_: TwoAttractors, forms: ClosedForms) -> np.ndarray:
        return norm.pdf(x, 1 + forms.bias(np.ones(1))[0], forms.observation_error[0, 0] ** 0.5)

    def on_forecast(observed: list[float]) -> Curve:
        def density(law: TwoAttractors, _: ClosedForms) -> np.ndarray:
            (mean, B), S = after(law, observed), law.map[0]
            return norm.pdf(
                x, S @ mean + law.offset[0], np.sqrt(S @ B @ S + law.noise_root[0, 0] ** 2)
            )

        return density

    figure, (a, b) = panels(1, 2)
    fitted.plot(a, x, likelihood, BLUE, "")
    a.set(title="(a) y given $x_f = 1$", xlabel="y", ylabel="density")
    for observed, colour, label in (
        ([], BLUE, "climate"),
        ([1], RED, "y = 1"),
        ([1, 3], GREEN, "then 3"),
    ):
        fitted.plot(b, x, on_forecast(observed), colour, label)
    b.set(title="(b) the forecast state", xlabel="$x_f$", ylabel="density")
    b.legend(frameon=False)
    save(figure, "hn4")


def spectral(name: str, beta: float, sizes: tuple[int, int]) -> Fitted:
    figure, (a, b, *rest) = panels(2, 2)
    for M, colour, ax in zip(sizes, (RED, GREEN), rest, strict=True):
        fitted = Fitted(example_c(M, beta=beta), 40, model="spectral", form="gaussian")
        x, X, mid = fitted.system.fine_axes["x"], fitted.system.coarse_axes["x"], M // 2
        if colour == RED:
            fitted.plot(a, x, lambda law, _: law.truth_root @ law.truth_root[128], BLUE, "$P_t$")
        fitted.plot(a, X, lambda _, f, i=mid: f.forecast_covariance[i], colour, f"$P_f$, M = {M}")
        fitted.plot(b, x, lambda law, _, i=mid: law.map[i], colour, f"M = {M}")
        for field, hue, label in (
            ("representation_error", BLUE, "$R_f - R_i$"),
            ("effective_error", RED, "$R^*_f - R_i$"),
            ("bias_covariance", GREEN, "$P_{bb}$"),
        ):
            fitted.plot(ax, X, lambda _, f, n=field, i=mid: getattr(f, n)[i], hue, label)
        ax.set_title(f"M = {M}")
    a.set_title("climatologies")
    b.set_title("a row of S")
    for ax in a, b, *rest:
        ax.set(xlabel="x", ylabel="weight" if ax is b else r"covariance with $x = \pi$")
        ax.legend(frameon=False, fontsize=8)
    save(figure, name)
    return fitted


def one_state(fitted: Fitted) -> None:
    system, (figure, (ax,)) = fitted.system, panels(1, 1)
    truth, forecast = (field[0] for field in system.simulate(1, seed=4))
    figure.set_figwidth(7.2)
    ax.plot(truth["x"], truth, color=GREY, label="truth")
    ax.plot(forecast["x"], forecast, "o", color=RED, mfc="none", label="forecast, M = 8")
    fitted.plot(
        ax,
        truth["x"],
        lambda _, f: f.conversion_mean(forecast.values),
        BLUE,
        "mean given the forecast",
    )
    ax.set(xlabel="x", ylabel="state")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    save(figure, "hn6")


if __name__ == "__main__":
    two_values()
    one_state(spectral("hn5", 0, (16, 8)))
    spectral("hn7", 1 / 6, (256, 16))
