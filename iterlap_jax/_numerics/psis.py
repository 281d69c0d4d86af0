"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry).

ArviZ's version does not run under `jit`, and BlackJAX is not a required dependency.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import largest, namespace
from iterlap_jax._numerics.components import log_normalise

# Equal weights have no tail. They get the shape of the bounded, uniform distribution.
NO_TAIL_SHAPE = -1.0
_MIN_TAIL_SIZE = 5


class _Tail(NamedTuple):
    cutoff: Array  # Relative to the largest weight, like `scale`.
    shape: Array
    scale: Array
    fitted: Array


def _tail_size(num_weights: int) -> int:
    return math.ceil(min(num_weights / 5, 3 * math.sqrt(num_weights)))


def _top(log_weights: Array) -> Array:
    """The tail and its cutoff, in rising order and relative to the largest."""
    size = _tail_size(log_weights.shape[-1]) + 1
    relative = log_weights - log_weights.max(axis=-1, keepdims=True)
    if namespace(relative) is np:
        return np.sort(relative)[..., -size:]  # type: ignore[return-value]
    indices = largest(relative, size)[..., ::-1]
    return jnp.take_along_axis(relative, indices, axis=-1, mode="promise_in_bounds")


def _fit_tail(top: Array) -> _Tail:
    """A generalised Pareto fit, by Zhang and Stephens's estimator. Each figure keeps its axis."""
    xp, size, dtype = namespace(top), top.shape[-1] - 1, top.dtype
    weights = xp.exp(top)
    cutoff, excess = weights[..., :1], weights[..., 1:] - weights[..., :1]
    fitted = 1 - cutoff > 100 * np.finfo(np.float32).eps

    num_grid = 30 + int(math.sqrt(size))
    spacing = 1 - xp.sqrt(num_grid / (xp.arange(num_grid, dtype=dtype) + 0.5))
    quartile = xp.maximum(excess[..., int(size / 4 + 0.5) - 1, None], 1e-20)
    # Rounded weights can tie with the cutoff, which says nothing about their tail.
    quartile = xp.maximum(quartile, np.finfo(np.float32).eps * cutoff)
    rates = 1 / excess[..., -1:] + spacing[(None,) * (top.ndim - 1)] / (3 * quartile)
    shapes = xp.log1p(-rates[..., None] * excess[..., None, :]).mean(axis=-1)
    likelihoods = size * (xp.log(-rates / shapes) - shapes - 1)
    likelihoods = xp.where(xp.isnan(likelihoods), -np.inf, likelihoods)
    rate = (xp.exp(log_normalise(likelihoods)) * rates).sum(axis=-1, keepdims=True)
    shape = xp.log1p(-rate * excess).mean(axis=-1, keepdims=True)
    shrunk = (size * shape + 10 * 0.5) / (size + 10)
    return _Tail(cutoff, xp.where(fitted, shrunk, NO_TAIL_SHAPE), -shape / rate, fitted)


def pareto_k(log_weights: Array) -> Array:
    """The tail shape along the last axis: -1 for equal weights, inf if it cannot be estimated."""
    xp = namespace(log_weights)
    if _tail_size(log_weights.shape[-1]) < _MIN_TAIL_SIZE:
        return xp.full(log_weights.shape[:-1], np.inf, log_weights.dtype)
    shape = _fit_tail(_top(log_weights)).shape[..., 0]
    return xp.where(xp.isfinite(log_weights.max(axis=-1)), shape, np.inf)


def smooth(log_weights: Array) -> Array:
    """Normalised log weights whose tail is replaced by quantiles of its Pareto fit."""
    size = _tail_size(len(log_weights))
    if size < _MIN_TAIL_SIZE:
        return log_normalise(log_weights)
    relative = log_weights - log_weights.max()
    tail, indices = _fit_tail(_top(log_weights)), largest(relative, size)[::-1]
    log_survival = jnp.log1p(-(jnp.arange(size, dtype=log_weights.dtype) + 0.5) / size)
    quantiles = tail.scale * jnp.expm1(-tail.shape * log_survival) / tail.shape
    smoothed = jnp.minimum(jnp.log(tail.cutoff + quantiles), 0)
    # A draw of weight zero is outside the support and must stay at zero.
    usable = tail.fitted & jnp.isfinite(smoothed) & jnp.isfinite(relative[indices])
    smoothed = jnp.where(usable, smoothed, relative[indices])
    return log_normalise(relative.at[indices].set(smoothed))
