"""What a model hands to the sampler. It loads no JAX, which a stored fit does without."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

CHAINS = 4


class Conditionals(Protocol):
    """One chain's Gibbs steps for the rest of a model, which NUTS does not sample."""

    @property
    def data(self) -> Any:
        """The target's data, given the present latent values."""

    def sweep(self, parameters: Mapping[str, np.ndarray]) -> None:
        """Draw all the rest once."""

    def watched(self) -> dict[str, np.ndarray]:
        """A few quantities of the last sweep, by which convergence is judged."""

    def recorded(self) -> dict[str, np.ndarray]:
        """The last sweep's whole draw."""

    def averaged(self) -> dict[str, np.ndarray]:
        """Whatever of the draw is too large to keep, and is wanted only as a posterior mean."""


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior to sample. Compiled code is reused while `model` and the data's shapes last."""

    model: Callable[[Any], object]
    data: Any
    """The model's one argument: any tree of arrays."""
    name: str
    """For the progress bar."""
    prefix: str = ""
    """Put before each parameter's name in the posterior."""
    metric: Literal["laplace", "adapted"] = "laplace"
    """The curvature at the mode suits collapsed models. With latent states, the mode misleads."""
    draws: int | None = None
    """How many draws to keep per chain, where they are cheap enough for more than usual."""
    subsamples: Sequence[Any] = ()
    """Cheaper stand-ins for `data`, smallest first, such as weighted subsets of it.

    One may be a function of the unconstrained parameters at the mode.
    """
    rough: Any = None
    """A stand-in on which to begin the search for the mode."""
    start: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Where to begin the search for the mode, in place of the median of draws from the prior."""
    rest: Callable[[np.random.Generator], Conditionals] | None = None
    latent: bool = False
    """Whether the `rest` changes the data, so that it must take turns with NUTS."""
    sweeps: int = 1
    """How many sweeps of the `rest` follow each move of NUTS."""
    recorded: float = 1.0
    """The share of the draws for which the whole `rest` is kept."""
    compared: tuple[str, ...] = ()
    """Sites whose prior is to be drawn too, and shown beside their posterior."""
    unstored: tuple[str, ...] = ()
    """Sites that count for convergence but are too large to keep, such as latent states."""
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)


Parameters = Mapping[str, np.ndarray]
"""One draw of what NUTS samples."""
