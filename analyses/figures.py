"""Where the analyses put their figures, and the colours that they share."""

from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"


def panels(rows: int, columns: int, **options: bool) -> tuple[Figure, list]:
    figure = Figure((3.6 * columns, 2.9 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=100, bbox_inches="tight")
