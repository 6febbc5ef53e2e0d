"""Many small ridge regressions in JAX, from their Gram matrices. Fits spend most time here.

The quickest way depends on the version. JAX 0.10 calls SciPy's LAPACK, and compiles plain array
updates poorly. JAX 0.12 vectorises those, and has a LAPACK of its own that is slow at these sizes.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve

from bayes_reperr.theory.linalg import Array

Pair = tuple[Array, Array]
_VECTORISES = jax.__version_info__ >= (0, 12)
_PIVOTS, _POINTS = 4, 16
"""So many are swept in one pass over the memory, and so many fit in the processor's cache."""


@jax.custom_vjp
def ridge(gram: Array, precision: Array) -> Pair:
    """log |X'X + diag(precision)|, and the least penalised sum of squares, at each point.

    Their derivatives with respect to the precisions are the diagonal of the inverse and the squared
    coefficients, which cost far less than differentiating through a factor. The Gram matrices are
    data, and get no derivative.
    """
    if _VECTORISES:
        return by_sweeps(gram, precision)[0]
    return _values(jax.lax.map(lambda point: jnp.diagonal(_factor(*point)), (gram, precision)))


def by_cholesky(gram: Array, precision: Array) -> tuple[Pair, Pair]:
    """The values of `ridge`, and their derivatives."""
    size = gram.shape[-1]

    def one(point: Pair) -> tuple[Array, Array, Array]:
        factor = _factor(*point)
        squares = []
        last_row = []
        # The inverse in halves, which spares the work on half of its zeros. It comes transposed,
        # since OpenBLAS solves faster from the right.
        for start, end in pairwise((0, size // 2, size)):
            units = jnp.eye(end - start, size - start)
            inverse = triangular_solve(factor[start:, start:], units, lower=True, transpose_a=True)
            squares.append((inverse[:, :-1] ** 2).sum(axis=1))
            last_row.append(inverse[:, -1])
        return jnp.diagonal(factor), jnp.concatenate(squares), jnp.concatenate(last_row)

    # Not vmap: JAX 0.10 deadlocks when several threads call its batched LAPACK routines at once.
    diagonal, inverse_diagonal, last_row = jax.lax.map(one, (gram, precision))
    return _values(diagonal), (inverse_diagonal[:, :-1], (last_row[:, :-1] / last_row[:, -1:]) ** 2)


def _factor(gram: Array, precision: Array) -> Array:
    """The Cholesky factor of the penalised Gram matrix. The transpose spares LAPACK a copy."""
    return cholesky(gram.T + jnp.diag(jnp.append(precision, 0)), symmetrize_input=False)


def _values(diagonal: Array) -> Pair:
    return 2 * jnp.log(diagonal[:, :-1]).sum(axis=1), diagonal[:, -1] ** 2


def by_sweeps(gram: Array, precision: Array) -> tuple[Pair, Pair]:
    """`ridge` and its derivatives by the sweep operator (Goodnight 1979), at a unit diagonal."""
    points, k = precision.shape
    gram = jnp.asarray(gram)
    diagonal = jnp.diagonal(gram, axis1=1, axis2=2)[:, :k] + precision
    spare = -k % _PIVOTS  # Regressors that explain nothing come first, to fill the first pass.
    scale = jnp.pad(diagonal**-0.5, [(0, 0), (spare, 1)], constant_values=1)
    unit = np.diag(np.arange(spare + k + 1) < spare + k)[None]

    def some(rows: Array) -> tuple[Array, Array, Array]:
        padded = jnp.pad(gram[rows], [(0, 0), (spare, 0), (spare, 0)])
        swept, pivots = _swept(jnp.where(unit, 1, padded * _outer(*2 * [scale[rows]])))
        return jnp.log(pivots).sum(axis=0), jnp.diagonal(swept, axis1=1, axis2=2), swept[:, -1]

    batches = -(-points // _POINTS)
    rows = np.resize(np.arange(points), (batches, -(-points // batches)))
    logs, inverse, last_row = (
        x.reshape(-1, *x.shape[2:])[:points] for x in jax.lax.map(some, rows)
    )
    squares = jnp.where(last_row[:, -1] > 0, last_row[:, -1], jnp.nan)  # As a factor would fail.
    slopes = (2 - inverse[:, spare:-1]) / diagonal, last_row[:, spare:-1] ** 2 / diagonal
    return (logs + jnp.log(diagonal).sum(axis=1), squares), slopes


def _swept(matrices: Array) -> Pair:
    """The matrices swept on all but their last rows, and the pivots, (rows, matrices).

    A sweep is written as an update of rank one, which leaves 2 I less the inverse in place of the
    regressors' block. That loses no digits where no pivot exceeds one.
    """
    size = matrices.shape[-1]

    def sweep(matrices: Array, first: Array) -> Pair:
        rows = jax.lax.dynamic_slice_in_dim(matrices, first, _PIVOTS, 1)
        updates = list[Pair]()
        pivots = []
        for offset in range(_PIVOTS):
            row = rows[:, offset]
            j = first + offset
            for u, v in updates:
                row = row - jax.lax.dynamic_index_in_dim(u, j, 1) * v
            pivot = jax.lax.dynamic_index_in_dim(row, j, 1)
            u = row - (jnp.arange(size) == j)[None]
            updates.append(jax.lax.optimization_barrier((u, u / pivot)))
            pivots.append(pivot[:, 0])
        for u, v in updates:
            matrices = matrices - _outer(u, v)
        return matrices, jnp.stack(pivots)

    swept, pivots = jax.lax.scan(sweep, matrices, np.arange(0, size - 1, _PIVOTS))
    return swept, jnp.concatenate(pivots)


def _outer(u: Array, v: Array) -> Array:
    return u[:, :, None] * v[:, None]


ridge_with_derivatives = by_sweeps if _VECTORISES else by_cholesky
ridge.defvjp(
    ridge_with_derivatives,
    lambda slopes, bars: (None, bars[0][:, None] * slopes[0] + bars[1][:, None] * slopes[1]),
)
