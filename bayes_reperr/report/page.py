"""The report of a fit."""

import numpy as np

from bayes_reperr.errors import so_many
from bayes_reperr.inference.summary import Summary
from bayes_reperr.report.answers import answers
from bayes_reperr.report.html import Page, left_out
from bayes_reperr.report.sections import sections
from bayes_reperr.report.stations import stations
from bayes_reperr.results import messages
from bayes_reperr.results.fit import Fit


def render(fit: Fit) -> str:
    # With NaN in the result there is nothing sound to draw, but the verdict must still be shown.
    drawable = all(np.isfinite(values).all() for values in fit.operators.values())
    page = Page(
        "Representation error report",
        messages.scope(fit.summary),
        answers(fit),
        sections(fit) if drawable else [],
        _input(fit.summary),
    )
    return page.render(fit, stations(fit) if drawable else None)


def _input(summary: Summary) -> dict[str, list[str]]:
    sizes = summary.sizes
    versions = (" ".join(pair) for pair in summary.versions.items())
    counts = {
        "observation": sizes.reports,
        "fine cell": sizes.fine_cells if summary.inputs.get("truth") else 0,
        "coarse cell": sizes.coarse_cells,
        "site": sizes.sites,
    }
    sources = {
        role.capitalize(): [
            ", ".join(record["sources"])
            + (f" ({name})" if (name := record.get("variable")) else "")
        ]
        for role, record in summary.inputs.items()
        if record
    }
    return {
        **sources,
        "Size": [", ".join(so_many(n, noun) for noun, n in counts.items() if n)],
        **left_out(summary.dropped),
        "Approximations": [f"{text[0].upper()}{text[1:]}." for text in summary.approximations],
        "Made with": [", ".join([*versions, f"seed {summary.seed}"])],
    }
