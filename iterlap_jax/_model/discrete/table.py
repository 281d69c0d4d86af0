"""The log density at every combination of discrete values: its sum, and a draw from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.discrete.combinations import Plan
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.sobol import derive

Values = dict[str, Any]


class Table(NamedTuple):
    """Log weights, which are -inf for what is impossible."""

    shared: Array  # [shared combination], with the blocks summed out.
    separate: Array  # [shared combination, combination, block]


def tabulate(plan: Plan, terms_at: Callable[[Values], list[Array]], dtype: Any) -> Table:
    """`terms_at` gives the terms of the log density for values of the discrete variables."""
    sizes = plan.separate.sizes

    def by_block(shared: Values, separate: Values) -> Any:
        # Each is a sum and a count of infinities, which must prevail over any NaN beside them.
        common, own = jnp.zeros(2, dtype), jnp.zeros((2, len(sizes)), dtype)
        for term, owners in zip(terms_at(shared | separate), plan.owners, strict=True):
            is_out = term.ravel() == -np.inf
            pair = jnp.stack([jnp.where(is_out, 0, term.ravel()), is_out]).astype(dtype)
            if (owners < 0).any():
                common += (pair if (owners < 0).all() else pair[:, owners.ravel() < 0]).sum(axis=1)
            if (owners >= 0).any():
                own += _sum_by_owner(pair, owners.ravel(), len(sizes))
        return common, own

    def given(shared: Values) -> tuple[Array, Array]:
        common, own = _over(lambda own: by_block(shared, own), plan.separate.all_values())
        is_spare = np.arange(sizes.max())[:, None] >= sizes
        weights = jnp.where((own[:, 1] > 0) | is_spare, -np.inf, own[:, 0])
        totals = log_sum(weights)
        is_out = (common[0, 1] > 0) | (totals == -np.inf).any()
        return jnp.where(is_out, -np.inf, common[0, 0] + totals.sum()), weights

    return Table(*_over(given, plan.shared.all_values()))


def _over(function: Callable[[Values], Any], values: Values) -> Any:
    if values:
        return jax.vmap(function)(values)
    return jax.tree.map(lambda leaf: leaf[None], function(values))


def _sum_by_owner(pair: Array, owners: np.ndarray, size: int) -> Array:
    first, count = owners[0], owners[-1] + 1 - owners[0]
    is_even = first >= 0 and count > 0 and not len(owners) % count
    # A plain sum is several times faster than a scatter.
    if is_even and (owners == np.repeat(first + np.arange(count), len(owners) // count)).all():
        sums = pair if count == len(owners) else pair.reshape(2, count, -1).sum(axis=2)
        return sums if count == size else jnp.pad(sums, ((0, 0), (first, size - first - count)))
    return jax.ops.segment_sum(pair.T, owners, size).T


def log_sum(weights: Array) -> Array:
    """Over the first axis. Where all are -inf, `logsumexp` would have a derivative of NaN."""
    is_out = (weights == -np.inf).all(axis=0)
    return jnp.where(is_out, -np.inf, jax.nn.logsumexp(jnp.where(is_out, 0, weights), axis=0))


def draw_from(plan: Plan, table: Table, seed: Array) -> Values:
    """The shared variables, and then each block given them."""
    shared = _pick(table.shared[:, None], derive(seed, 0))
    separate = _pick(table.separate[shared[0]], derive(seed, 1))
    return plan.shared.values(shared) | plan.separate.values(separate)


def _pick(log_weights: Array, seed: Array) -> Array:
    """A row for each column."""
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max(axis=0)), axis=0)
    level = totals[-1] * noise.uniforms(seed, totals.shape[1]).astype(totals.dtype)
    return jnp.argmax(totals >= level, axis=0).astype(np.int32)
