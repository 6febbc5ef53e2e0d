"""The Gaussian family, whose steps the others replace one or two at a time.

At each site, an observation y comes from a latent Gaussian value of mean m and deviation sd:

    transform(y) = m + sd stretch(u)        u ~ N(0, 1), correlated between sites

Some families also hide the latent value of an observation: see `observe`.

A new family subclasses `Family`, and replaces one of three groups of methods:

    another shape       stretch, relax, hermite and response. Scale `stretch` so that the slope of
                        `relax` averages one, and a shift of the latent mean is that of the centre.
    another scale       scale, checked, transform, restore and log_slope
    hidden values       doubt, observe, error_quantile, error_probability and spoil
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.theory.linalg import Array

HERMITE_ORDER = 17


class Part(NamedTuple):
    """A family, with its sites and its cells, and what its parameters' names begin with."""

    family: "Family"
    sites: np.ndarray | slice
    cells: np.ndarray | slice
    prefix: str


@dataclass(frozen=True)
class Family:
    """The fields of a family are its estimates. They are numbers, and are stored with a fit."""

    name: ClassVar = "gaussian"
    parameters: ClassVar[dict[str, str]] = {}
    """The fields that are sampled, each with the words that announce its value."""
    conjugate: ClassVar[tuple[str, ...]] = ()
    """The parameters that `given_hidden` draws, within the chains."""
    hides: ClassVar = False
    """Whether `observe` has anything to draw."""
    stretches: ClassVar = False
    """Whether it replaces `stretch`, `relax`, `hermite` and `response`, as `Student` does."""
    has_far_errors: ClassVar = False
    """Whether an observation many deviations off is ordinary, and so no sign of a mistake."""
    censors: ClassVar = False
    """Whether an observation of zero has a probability, and not a density."""

    def __getitem__(self, sites: Any) -> "Family":
        """The family of some sites. This and the next five matter where families differ."""
        return self

    def at_points(self, points: Points) -> Self:
        return self

    @property
    def of_forecast(self) -> Self:
        """The family that checks, transforms and restores the forecast."""
        return self

    @property
    def parts(self) -> list[Part]:
        return [Part(self, slice(None), slice(None), "")]

    def with_parts(self, families: Sequence["Family"]) -> "Family":
        return families[0]

    def each(self, quality: Callable[["Family"], Any]) -> np.ndarray:
        """A property of each site's family. It broadcasts to the sites."""
        return np.array([quality(self)])

    @property
    def scale(self) -> str:
        """The transform as a formula in y; empty if there is none."""
        return ""

    def checked(self, values: np.ndarray, role: str, notes: Notes) -> np.ndarray:
        """Refuse values outside the family's range."""
        return values

    def suited_to(self, observed: np.ndarray) -> Self:
        """The family with whatever constants it takes from the observations."""
        return self

    def transform(self, values: np.ndarray) -> np.ndarray:
        return values

    def applied_to(self, archive: Archive) -> Archive:
        if not self.scale:
            return archive
        truth = self.transform(archive.truth)
        forecast = self.of_forecast.transform(archive.forecast)
        return replace(archive, series=truth, forecast=forecast)

    def restore(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `transform`."""
        return values

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log of the derivative of `transform`; zero at a point mass."""
        return np.zeros_like(values)

    def stretch(self, normal: np.ndarray) -> np.ndarray:
        return normal

    def relax(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `stretch`, and the log of its slope."""
        return errors, np.zeros_like(errors)

    def covariance(self, latent: np.ndarray) -> np.ndarray:
        """The covariance of the stretched errors."""
        return (
            mehler(latent, self.each(lambda family: family.hermite)) if self.stretches else latent
        )

    @property
    def hermite(self) -> np.ndarray:
        """`stretch` in orthonormal Hermite polynomials. The last stands for all further ones."""
        return np.eye(1, HERMITE_ORDER + 1, 1)[0]

    @property
    def response(self) -> float:
        """The change in the latent errors' log deviation per unit change in the observations'."""
        return 1.0

    def error_quantile(self, normal: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The error of a transformed observation that has this normal score."""
        return sd * self.stretch(normal)

    def error_probability(self, errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The distribution function of that error."""
        return ndtr(self.relax(errors / sd)[0])

    def doubt(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """What `observe` needs to know of each transformed observation, which has this error."""
        return np.zeros_like(values)

    def observe(
        self,
        seen: np.ndarray,
        doubt: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a latent N(mean, sd^2) value given its observation, and give the log likelihood.

        `seen` is the latent value that the observation would imply if it hid nothing.
        """
        return seen + np.zeros_like(mean), normal_log_density(seen, mean, sd)

    def latent(
        self,
        seen: np.ndarray,
        doubt: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The draw of `observe` without the likelihood, which may cost much less."""
        return self.observe(seen, doubt, mean, sd, rng)[0]

    def bounds(self, doubt: np.ndarray) -> np.ndarray:
        """Which observations say only that their latent values lie below `seen`."""
        return np.zeros(doubt.shape, bool)

    def given_hidden(self, hides: np.ndarray, rng: np.random.Generator) -> Self:
        """Draw the `conjugate` parameters, given which observations hide their latent values."""
        return self

    def spoil(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The errors that observations show, where those of their latent values are these."""
        return errors

    def margin_extra(self, forecast: np.ndarray, operator: np.ndarray) -> Array:
        """What else its density in `margins` needs, given the transformed forecast and H G_p."""
        return ()

    def widened(self, errors: np.ndarray, sd: np.ndarray) -> Self:
        """The family with whatever constants it takes from the current errors."""
        return self

    def at(self, parameters: Parameters) -> Self:
        """The family with these values of its parameters."""
        return replace(self, **{name: float(parameters[name]) for name in self.parameters})


def mehler(latent: np.ndarray, hermite: np.ndarray) -> np.ndarray:
    """The covariance of stretched errors, as a power series in their latent correlation."""
    scale = np.outer(*2 * [np.sqrt(latent.diagonal())])
    correlation = latent / scale
    total = np.zeros_like(latent)
    for coefficients in hermite.T[::-1]:
        total = total * correlation + np.outer(coefficients, coefficients)
    return scale * total


def normal_log_density(
    values: np.ndarray, mean: np.ndarray | float = 0, sd: np.ndarray | float = 1
) -> np.ndarray:
    """Without SciPy's checks of its arguments, which would dominate a Gibbs sweep."""
    return -(((values - mean) / sd) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sd)
