"""The log density at every combination of discrete values: its sum, and a draw from it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.discrete.combinations import Plan
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.widening import widen
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import finite_or
from iterlap_jax._numerics.sobol import derive
from iterlap_jax._unstable.terms import with_fixed_parts

Values = dict[str, Any]


class Table(NamedTuple):
    """Log weights, which are -inf for what is impossible."""

    shared: Array  # [shared combination], with the blocks summed out.
    separate: Array  # [shared combination, combination, block]


def tabulate(plan: Plan, terms_at: Callable[[Values], list[Array]], dtype: Any) -> Table:
    """`terms_at` gives the terms of the log density for values of the discrete variables."""
    sizes = plan.separate.sizes

    def by_block(shared: Values, separate: Values) -> Any:
        common, own = [jnp.zeros((), dtype)], [jnp.zeros(len(sizes), dtype)]
        for term, owners in zip(terms_at(shared | separate), plan.owners, strict=True):
            term, owners = term.ravel(), owners.ravel()
            if (owners < 0).any():
                common.append((term if (owners < 0).all() else term[owners < 0]).sum())
            if (owners >= 0).any():
                own.append(_sum_by_owner(term, owners, len(sizes)))
        return _total(common), _total(own)

    def given(shared: Values) -> tuple[Array, Array]:
        common, own = _over(lambda own: by_block(shared, own), plan.separate.all_values())
        weights = jnp.where(np.arange(sizes.max())[:, None] < sizes, own, -np.inf)
        return _total([common[0], log_sum(weights).sum()]), weights

    return Table(*_over(given, plan.shared.all_values()))


def _total(parts: list[Array]) -> Array:
    """A check that fails prevails over the NaN that it guards against."""
    is_out = functools.reduce(jnp.logical_or, [part == -np.inf for part in parts])
    return jnp.where(is_out, -np.inf, sum(parts))


def _over(function: Callable[[Values], Any], values: Values) -> Any:
    if values:
        return jax.vmap(function)(values)
    return jax.tree.map(lambda leaf: leaf[None], function(values))


def _sum_by_owner(terms: Array, owners: np.ndarray, size: int) -> Array:
    first, count = owners[0], owners[-1] + 1 - owners[0]
    is_even = first >= 0 and count > 0 and not len(owners) % count
    # A plain sum is several times faster than a scatter.
    if is_even and (owners == np.repeat(first + np.arange(count), len(owners) // count)).all():
        sums = terms if count == len(owners) else terms.reshape(count, -1).sum(axis=1)
        return sums if count == size else jnp.pad(sums, (first, size - first - count))
    return jax.ops.segment_sum(terms, owners, size)


def precomputed(table: Program, position: Values) -> Program:
    """The same, with its costly parts that read no position computed now, in float64."""
    closed = jax.make_jaxpr(table)(position)

    def run(position: Values, replace: Callable[[Array], Array]) -> Table:
        return Table(*with_fixed_parts(closed, jax.tree.leaves(position), replace))

    def fixed_parts(position: Values) -> list[Array]:
        found: list[Array] = []
        run(position, lambda part: found.append(part) or part)  # type: ignore[func-returns-value]
        return found

    program = trace(fixed_parts, position)
    if not program.code.outputs:
        return table
    with jax.enable_x64(True):
        given = program, jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), position)
        program, zeros = widen(given) if program.code.is_narrow else given
        parts = iter(jax.device_get(program.call_compiled(zeros)))

    @np.errstate(all="ignore")
    def stored(part: Array) -> Array:
        exact = next(parts)
        rounded = exact.astype(part.dtype)
        if exact.dtype == part.dtype:
            return rounded
        # A trace in float32 is run in float64, which can add back what rounding has lost.
        return jnp.add(rounded, finite_or(exact - rounded, 0.0).astype(part.dtype))

    return trace(lambda position: run(position, stored), position)


def log_sum(weights: Array) -> Array:
    """Over the first axis. Where all are -inf, `logsumexp` would have a derivative of NaN."""
    is_out = (weights == -np.inf).all(axis=0)
    return jnp.where(is_out, -np.inf, jax.nn.logsumexp(jnp.where(is_out, 0, weights), axis=0))


def draw_from(plan: Plan, table: Table, seed: Array) -> Values:
    """The shared variables, and then each block given them."""
    shared = _pick(table.shared[:, None], derive(seed, 0))
    separate = _pick(table.separate[shared[0]], derive(seed, 1))
    return plan.shared.values(shared) | plan.separate.values(separate)


def likeliest_of(plan: Plan, table: Table) -> tuple[Values, Array]:
    """Give the likeliest shared values, those of each block given them, and their log share."""
    shared = jnp.argmax(table.shared).astype(np.int32)
    weights = table.separate[shared]
    separate = jnp.argmax(weights, axis=0).astype(np.int32)
    log_share = table.shared[shared] - log_sum(table.shared)
    log_share += (weights.max(axis=0) - log_sum(weights)).sum()
    return plan.shared.values(shared[None]) | plan.separate.values(separate), log_share


def _pick(log_weights: Array, seed: Array) -> Array:
    """A row for each column."""
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max(axis=0)), axis=0)
    level = totals[-1] * noise.uniforms(seed, totals.shape[1]).astype(totals.dtype)
    return jnp.argmax(totals >= level, axis=0).astype(np.int32)
