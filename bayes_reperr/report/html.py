"""Pages that need no network: their sections, and their plots as embedded images."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jinja2
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

Plot = Callable[..., Axes]
"""It takes the page's subject, and then `ax`."""


@dataclass(frozen=True)
class Panel:
    title: str
    plot: Plot
    conclusion: str
    """What to make of the plot."""


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    panels: Sequence[Panel]
    table: pd.DataFrame | None = None


def page(template: str, subject: object, **content: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_reperr.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["cell"] = lambda v: f"{v:.4g}" if isinstance(v, float) else v
    environment.filters["image"] = lambda plot: _image(plot, subject)
    return environment.get_template(template).render(content)


def _image(plot: Plot, subject: object) -> str:
    figure, buffer = Figure((5.2, 3.8), dpi=140, layout="compressed"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # In a site's name.
        plot(subject, ax=figure.subplots())
        # This draws once, where `savefig` rehearses the whole figure first.
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
