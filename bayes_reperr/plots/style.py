"""What all plots share. The colours are from Okabe and Ito's set for colour-blind readers."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.legend import Legend

from bayes_reperr.inference.variables import transform_of

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

FIT, PRACTICE, DATA = "#0072B2", "#D55E00", "#555555"
METHOD_STYLES = {
    "fit": {"color": FIT, "label": "this fit"},
    "practice": {"color": PRACTICE, "label": "interpolation, diagonal R", "linestyle": "--"},
}


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, title: str = "") -> Legend:
    """A legend above the axes, where it can cover no data."""
    labels = ax.get_legend_handles_labels()[1]
    return ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3 if sum(map(len, labels[:3])) < 45 else 2,
        title=title,
        frameon=False,
        fontsize=9,
        title_fontsize=10,
        columnspacing=1.2,
    )


def labelled(text: str, units: str) -> str:
    return text if units in ("", "1") else f"{text} ({literal(units)})"


def scale_of(fit: "Fit", layer: int = 0) -> str:
    """The units of a layer's operators, or the transform that they are under."""
    observed = fit._model.layout.observed[layer]
    return transform_of(fit.operators, observed.variable) or observed.units


def literal(text: str, longest: int = 30) -> str:
    """Users' text, shortened, in which Matplotlib will see no mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")
