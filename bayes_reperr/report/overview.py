"""The page of `check`."""

from functools import partial

from bayes_reperr.archive.overview import Overview
from bayes_reperr.plots import overview as plots
from bayes_reperr.report.html import Panel, Section, page

_CLOSE_UP = 60


def render(overview: Overview) -> str:
    panels = [
        Panel(
            "Where the sites are",
            plots.innovation_map,
            "Grey dots are the forecast's cells. A site in the wrong place, or in other units, "
            "stands out from its neighbours.",
        ),
        Panel(
            "The mean over the sites",
            plots.paired_series,
            "The two curves should rise and fall together. If one runs ahead, check the lead time "
            "and the time zone.",
        ),
    ]
    if overview.dates > 2 * _CLOSE_UP:
        close_up = partial(plots.paired_series, first=_CLOSE_UP)
        why = "At this scale, a shift of a single step shows."
        panels.append(Panel(f"The first {_CLOSE_UP} dates", close_up, why))
    section = Section("Do the sources belong together?", "", panels)
    return page("overview.html", overview, overview=overview, sections=[section])
