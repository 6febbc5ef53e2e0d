"""Run a user's own NumPyro model, and say where it is at fault if it cannot be run."""

import runpy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_median

from bayes_reperr.archive import memory
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, blaming, listing, source_of
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.sampling.target import Target
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.mixture.components import WithMoments, components, has_regimes
from bayes_reperr.models.stations.recorded import DIMS, OPTIONAL_DIMS, RecordedModel, persistence_of
from bayes_reperr.theory import TwoAttractors

_COPIES = 30_000
"""How many copies of every latent value the longest run holds."""


@dataclass(frozen=True, eq=False)
class ModelData:
    """The one argument of a user's model. All are NumPy arrays, in the archive's units."""

    truth: np.ndarray
    """(dates, N): the fine field or the observations, with NaN in gaps."""
    forecast: np.ndarray
    """(dates, M)."""
    noise_sd: np.ndarray
    """The known noise in `truth`, (N,)."""
    days: np.ndarray
    """(dates,)."""
    fine_points: np.ndarray
    """(N, dimensions): lat and lon, y and x, or x."""
    coarse_points: np.ndarray
    distance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """From every point of one array to every point of another; in kilometres on the sphere."""
    fine_layers: Sequence[Layer] = ()
    """In a joint fit, each point's, with its `variable`, `level`, `units` and `label`."""
    coarse_layers: Sequence[Layer] = ()


UserModel = Callable[[ModelData], object]


def load_function(path: Path, name: str, argument: str) -> Callable:
    """Run a Python file, and return its function `name`."""
    with blaming(str(path)), jax.enable_x64(True):
        function = runpy.run_path(str(path)).get(name)
    if not callable(function):
        raise InputError(f"{path} must define a function {name}({argument}).")
    return function  # type: ignore[no-any-return]


@jax.enable_x64(True)
def check_map(function: Callable, archive: Archive) -> None:
    """Run a user's map on the archive, as NUTS will."""
    source = source_of(function)
    with blaming(source):
        seeded = handlers.substitute(handlers.seed(function, 0), substitute_fn=init_to_median)
        compiled = jax.jit(lambda truth: seeded(truth))
        centre = archive.truth.mean(axis=0)
        forecast = compiled(archive.truth)
        beyond = compiled(3 * archive.truth - 2 * centre)
    if np.shape(forecast) != archive.forecast.shape:
        raise InputError(
            f"{source}: the map must take a truth of shape {archive.truth.shape} to a forecast of "
            f"shape {archive.forecast.shape}, but it gave {np.shape(forecast)}."
        )
    if not np.isfinite([forecast, beyond]).all():
        raise InputError(
            f"{source}: the map is not finite everywhere. The truth's distribution reaches well "
            "past the archive's values, so clip the argument of any root or logarithm."
        )


def reducer(spec: ModelSpec, *_: object) -> Callable[[Archive], RecordedModel]:
    function = spec.function
    assert function
    return partial(
        _reduce,
        load_function(function, "model", "data") if isinstance(function, Path) else function,
    )


from_tree = RecordedModel.from_tree


def _reduce(model: UserModel, archive: Archive) -> RecordedModel:
    geometry = archive.fine.grid.geometry
    dates = len(archive.dates)
    data = ModelData(
        archive.truth,
        archive.forecast,
        archive.noise_sd,
        archive.dates.days,
        archive.fine.points.positions,
        archive.coarse.points.positions,
        lambda a, b: geometry.distance(a[:, None], b[None, :]),
        *(
            [
                cells.layers[index]
                for index, members in cells.points.by_layer.items()
                for _ in members
            ]
            for cells in (archive.fine, archive.coarse)
            if cells.layers
        ),
    )
    source = source_of(model)
    model = WithMoments(model)
    sites = _checked_sites(model, data, source)
    nongaussian = has_regimes(sites) or "curvature" in sites
    states = [
        n for n, v in sites.items() if n not in DIMS | OPTIONAL_DIMS and np.shape(v)[:1] == (dates,)
    ]
    memory.require(
        _COPIES * sum(np.size(value) for value in sites.values()) / 4,
        f"Sampling {source}",
        "Use fewer dates with --start and --end, or integrate out the latent states.",
    )
    # The data go in by closure, so that the model sees NumPy arrays and not tracers.
    target = Target(
        lambda _: model(data),
        None,
        "your model",
        metric="adapted",
        unstored=tuple(states),
        dims=DIMS | (OPTIONAL_DIMS if nongaussian else {}),
    )
    inflation = max(part.moments for part in persistence_of(archive))
    remark = (
        "The dates are serially correlated. If the model takes them to be independent, its "
        f"intervals are too narrow by a factor of up to {inflation**0.5:.1f}."
    )
    remarks = [Caution("serial_correlation", remark)] if inflation > 1.2 else []
    mixture = None
    if nongaussian:
        values = np.hstack([archive.truth, archive.forecast])
        if np.isnan(values).any():
            raise InputError(f"{source} is not Gaussian, so the truth must have no gaps.")
        mixture = partial(components, target, values)
    description = f"from {Path(source).name}"
    return RecordedModel(
        description, dates / inflation, targets=[target], remarks=remarks, mixture=mixture
    )


@jax.enable_x64(True)
def _checked_sites(model: UserModel, data: ModelData, source: str) -> dict[str, Any]:
    """Run the model once, near its prior's median. Returns its latent and deterministic values."""
    with blaming(source), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")  # That is named below.
        seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_median)
        trace = handlers.trace(seeded).get_trace(data)
        random = {name: site for name, site in trace.items() if site["type"] == "sample"}
        densities = {name: site["fn"].log_prob(site["value"]) for name, site in random.items()}
        latent = {name: site["value"] for name, site in random.items() if not site["is_observed"]}
        # NUTS runs the model on tracers, which NumPy functions and `if` cannot take.
        jax.eval_shape(lambda values: (handlers.substitute(model, values)(data), None)[1], latent)

    fixed = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
    sites = latent | fixed
    sizes = {"fine": len(data.fine_points), "coarse": len(data.coarse_points)}
    for name, dims in DIMS.items():
        shape = tuple(sizes[dim.partition("_")[0]] for dim in dims)
        if name not in sites and name != "R":
            raise InputError(
                f"{source} lacks the quantity '{name}', of shape {shape}. Sample it, or record it "
                f'with numpyro.deterministic("{name}", ...).'
            )
        if name in sites and np.shape(sites[name]) != shape:
            raise InputError(f"{source}: '{name}' has shape {np.shape(sites[name])}, not {shape}.")
    if broken := [name for name, density in densities.items() if not np.isfinite(density).all()]:
        hint = "The truth has gaps, as NaN: mask them." if np.isnan(data.truth).any() else ""
        raise InputError(
            f"{source}: the density of {listing(broken)} is not finite near the prior's median. "
            + (hint or "Check its scales and covariances.")
        )
    if discrete := [name for name in latent if random[name]["fn"].support.is_discrete]:
        raise InputError(
            f"{source}: NUTS cannot sample the discrete {listing(discrete)}. Sum it out."
        )
    if not latent or len(latent) == len(random):
        raise InputError(f"{source} must sample some parameters, and observe the data with obs=.")
    for name in {"Pt", "Q", "R"} & set(sites):
        matrix = np.asarray(sites[name])
        try:
            TwoAttractors.from_covariances(matrix, np.zeros((1, len(matrix))))
        except InputError:
            raise InputError(f"{source}: '{name}' is not a covariance matrix.") from None
    return sites
