"""Normalised densities of z, seen through a random affine map, times a random constant."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy.stats import ortho_group

import iterlap_jax as il
from benchmarks.targets.case import Answer, Case, Random, log_uniform

DIMS = (1, 2, 3, 5, 10, 20, 50)
NUM_EXACT_DRAWS = 200_000
_NUM_MODES = 4


def mapped(
    random: Random, density: Callable[[Array], Array], mean: Any, covariance: Any, start: Any = None
) -> Case:
    """The case of x = shift + matrix z, with scales from 0.1 to 10. z starts a few sds out."""
    dim = len(mean)
    rotation = ortho_group.rvs(dim, random_state=random) if dim > 1 else np.ones((1, 1))
    matrix = log_uniform(random, 0.1, 10, (dim, 1)) * rotation
    shift, log_z = random.normal(0, 5, dim), random.normal(0, 20)
    inverse, constant = np.linalg.inv(matrix), float(log_z - np.linalg.slogdet(matrix)[1])
    position = shift + matrix @ (random.normal(0, 2, dim) if start is None else start)
    return Case(
        functools.partial(il.fit, lambda x: density(inverse @ (x - shift)) + constant, position),
        Answer(log_z, shift + matrix @ mean, np.sqrt(np.diag(matrix @ covariance @ matrix.T))),
    )


def moments_of(draws: Any) -> tuple[Any, Any]:
    return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))


def skewed(random: Random, dim: int) -> Case:
    """Logs of gamma variables. Up to five are far from Gaussian, as a real model's scales are."""
    shapes = log_uniform(random, 30, 300, dim)
    shapes[:5] = log_uniform(random, 1, 30, min(dim, 5))

    def density(z: Array) -> Array:
        logs = np.log(shapes) + z / np.sqrt(shapes)
        return jnp.sum(shapes * logs - jnp.exp(logs) - gammaln(shapes) - 0.5 * np.log(shapes))

    draws = np.log(random.gamma(shapes, size=(NUM_EXACT_DRAWS, dim)) / shapes) * np.sqrt(shapes)
    return mapped(random, density, *moments_of(draws))


def curved(random: Random, dim: int) -> Case:
    """Up to three entries bend with the square of the one before; the first is warped by a sine."""
    wave, bend = random.uniform(0.1, 0.7), np.zeros(dim - 1)
    bend[:6:2] = random.uniform(0.1, 0.8, len(bend[:6:2]))

    def density(z: Array) -> Array:
        straight = jnp.append(z[0] + wave * jnp.sin(z[0]), z[1:] - bend * (z[:-1] ** 2 - 1))
        return norm.logpdf(straight).sum() + jnp.log1p(wave * jnp.cos(z[0]))

    draws, line = random.normal(size=(NUM_EXACT_DRAWS, dim)), np.linspace(-8, 8, 4001)
    draws[:, 0] = np.interp(draws[:, 0], line + wave * np.sin(line), line)
    draws[:, 1:] += bend * (draws[:, :-1] ** 2 - 1)
    return mapped(random, density, *moments_of(draws))


def gaussians(centres: Any, widths: Any, shares: Any) -> tuple[Any, Any, Any]:
    """The density, mean and covariance of a mixture."""
    log_shares, mean = np.log(shares + 1e-300), shares @ centres

    def density(z: Array) -> Array:
        return jax.nn.logsumexp(norm.logpdf(z[None], centres, widths).sum(axis=1) + log_shares)

    offsets = centres - mean
    return density, mean, np.diag(shares @ widths**2) + shares * offsets.T @ offsets


def directions(random: Random, count: int, dim: int) -> Any:
    vectors = random.standard_normal((count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def multimodal(random: Random, dim: int, spread: float = 1.2) -> Case:
    """2 to 4 Gaussians, 2 to 8 sds from the origin."""
    shares = random.uniform(0.2, 1, _NUM_MODES) * (np.arange(_NUM_MODES) < random.integers(2, 5))
    centres = directions(random, _NUM_MODES, dim) * random.uniform(2, 8, (_NUM_MODES, 1))
    widths = log_uniform(random, 1 / spread, spread, (_NUM_MODES, dim))
    return mapped(random, *gaussians(centres, widths, shares / shares.sum()))


def heavy_tailed(random: Random, dim: int) -> Case:
    """A multivariate t with 3 to 30 degrees of freedom."""
    df = log_uniform(random, 3, 30)

    def density(z: Array) -> Array:
        constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * jnp.log(df * jnp.pi)
        return constant - (df + dim) / 2 * jnp.log1p(z @ z / df)

    return mapped(random, density, np.zeros(dim), df / (df - 2) * np.eye(dim))


def by_dim(make: Callable[..., Case], name: str, dims: Any = DIMS) -> dict[str, Any]:
    """One kind for each dimension."""
    return {f"{name}d = {dim}": functools.partial(make, dim=dim) for dim in dims}


FAMILIES = {
    "skewed": by_dim(skewed, ""),
    "curved": by_dim(curved, ""),
    "multimodal": by_dim(multimodal, ""),
    "heavy-tailed": by_dim(heavy_tailed, ""),
    "unlike modes": by_dim(functools.partial(multimodal, spread=1.65), ""),
}
