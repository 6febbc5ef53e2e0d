"""How much each caution matters, and what to do about it.

Result folders keep their cautions as sentences, so each is known here by how it begins.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Concern(NamedTuple):
    opening: str
    """A regular expression."""
    serious: bool
    """Whether it casts doubt on R_f, the operator or the intervals."""
    step: str = ""
    """What to do, if that is worth doing before the fit is used."""


_OF_THE_INPUT = Concern(
    "",
    True,
    "Deal with the first caution. To see how your files were read, run bayes-reperr check with "
    "the same input and --out check.html.",
)
"""Any that is not listed below is taken for this, the gravest."""
TRY_FAMILIES = "Fit again with --family auto, and run bayes-reperr compare on the two fits."
_OF_SHAPE = (
    "--family auto would do better|The errors are not Gaussian",
    # These are in folders from release 0.1.0.
    "The errors have heavy tails|A few errors lie far|The size of the errors depends",
    r"\d+% of the values are zero|The errors are skewed, and grow",
)
_IN_ORDER = (
    Concern(
        "On held-out dates, the fit is no better",
        True,
        "Keep your present operator and R, or fit a longer archive.",
    ),
    Concern("The tails are so heavy", True, "Fit again with --family gross, and no --variance."),
    Concern(r"The \d+% intervals hold", True, TRY_FAMILIES),
    Concern(
        "The record has a break",
        True,
        "Look up the history of the stations with a break. Give any that changed a new name from "
        "that date, and fit again.",
    ),
    Concern(
        "The archive drifts.*too narrow",
        True,
        "Fit the grid or the sites model, which follow drift, or a recent period with --start.",
    ),
    Concern("The Gibbs chain", True, "Leave out sites with very few positive reports."),
    Concern("The dates are serially", True, "Model the serial correlation, or thin the dates."),
    Concern("|".join(_OF_SHAPE), False, TRY_FAMILIES),
    Concern("The errors are skewed|The bias is not linear", False),
    Concern("The archive drifts|The fields persist|The instrument error given", False),
    Concern("Some values are nearly exact|Some fine values are never|The archive supports", False),
    Concern("No instrument error was given|With no instrument error given", False),
)


def ranked(cautions: Iterable[str]) -> list[tuple[str, Concern]]:
    """The gravest first."""
    found = [
        (caution, next((c for c in _IN_ORDER if re.match(c.opening, caution)), _OF_THE_INPUT))
        for caution in cautions
    ]
    return sorted(found, key=lambda pair: (_OF_THE_INPUT, *_IN_ORDER).index(pair[1]))
