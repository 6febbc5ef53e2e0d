"""The report of a diagnosis."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bayes_reperr.archive.units import squared
from bayes_reperr.innovations import Diagnosis, findings
from bayes_reperr.report import innovation_plots as plots
from bayes_reperr.report.html import Section, page
from bayes_reperr.report.spreadsheets import write_table

_MOST_MATRICES = 8
_TITLES = {"R_raw": "R, as diagnosed", "R": "R, repaired", "innovation_covariance": "innovations"}


def write(diagnosis: Diagnosis, folder: Path) -> None:
    write_table(diagnosis.groups.reset_index(), folder / "groups.csv")
    meaning, sections = findings.meaning(diagnosis), list(_sections(diagnosis))
    html = page("diagnosis.html", diagnosis=diagnosis, meaning=meaning, sections=sections)
    (folder / "report.html").write_text(html, encoding="utf-8")


def _sections(diagnosis: Diagnosis) -> Iterator[Section]:
    groups, tables = diagnosis.groups, findings.tables(diagnosis)
    tables = {k: t.replace(", ", ",\u00a0", regex=True) for k, t in tables.items()}  # Unbroken.
    units = groups["units"].map(squared)
    shown = {"The mean innovation of each group": partial(plots.mean_innovations, groups)}
    if ((groups["R"] * groups["assumed_R"]).notna() | groups["consistency_ratio"].notna()).any():
        shown["Diagnosed errors over those assumed"] = partial(plots.against_assumed, groups)
    yield Section(
        "Are the system's errors what it assumes?",
        "In a well-tuned system, every mean is zero and every ratio is one. A consistency ratio "
        "below one means overconfidence. Bars and brackets are 90% intervals, and the plots show "
        "the 30 largest groups at most.",
        shown,
        tables["Desroziers"],
    )
    if diagnosis.by_distance:
        yield Section(
            "How do they vary with distance?",
            "The marks at zero are variances. The gap from the innovations' variance down to the "
            "dotted curve is uncorrelated error. Model error is what the innovations have beyond "
            "the ensemble and R; as a plain difference, it can be negative. Bias and outliers were "
            "removed first.",
            {
                f"Covariances of {name} by distance": partial(
                    plots.by_distance, binned, name, units[name]
                )
                for name, binned in diagnosis.by_distance.items()
            },
            tables["By distance"],
        )
    if diagnosis.posteriors:
        yield Section(
            "What are the innovations made of?",
            "The posterior of each part's variance. Together they make up the mean squared "
            "innovation, so the largest is the one to work on.",
            {
                f"The parts of {name}": partial(plots.split, draws, name, units[name])
                for name, draws in diagnosis.posteriors.items()
            },
            tables["The split"],
        )
    for name, found in list(diagnosis.matrices.items())[:_MOST_MATRICES]:
        kinds = ("R_raw", "R") if "R" in found else ("innovation_covariance",)
        yield Section(
            f"Between {name}",
            "Colour off the diagonal is correlation that a diagonal R would miss. A raw matrix far "
            "from symmetric points to a poor gain or too few reports."
            if "R" in found
            else "With no analysis, these correlations hold the background's error too.",
            {
                f"Correlations of {_TITLES[k]}": partial(plots.correlations, found[k], _TITLES[k])
                for k in kinds
            },
            tables["Matrices"].loc[[name]] if "R" in found else None,
        )
