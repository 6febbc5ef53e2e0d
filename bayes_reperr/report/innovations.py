"""The report of a diagnosis."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from bayes_reperr import plots
from bayes_reperr.innovations import Diagnosis, findings
from bayes_reperr.plots.innovations import states_its_errors
from bayes_reperr.report.html import Answer, Page, Panel, Section, care, left_out
from bayes_reperr.report.spreadsheets import write_table

_MOST_MATRICES = 8


def write(diagnosis: Diagnosis, folder: Path) -> None:
    write_table(diagnosis.groups.reset_index(), folder / "groups.csv")
    groups = diagnosis.groups
    page = Page(
        "Innovation diagnostics",
        f"Observations: {groups['count'].sum()}. Groups: {len(groups)}.",
        [
            _verdict(groups["consistency_ratio"].dropna()),
            care(diagnosis.cautions, "Nothing that these files allow a check of."),
            Answer("What can these numbers tell?", "", findings.meaning(diagnosis)),
        ],
        list(_sections(diagnosis)),
        {
            "Files": [", ".join(diagnosis.inputs) or "None: the innovations were in memory"],
            **left_out(diagnosis.dropped),
        },
    )
    (folder / "report.html").write_text(page.render(diagnosis), encoding="utf-8")


def _verdict(ratios: pd.Series) -> Answer:
    question = "Are the errors as large as the system assumes?"
    if ratios.empty:
        return Answer(question, "Not known", ["These files lack the errors that it assumed."])
    ends = dict.fromkeys(f"{ratio:.2f}" for ratio in (ratios.min(), ratios.max()))
    meaning = (
        "That is the assumed size of the innovations over their actual size. It should be near one "
        "for every group of observations. Below one, the system is overconfident."
    )
    return Answer(question, f"The consistency ratio is {' to '.join(ends)}", [meaning])


def _sections(diagnosis: Diagnosis) -> Iterator[Section]:
    tables = findings.tables(diagnosis)
    tables = {k: t.replace(", ", ",\u00a0", regex=True) for k, t in tables.items()}  # Unbroken.
    yield Section(
        "Are the system's errors what it assumes?",
        "Bars and brackets are 90% intervals, and the plots show the 30 largest groups at most.",
        list(_consistency(diagnosis)),
        tables["Desroziers"],
    )
    if diagnosis.by_distance:
        gap = (
            "The gap at zero, from the innovations down to the dotted curve, is uncorrelated error."
        )
        yield Section(
            "How do they vary with distance?",
            "The marks at zero are variances. Model error is what the innovations have beyond the "
            "ensemble and R; as a plain difference, it can be negative. Bias and outliers were "
            "removed first.",
            [
                Panel(
                    f"Covariances of {name}", partial(plots.covariance_by_distance, name=name), gap
                )
                for name in diagnosis.by_distance
            ],
            tables["By distance"],
        )
    if diagnosis.posteriors:
        advice = "The part that lies furthest to the right is the one to work on."
        yield Section(
            "What are the innovations made of?",
            "The posterior of each part's variance. Together they make up the mean squared "
            "innovation.",
            [
                Panel(f"The parts of {name}", partial(plots.split, name=name), advice)
                for name in diagnosis.posteriors
            ],
            tables["The split"],
        )
    for name, matrices in list(diagnosis.matrices.items())[:_MOST_MATRICES]:
        table = tables["Matrices"].loc[[name]] if "R" in matrices else None
        yield Section(f"Between {name}", "", list(_matrices(name, analysed="R" in matrices)), table)


def _consistency(diagnosis: Diagnosis) -> Iterator[Panel]:
    yield Panel("Mean innovations", plots.mean_innovations, "A bar that misses zero is a bias.")
    if states_its_errors(diagnosis):
        yield Panel(
            "Diagnosed errors over those assumed",
            plots.against_assumed,
            "In a well-tuned system every ratio is one. A consistency ratio below one means "
            "overconfidence.",
        )


def _matrices(name: str, *, analysed: bool) -> Iterator[Panel]:
    plot = partial(plots.correlation_matrix, name=name)
    if not analysed:
        why = "With no analysis, these correlations hold the background's error too."
        yield Panel("The innovations", plot, why)
        return
    why = "A matrix far from symmetric points to a poor gain or too few observations."
    yield Panel("R, as diagnosed", partial(plot, raw=True), why)
    why = "Colour off the diagonal is correlation that a diagonal R would miss."
    yield Panel("R, repaired", plot, why)
