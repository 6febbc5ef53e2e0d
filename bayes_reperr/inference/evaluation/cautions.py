"""The cautions of a fit: how much each kind matters, and what to do about it."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, Self, TypeAlias

Code: TypeAlias = Literal[
    "input",
    "no_gain",
    "heavy_tails",
    "cover",
    "break",
    "unfollowed_drift",
    "gibbs_mixing",
    "serial_correlation",
    "other_family",
    "shape",
    "minor",
    "weakly_identified",
    "no_instrument_error",
]
"""These are stored in summary.json."""


class Caution(str):
    """A sentence with the code of its kind. Plain text counts as a caution about the input."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        caution = super().__new__(cls, text)
        caution.code = code
        return caution

    def __getnewargs__(self) -> tuple[Code, str]:  # type: ignore[override]
        return self.code, str(self)


class Concern(NamedTuple):
    serious: bool
    """Whether it casts doubt on R_f, the operator or the intervals."""
    step: str = ""
    """What to do, if that is worth doing before the fit is used."""


TRY_FAMILIES = "Fit again with --family auto, and run bayes-reperr compare on the two fits."
CONCERNS: dict[Code, Concern] = {
    "input": Concern(
        True,
        "Deal with the first caution. To see how your files were read, run bayes-reperr check with "
        "the same input and --out check.html.",
    ),
    "no_gain": Concern(True, "Keep your present operator and R, or fit a longer archive."),
    "heavy_tails": Concern(True, "Fit again with --family gross, and no --variance."),
    "cover": Concern(True, TRY_FAMILIES),
    "break": Concern(
        True,
        "Look up the history of the stations with a break. Give any that changed a new name from "
        "that date, and fit again.",
    ),
    "unfollowed_drift": Concern(
        True,
        "Fit the grid or the sites model, which follow drift, or a recent period with --start.",
    ),
    "gibbs_mixing": Concern(True, "Leave out sites with very few positive observations."),
    "serial_correlation": Concern(True, "Model the serial correlation, or thin the dates."),
    "other_family": Concern(False, TRY_FAMILIES),
    "shape": Concern(False),
    "minor": Concern(False),
    "weakly_identified": Concern(False),
    "no_instrument_error": Concern(False),
}
"""The gravest first."""


def code_of(caution: str) -> Code:
    return caution.code if isinstance(caution, Caution) else "input"


def ranked(cautions: Iterable[str]) -> list[tuple[str, Concern]]:
    """The gravest first."""
    order = list(CONCERNS)
    gravest_first = sorted(cautions, key=lambda caution: order.index(code_of(caution)))
    return [(caution, CONCERNS[code_of(caution)]) for caution in gravest_first]
