"""The page of `check`."""

from functools import partial

from bayes_reperr.archive.overview import Overview
from bayes_reperr.inference.variables import shown_layers
from bayes_reperr.plots import overview as plots
from bayes_reperr.report.html import Answer, Page, Panel, Section, care, left_out

_CLOSE_UP = 60


def render(overview: Overview) -> str:
    sections = [_section(overview, *shown) for shown in shown_layers(overview.pairs).items()]
    answers = [
        Answer("What was understood?", "", overview.understood),
        care(overview.cautions, "No sign of a mistake was found."),
    ]
    scope = "The files were read and paired as for a fit. Nothing has been fitted."
    page = Page("Input check", scope, answers, sections, left_out(overview.left_out))
    return page.render(overview)


def _section(overview: Overview, layer: int, name: str) -> Section:
    panels = [
        Panel(
            "Where the sites are",
            partial(plots.innovation_map, layer=layer, projected=True),
            "Grey dots are the forecast's cells. A site in the wrong place, or in other units, "
            "stands out from its neighbours.",
        ),
        Panel(
            "The mean over the sites",
            partial(plots.paired_series, layer=layer),
            "The two curves should rise and fall together. If one runs ahead, check the lead time "
            "and the time zone.",
        ),
    ]
    if overview.dates > 2 * _CLOSE_UP:
        close_up = partial(plots.paired_series, first=_CLOSE_UP, layer=layer)
        why = "At this scale, a shift of a single step shows."
        panels.append(Panel(f"The first {_CLOSE_UP} dates", close_up, why))
    return Section(f"Do the sources belong together? {name}".strip(), "", panels)
