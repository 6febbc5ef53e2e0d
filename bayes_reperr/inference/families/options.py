"""The non-Gaussian options of a fit, and which of them go together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.families.law import FAMILIES
from bayes_reperr.inference.families.variance import FEATURES

_WHAT_WORKS = """These work:
  --family gaussian or lognormal       with any model
  --family student, gross or censored  with --model sites
  --variance                           with --model sites, and any family but gross
  --regimes and --map                  with --model dense, an exact --truth and --family gaussian
  --cycles                             with all but --family censored, --regimes and --map"""


@dataclass(frozen=True)
class Extensions:
    """Each field is the argument of `fit` with the same name."""

    family: str = "gaussian"
    variance: Sequence[str] = ()
    regimes: int | None = None
    map: Callable | str | None = None

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise InputError(
                f"There is no family '{self.family}'. Choose from: {listing(FAMILIES)}."
            )
        for name in (name for name in self.variance if name not in FEATURES):
            raise InputError(
                f"--variance cannot depend on '{name}'. Choose from: {listing(FEATURES)}."
            )
        if self.regimes is not None and self.regimes not in range(1, 9):
            raise InputError(f"--regimes must be a whole number from 1 to 8, not {self.regimes}.")

    @property
    def of_errors(self) -> bool:
        """Whether something about the errors is to be inferred along with the `sites` model."""
        return bool(FAMILIES[self.family].parameters or self.variance)

    @property
    def of_attractors(self) -> bool:
        return self.regimes is not None or self.map is not None

    def check(self, model: str, cycles: Sequence[str], *, reports: bool, noisy: bool) -> None:
        family, mixture = f"--family {self.family}", "--map" if self.map else "--regimes"
        errors = family if FAMILIES[self.family].parameters else "--variance"
        conflicts = [
            (self.of_attractors and self.family != "gaussian", mixture, family),
            (self.of_attractors and self.variance, mixture, "--variance"),
            (self.of_attractors and reports, mixture, "--obs"),
            (self.of_attractors and model != "dense", mixture, f"the {model} model"),
            (self.of_attractors and noisy, mixture, "--truth-noise-sd"),
            (self.of_attractors and cycles, mixture, "--cycles"),
            (self.of_errors and model != "sites", errors, f"the {model} model"),
            (self.family == "gross" and self.variance, family, "--variance"),
            (self.family == "censored" and cycles, family, "--cycles"),
            (FAMILIES[self.family]().scale and noisy, family, "--truth-noise-sd"),
        ]
        for _, one, other in (conflict for conflict in conflicts if conflict[0]):
            raise InputError(f"{one} is not supported with {other}. {_WHAT_WORKS}")

    def applied(self, archive: Archive, notes: Notes) -> tuple[Archive, Family]:
        """The archive, checked against the family's range; and the family, suited to it."""
        if "gradient" in self.variance and len(archive.coarse) < 2:
            raise InputError("A forecast of one cell has no gradient. Use --variance level.")
        if self.family == "gaussian":
            return archive, Family()
        family = FAMILIES[self.family]().suited_to(archive.truth)
        role = "truth" if archive.kind == "field" else "reports"
        archive = replace(
            archive,
            series=family.checked(archive.truth, role, notes),
            forecast=family.checked(archive.forecast, "forecast", notes),
            noise_sd=archive.noise_sd * (not family.scale),
        )
        return archive, family


def without_instrument_error(network: SiteNetwork, family: Family, notes: Notes) -> SiteNetwork:
    """An instrument error in the reports' own units means nothing on a transformed scale."""
    if not family.scale:
        return network
    given = (network.sites.instrument_sd > 0).sum()
    notes.add(
        given, "instrument errors", f"not used, since the {family.name} family has its own scale"
    )
    return replace(
        network, sites=replace(network.sites, instrument_sd=np.zeros(len(network.sites)))
    )
