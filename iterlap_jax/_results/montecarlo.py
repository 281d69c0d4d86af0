"""Monte Carlo with the fit as the proposal: importance sampling and independence sampling."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._checks import (
    check_args,
    check_callable,
    check_integer,
    check_key,
    check_number,
    is_traced,
)
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import trace_density
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import psis
from iterlap_jax._numerics.arrays import argmax
from iterlap_jax._numerics.compiling import bounded_jit
from iterlap_jax._numerics.components import log_normalise, pick
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._results.draws import propose
from iterlap_jax._results.grid import log_densities
from iterlap_jax._results.mixture import log_density
from iterlap_jax._results.result import Fit, check_mixture, check_single
from iterlap_jax._unstable.no_derivative import without_derivative

DEFAULT_DF = 4.0


class ImportanceSample(NamedTuple):
    """Weighted draws from the target.

    Attributes:
        samples: Draws from the proposal, in the user's structure and space.
        log_weights: Raw log weights, log p − log proposal. They are not normalised.
        smoothed_log_weights: Pareto-smoothed log weights, normalised.
        ess: The effective sample size of the raw weights.
        pareto_k: Their tail shape. Above 0.7, do not trust estimates from these draws.
        log_evidence: Log of the mean raw weight.
        log_evidence_error: Its standard error.
    """

    samples: Any
    log_weights: Array
    smoothed_log_weights: Array
    ess: Array
    pareto_k: Array
    log_evidence: Array
    log_evidence_error: Array

    def expectation(
        self, function: Callable[[Any], Any] | None = None, smoothed: bool = True
    ) -> Any:
        """The weighted mean of `function(position)`, which may return a pytree; or of the draws."""
        weights = jnp.exp(self._normalised_log_weights(smoothed))

        def average(values: Array) -> Array:
            shares = jnp.expand_dims(weights, range(1, values.ndim))
            # A draw outside the support has no weight, and may give NaN.
            return jnp.sum(shares * jnp.where(shares == 0, 0, values).astype(shares.dtype), axis=0)

        values = self.samples if function is None else jax.vmap(function)(self.samples)
        return jax.tree.map(average, values)

    def resample(
        self, key: Array, num_samples: int, replace: bool = True, smoothed: bool = True
    ) -> Any:
        """Unweighted draws, in random order.

        With replacement this is systematic resampling. Without, the draws are distinct, which
        is accurate only if `num_samples` is well under `ess`.
        """
        check_key(key)
        size = check_integer("num_samples", num_samples, 1)
        log_weights = self._normalised_log_weights(smoothed)
        if not replace and size > len(log_weights):
            raise ValueError(
                f"num_samples must be at most {len(log_weights)} without replacement, got {size}"
            )
        indices = _resample(key, log_weights, size=size, replace=bool(replace))
        return without_derivative(jax.tree.map(lambda x: x[indices], self.samples), log_weights)

    def _normalised_log_weights(self, smoothed: bool) -> Array:
        if self.log_weights.ndim != 1:
            raise ValueError(
                "this is a batch of importance samples: call the method under jax.vmap"
            )
        return self.smoothed_log_weights if smoothed else log_normalise(self.log_weights)


class Chain(NamedTuple):
    """A Markov chain: its `samples` in order, and the share of proposals that it accepted."""

    samples: Any
    acceptance_rate: Array


def importance_sample(
    key: Array,
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    num_samples: int,
    *,
    args: tuple[Any, ...] = (),
    df: float | None = DEFAULT_DF,
) -> ImportanceSample:
    """Draw from the fit and weight the draws to the target, which removes the fit's bias.

    Args:
        key: A JAX key.
        logdensity_fn: The target, as given to `fit`.
        fit: One fit.
        num_samples: How many draws.
        args: The target's data.
        df: The proposal's components are t distributions with these degrees of freedom. None
            or infinity keeps them Gaussian.
    """
    settings = _settings(key, num_samples, df)
    density = density_for(fit, logdensity_fn, args)
    check_mixture(fit)
    return _importance_sample(key, density, fit, **settings)


def independence_mh(
    key: Array,
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    num_samples: int,
    *,
    args: tuple[Any, ...] = (),
    df: float | None = DEFAULT_DF,
) -> Chain:
    """Metropolis–Hastings with the fit as an independent proposal.

    The arguments are those of `importance_sample`. The chain starts from an importance-resampled
    draw, so it needs no warm-up, and all its proposals are evaluated in parallel.
    """
    settings = _settings(key, num_samples, df)
    density = density_for(fit, logdensity_fn, args)
    check_mixture(fit)
    return _independence_mh(key, density, fit, **settings)


def check_df(df: float | None) -> float | None:
    """Degrees of freedom as a float, or None for Gaussian tails."""
    return None if df is None or df == math.inf else check_number("df", df, 0)


def density_for(fit: Fit, logdensity_fn: Any, args: Any) -> Program:
    """A target, traced over the flat unconstrained vector of one fit."""
    check_callable("logdensity_fn", logdensity_fn)
    check_single(fit)
    means = fit.mixture.means
    start: Any = lax.stop_gradient(means[0]) if is_traced(means) else np.asarray(means)[0]
    return trace_density(Call(logdensity_fn, check_args(args)), fit._space, start).guarded


def _settings(key: Array, num_samples: int, df: float | None) -> dict[str, Any]:
    check_key(key)
    return {"size": check_integer("num_samples", num_samples, 1), "df": check_df(df)}


@precise
def _propose(
    key: Array, density: Program, fit: Fit, size: int, df: float | None
) -> tuple[Array, Array]:
    """Unconstrained draws, and their log weights."""
    # The weights correct any proposal, so their derivatives need none of it.
    mixture = lax.stop_gradient(fit.mixture)
    points = propose(mixture, key, size, df)
    log_weights = log_densities(density, points) - log_density(mixture, points, df)
    return points, jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)


@bounded_jit
@precise
def _importance_sample(
    key: Array, density: Program, fit: Fit, *, size: int, df: float | None
) -> ImportanceSample:
    points, log_weights = _propose(key, density, fit, size, df)
    weights = jax.nn.softmax(log_weights)
    return ImportanceSample(
        fit._space.present(points),
        log_weights,
        psis.smooth(log_weights),
        1 / jnp.sum(weights**2),
        psis.pareto_k(log_weights),
        jax.nn.logsumexp(log_weights) - math.log(size),
        jnp.sqrt(jnp.sum((weights - 1 / size) ** 2)),
    )


@bounded_jit
def _independence_mh(
    key: Array, density: Program, fit: Fit, *, size: int, df: float | None
) -> Chain:
    proposal_key, accept_key = jax.random.split(key)
    num_candidates = 64
    points, log_weights = _propose(proposal_key, density, fit, num_candidates + size, df)
    log_uniforms = -jax.random.exponential(accept_key, log_weights.shape, log_weights.dtype)
    # Minus the log of an exponential variate is Gumbel, so this picks in proportion to weight.
    start = argmax((log_weights - jnp.log(-log_uniforms))[:num_candidates])

    def step(current: Array, proposed: Array) -> tuple[Array, Array]:
        accepted = log_uniforms[proposed] < log_weights[proposed] - log_weights[current]
        current = jnp.where(accepted, proposed, current)
        return current, current

    proposals = num_candidates + jnp.arange(size, dtype=jnp.int32)
    visited = lax.scan(step, start, proposals)[1]
    acceptance_rate = jnp.mean(visited == proposals, dtype=points.dtype)
    chain = Chain(fit._space.present(points[visited]), acceptance_rate)
    return without_derivative(chain, density)


@bounded_jit
def _resample(key: Array, log_weights: Array, *, size: int, replace: bool) -> Array:
    draw_key, order_key = jax.random.split(key)
    dtype = log_weights.dtype
    if replace:
        quantiles = (jnp.arange(size, dtype=dtype) + jax.random.uniform(draw_key, (), dtype)) / size
        indices = pick(jnp.exp(log_weights), quantiles)
    else:
        scores = log_weights + jax.random.gumbel(draw_key, log_weights.shape, dtype)
        best, indices = lax.top_k(scores, size)
        # If too few draws lie in the support, repeating one is better than leaving it.
        indices = jnp.where(best > -jnp.inf, indices, indices[0])
    return jax.random.permutation(order_key, indices)
