"""Hold sampled posteriors against the closed forms."""

from collections.abc import Callable, Iterable
from functools import partial

import pandas as pd

from bayes_reperr.errors import require_non_negative
from bayes_reperr.progress import showing, stage
from bayes_reperr.validation import (
    claims,
    fits,
    joint,
    moving,
    nongaussian,
    parameters,
    state,
    worlds,
)
from bayes_reperr.validation.checks import Check, judge

_STUDIES: tuple[Callable[[int], Iterable[Check]], ...] = (
    *(partial(state.one_cycle, name) for name in "ABC"),
    state.two_cycles,
    parameters.dense_example,
    parameters.spectral_example,
    fits.grid,
    fits.sites,
    fits.sites_with_gaps,
    fits.student,
    claims.claims,
    claims.corrections,
    nongaussian.regimes,
    nongaussian.nonlinear_map,
    nongaussian.heavy_tails,
    fits.time_scales,
    partial(joint.joint, "grid"),
    partial(joint.joint, "sites"),
    moving.moving,
    worlds.worlds,
)


def validate(*, seed: int = 0, progress: bool = True) -> pd.DataFrame:
    """A row for each check: closed form, sampled value, Monte Carlo error and verdict.

    The table's `attrs["passed"]` says whether every verdict is as it should be.
    """
    require_non_negative(seed=seed)
    checks: list[Check] = []
    with showing(progress), stage("Validating", len(_STUDIES)) as advance, showing(False):
        for index, study in enumerate(_STUDIES):
            checks += study(seed * len(_STUDIES) + index)
            advance(1)
    return judge(checks)
