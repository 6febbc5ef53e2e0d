"""The memory that a fit needs. Nothing here imports JAX."""

from bayes_reperr.archive import memory
from bayes_reperr.threads import workers

MOST_DENSE_SITES = 3000
"""Past this, a `sites` fit is sparse. It is fixed, so that no result depends on the machine."""
_ANYWHERE = "Observations on a grid of any size can be fitted with --obs and --model anywhere."


def check_sparse_memory(dates: int, coarse: int, sites: int) -> None:
    memory.require(
        sites * (25 * dates + 15 * coarse + 35_000) + 4 * coarse**2,
        f"A sparse fit of {coarse} coarse cells"
        + (f" at {sites} sites on {dates} dates" if sites else ""),
        f"Cut the files to a smaller region or period, or list fewer sites. {_ANYWHERE}",
    )


def check_memory(fine: int, coarse: int, sites: int, *, by_modes: bool = False) -> None:
    """Refuse sizes whose dense matrices will not fit. A model `by_modes` has none for the truth."""
    rows = coarse + sites
    per_fine_cell = 20 if by_modes else 3 * rows + 700
    memory.require(
        (2 * workers() + 2) * (per_fine_cell * fine + 12 * rows**2) + 25 * rows**2,
        f"A fit of {fine} fine cells and {coarse} coarse cells"
        + (f" at {sites} sites" if sites else ""),
        "Cut the files to a smaller region, or list fewer sites, or add --sparse to --model sites. "
        + _ANYWHERE,
    )


def check_memory_anywhere(observations: int) -> None:
    memory.require(
        700 * observations,
        f"A fit of {observations} observations",
        "Fit a shorter period with --start and --end, and add the rest with update.",
    )
