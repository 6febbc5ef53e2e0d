"""The report of a diagnosis."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bayes_reperr import plots
from bayes_reperr.innovations import Diagnosis, findings
from bayes_reperr.plots.innovations import states_its_errors
from bayes_reperr.report.html import Panel, Section, page
from bayes_reperr.report.spreadsheets import write_table

_MOST_MATRICES = 8


def write(diagnosis: Diagnosis, folder: Path) -> None:
    write_table(diagnosis.groups.reset_index(), folder / "groups.csv")
    meaning, sections = findings.meaning(diagnosis), list(_sections(diagnosis))
    html = page(
        "diagnosis.html", diagnosis, diagnosis=diagnosis, meaning=meaning, sections=sections
    )
    (folder / "report.html").write_text(html, encoding="utf-8")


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
    for name, found in list(diagnosis.matrices.items())[:_MOST_MATRICES]:
        table = tables["Matrices"].loc[[name]] if "R" in found else None
        yield Section(f"Between {name}", "", list(_matrices(name, analysed="R" in found)), table)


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
    why = "A matrix far from symmetric points to a poor gain or too few reports."
    yield Panel("R, as diagnosed", partial(plot, raw=True), why)
    why = "Colour off the diagonal is correlation that a diagonal R would miss."
    yield Panel("R, repaired", plot, why)
