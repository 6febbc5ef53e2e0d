"""The report: one HTML file that needs no network."""

import base64
import io
import warnings
from functools import partial

import jinja2
import numpy as np
from matplotlib.figure import Figure

from bayes_reperr.inference import verdict
from bayes_reperr.inference.result import Fit
from bayes_reperr.report.sections import Plot, sections


def render(fit: Fit) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_reperr.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["cell"] = lambda v: f"{v:.4g}" if isinstance(v, float) else v
    summary = fit.summary
    # With NaN in the result there is nothing sound to draw, but the verdict must still be shown.
    drawable = all(np.isfinite(values).all() for values in fit.operators.values())
    return environment.get_template("page.html").render(
        summary=summary,
        scope=verdict.scope(summary),
        trust=verdict.trust(summary),
        size=verdict.size(summary, fit.operators),
        findings=verdict.extensions(summary, fit.operators, fit.posterior),
        worth=verdict.worth(summary, fit.held_out),
        sections=sections(fit) if drawable else [],
        image=partial(_image, fit),
    )


def _image(fit: Fit, plot: Plot) -> str:
    figure, buffer = Figure((5.2, 3.8), layout="compressed"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # In a site's name.
        plot(fit, figure.subplots())
        figure.savefig(buffer, format="png", dpi=140, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
