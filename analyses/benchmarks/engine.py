"""The sparse regression engine: its gradient, and its cost against the points and the dates.

python -m analyses.benchmarks.engine
"""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter

from analyses.benchmarks.processes import measure
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.regression.blocks import reduce_block, standardise
from bayes_reperr.inference.regression.ridge import by_cholesky, by_sweeps, ridge
from bayes_reperr.inference.sampling.sampler import sample

USUAL_POINTS, USUAL_DATES = 1600, 1000


def through_cholesky(gram: jax.Array, precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    penalty = jax.vmap(jnp.diag)(jnp.pad(precision, ((0, 0), (0, 1))))
    diagonal = jnp.diagonal(jnp.linalg.cholesky(gram + penalty), axis1=1, axis2=2)
    return 2 * jnp.log(diagonal[:, :-1]).sum(axis=1), diagonal[:, -1] ** 2


def gradient(solve: Callable) -> Callable:
    return jax.grad(lambda *given: sum(solve(*given)).sum(), 1)


@jax.enable_x64(True)
def cost(solve: Callable, points: int = USUAL_POINTS, regressors: int = 30) -> float:
    """The least of 30 times, in microseconds a point."""
    series = np.random.default_rng(0).normal(size=(points, regressors + 1, 100))
    given = jnp.asarray(series @ series.mT), jnp.ones((points, regressors))
    compiled, times = jax.jit(solve), []
    for _ in range(30):
        start = time.perf_counter()
        jax.block_until_ready(compiled(*given))
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / points


def one_block(points: int, dates: int) -> None:
    side, plane, rng = round(points**0.5), Geometry(("y", "x")), np.random.default_rng(0)
    values = gaussian_filter(rng.normal(size=(dates, side, side)), (0, 2, 2)).reshape(dates, -1)
    values = rng.normal(values, 0.02)
    start, places = time.perf_counter(), np.indices((side, side), float).reshape(2, -1).T
    order, spacing = Points(plane, places).maximin()
    groups = {"neighbours": Points(plane, places[order]).earlier_neighbours(30)}
    block = reduce_block("truth", standardise(values[:, order])[0], groups, spacing)
    middle, samples = time.perf_counter(), sample(block.target, seed=0)
    print(
        f"reducing {middle - start:.1f} s, sampling {time.perf_counter() - middle:.1f} s,",
        samples.diagnostics,
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        one_block(*map(int, sys.argv[1:]))
    else:
        for points, dates in np.array([[1, 1], [10, 1], [1, 10]]) * [USUAL_POINTS, USUAL_DATES]:
            whole = measure(sys.executable, "-m", __spec__.name, points, dates)
            print(f"{points} points, {dates} dates: {whole}; {whole.output}", end="", flush=True)
        ours, plain = cost(gradient(ridge)), cost(gradient(through_cholesky))
        print(f"The gradient: {ours:.1f} us a point, against {plain:.1f}: {plain / ours:.1f} times")
        for regressors in 15, 30, 60, 90:
            factors, sweeps = (cost(solve, 200, regressors) for solve in (by_cholesky, by_sweeps))
            print(f"{regressors} regressors: {factors:.1f} us by factors, {sweeps:.1f} by sweeps")
