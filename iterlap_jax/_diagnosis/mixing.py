"""How well chains have mixed: rank-normalised ESS and R-hat, as ArviZ defines them.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). ArviZ is optional, does not run under
`jit`, and takes one parameter at a time. Draws here are `[parameter, chain, draw]`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft, special

from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.compiling import in_parallel

_ENTRIES_AT_ONCE = 2**18
_TAIL = 0.05
# The mean distance from the mean, in sds: 0.80 for a Gaussian, and 0.64 for a t with 3 degrees.
_LEAST_TYPICAL = 0.65


class Mixing(NamedTuple):
    """For each parameter."""

    ess: Array  # The lesser of bulk and tail ESS.
    r_hat: Array


def measure_mixing(draws: Array) -> Mixing:
    """A parameter that never changes, as on a Cholesky factor's diagonal, counts as mixed."""
    return in_parallel(_mixing, max(1, _ENTRIES_AT_ONCE // draws[0].size), draws)


def moment_errors(draws: Array) -> tuple[Array, Array]:
    """The standard errors of each mean, in sds, and the relative ones of each sd."""
    return in_parallel(_moment_errors, max(1, _ENTRIES_AT_ONCE // draws[0].size), draws)


def mean_ess(draws: Array) -> Array:
    """The ESS of each plain mean."""
    return _ess(_halves(draws))


def _mixing(draws: Array) -> Mixing:
    xp, draws = namespace(draws), _halves(draws)
    flat = draws.reshape(len(draws), -1)
    scores, ordered = _normal_scores(flat)
    last = flat.shape[1] - 1
    median = 0.5 * (ordered[:, last // 2, None] + ordered[:, (last + 1) // 2, None])
    folded = _normal_scores(abs(flat - median))[0]
    tails = [flat <= ordered[:, int(share * last), None] for share in (_TAIL, 1 - _TAIL)]
    sizes = [_ess(part.astype(np.float32).reshape(draws.shape)) for part in (scores, *tails)]
    r_hat = xp.fmax(*(_r_hat(part.reshape(draws.shape)) for part in (scores, folded)))
    return Mixing(xp.stack(sizes).min(axis=0), xp.where(ordered[:, 0] == ordered[:, -1], 1, r_hat))


def _moment_errors(draws: Array) -> tuple[Array, Array]:
    xp, draws = namespace(draws), _halves(draws)
    offsets = draws - draws.mean(axis=(1, 2), keepdims=True)
    offsets = (offsets / offsets.std(axis=(1, 2), keepdims=True)).astype(np.float32)
    squares = offsets**2
    of_sds = 0.5 * xp.sqrt(squares.var(axis=(1, 2)) / _ess(squares))
    # Where a few draws carry the variance, rarer ones that were not drawn carry more of it.
    rarity = xp.maximum(_LEAST_TYPICAL / abs(offsets).mean(axis=(1, 2)), 1)
    return _ess(offsets) ** -0.5, of_sds * rarity**2


def _halves(draws: Array) -> Array:
    """Each chain as two, so that a drift shows as a difference between them."""
    half = draws.shape[2] // 2
    return namespace(draws).concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(rows: Array) -> tuple[Array, Array]:
    """The normal quantiles of the ranks in each row, which ties share, and the sorted rows."""
    xp, size = namespace(rows), rows.shape[1]
    order, places = xp.argsort(rows, axis=1), xp.arange(size, dtype=np.int32)
    ordered = xp.take_along_axis(rows, order, axis=1)
    steps = xp.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    first = xp.maximum.accumulate(xp.where(steps[:, :-1], places, 0), axis=1)
    last = xp.minimum.accumulate(xp.where(steps[:, 1:], places, size)[:, ::-1], axis=1)[:, ::-1]
    table = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4)).astype(np.float32)
    scores = xp.take(table, first + last)
    if xp is jnp:
        return jnp.put_along_axis(scores, order, scores, axis=1, inplace=False), ordered
    np.put_along_axis(scores, order, scores.copy(), axis=1)
    return scores, ordered


def _r_hat(draws: Array) -> Array:
    length = draws.shape[2]
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return namespace(draws).sqrt((length - 1) / length + between / within)


def _ess(draws: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    xp, (_, num_chains, length) = namespace(draws), draws.shape
    transforms, padded = fft if xp is np else jnp.fft, fft.next_fast_len(2 * length, real=True)
    means = draws.mean(axis=2)
    spectra = transforms.rfft(draws - means[..., None], padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = transforms.irfft(power, padded)[:, : (length - 1) // 2 * 2] / length
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlations = 1 - (covariances[:, :1] * (length / (length - 1)) - covariances) / pooled
    even = xp.concatenate([xp.ones_like(pooled), correlations[:, 2::2]], axis=1)
    pairs = xp.minimum.accumulate(even + correlations[:, 1::2], axis=1)
    count = (pairs[:, :-1] > 0).sum(axis=1, keepdims=True)
    time = 2 * xp.maximum(pairs[:, :-1], 0).sum(axis=1) - 1
    time = time + xp.maximum(xp.take_along_axis(even, count, axis=1)[:, 0], 0)
    total = num_chains * length
    return total / xp.maximum(finite_or(time, 1.0), 1 / math.log10(total))
