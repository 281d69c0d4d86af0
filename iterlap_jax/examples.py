"""The examples of Mai and Wilson's paper, and Bornkamp's banana, with exact answers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import gamma, norm

from iterlap_jax._results.grid import compare_on_grid, grid
from iterlap_jax._results.result import Fit

__all__ = [
    "BANANA",
    "EXAMPLE_1",
    "EXAMPLE_2",
    "EXAMPLE_3",
    "EXAMPLE_4",
    "EXAMPLE_5",
    "EXAMPLE_6",
    "Example",
    "local_level_logdensity",
]


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A target over flat vectors.

    Attributes:
        name: As in the paper.
        logdensity_fn: Normalised wherever `sample` exists.
        position: The start.
        starts: More starts, or None.
        sample: `sample(key, num_samples)` gives exact draws; None if there is no sampler.
        limits: In one or two dimensions, the `(low, high)` of each axis that hold the mass.
    """

    name: str
    logdensity_fn: Callable[[Array], Array]
    position: Any
    starts: Any = None
    sample: Callable[[Array, int], Array] | None = None
    limits: tuple[tuple[float, float], ...] | None = None

    def grid(self, size: int = 201) -> Array:
        """A regular grid within `limits`, with `size` points on each axis."""
        if self.limits is None:
            raise ValueError(f"{self.name} has too many dimensions for a grid")
        return grid(*(np.linspace(low, high, size) for low, high in self.limits))

    def l1_error(self, fit: Fit, num_samples: int = 20_000) -> Array:
        """∫|p − q|: 2·mean(max(0, 1 − q/p)) over exact draws, or else the paper's s on the grid."""
        if self.sample is None:
            return compare_on_grid(self.logdensity_fn, fit.log_prob, self.grid()).s
        draws = self.sample(jax.random.key(2011), num_samples).astype(fit.mixture.means.dtype)
        log_ratios = fit.mixture.log_prob(draws) - jax.vmap(self.logdensity_fn)(draws)
        return 2 * jnp.maximum(0, -jnp.expm1(log_ratios)).mean()


def _bent(name: str, bend: Callable[[Array], Array], sds: Any, depth: int, **more: Any) -> Example:
    """The law of x with x - bend(x) ~ N(0, sds²), where each entry bends with earlier ones."""

    def logdensity_fn(x: Array) -> Array:
        return norm.logpdf(x - bend(x), 0, jnp.asarray(sds, x.dtype)).sum()

    def sample(key: Array, num_samples: int) -> Array:
        noise = jax.random.normal(key, (num_samples, len(sds)))
        draws = noise = noise * jnp.asarray(sds, noise.dtype)[None]
        for _ in range(depth):
            draws = noise + jax.vmap(bend)(draws)
        return draws

    return Example(name, logdensity_fn, np.zeros(len(sds)), sample=sample, **more)


def _chain(name: str, centre: Any, slope: Any, shift: Any, curve: Any, variances: Any) -> Example:
    """Examples 4 and 5: x_b is linear in x_a, and x_c is quadratic in both."""
    size = len(centre)

    def bend(x: Array) -> Array:
        mean_a, matrix, offset, weights = (
            jnp.asarray(part, x.dtype) for part in (centre, slope, shift, curve)
        )
        mean_b = matrix @ (x[:size] - mean_a) + offset
        means = jnp.concatenate([mean_a, mean_b])
        return jnp.concatenate([means, weights @ (x[: 2 * size] - means) ** 2])

    return _bent(name, bend, np.sqrt(variances), 3)


def _flat_top(x: Array) -> Array:
    return -jnp.sum(x**2 + jnp.maximum(jnp.abs(x) - 0.5, 0) ** 3) / 50


def _arc(sign: float) -> Example:
    def bend(x: Array) -> Array:
        return jnp.stack([jnp.full_like(x[0], sign), sign * (0.5 * (x[0] - sign) ** 2 - 3)])

    return _bent("arc", bend, np.sqrt([6, 2]), 2)


def _two_arcs(x: Array) -> Array:
    return jnp.logaddexp(_arc(-1).logdensity_fn(x), _arc(1).logdensity_fn(x)) - math.log(2)


def _sample_two_arcs(key: Array, num_samples: int) -> Array:
    # The arcs are mirror images through the origin.
    key, side_key = jax.random.split(key)
    draws = _arc(1).sample(key, num_samples)  # type: ignore[misc]
    return jnp.where(jax.random.bernoulli(side_key, shape=(num_samples, 1)), draws, -draws)


def local_level_logdensity(precisions: Array, series: Array) -> Array:
    """Example 6's log posterior of (λ_u, λ_v) for a random walk seen with noise.

    A Kalman filter from a flat prior gives the paper's marginal likelihood in O(n).
    """
    step_variance, noise_variance = 1 / precisions

    def update(state: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        level, variance = state
        predicted = variance + step_variance
        total = predicted + noise_variance
        gain = predicted / total
        state = level + gain * (value - level), gain * noise_variance
        return state, norm.logpdf(value, level, jnp.sqrt(total))

    series = jnp.asarray(series, precisions.dtype)
    terms = lax.scan(update, (series[0], noise_variance), series[1:])[1]
    return terms.sum() + gamma.logpdf(precisions, 1.0, scale=2.0).sum()


@functools.cache
def _simulated_series() -> np.ndarray:
    # The paper does not give its data. RandomState's stream is frozen across NumPy versions.
    noise = np.random.RandomState(0).standard_normal((2, 100))
    return np.cumsum(2 * noise[0]) + noise[1]


def _log_precisions(tau: Array) -> Array:
    return local_level_logdensity(jnp.exp(tau), jnp.asarray(_simulated_series())) + tau.sum()


EXAMPLE_1 = Example("Example 1", _flat_top, np.zeros(1), limits=((-20, 20),))
EXAMPLE_2 = _bent(
    "Example 2",
    lambda x: jnp.zeros_like(x).at[1].set(0.03 * (x[0] - 3) ** 2 + 5),
    [10, 1],
    1,
    limits=((-40, 40), (0, 65)),
)
EXAMPLE_3 = Example(
    "Example 3",
    _two_arcs,
    np.array([-1.0, 2.0]),
    np.array([[1.0, -2.0]]),
    _sample_two_arcs,
    ((-11, 11), (-45, 45)),
)
EXAMPLE_4 = _chain(
    "Example 4",
    [-0.5],
    [[-2.0]],
    [-1.0],
    [[0.9, 0.3], [-0.3, -1.1], [-0.5, -0.6], [0.3, 0.2]],
    [6.0, 0.2, *np.array([0.6, 0.7, 0.8, 0.9]) / 3],
)
EXAMPLE_5 = _chain(
    "Example 5",
    [-0.5, -1.0],
    [[0.5, -1.2], [-2.9, -1.3]],
    [-1.0, -1.5],
    [
        [0.9, -1.3, -0.3, 0.8],
        [-0.7, 0.8, -0.1, 0.6],
        [0.7, -0.6, 1.4, 1.5],
        [1.2, -1.2, 0.3, 0.0],
        [1.3, 1.4, 1.4, 0.0],
    ],
    [6.0, 7.0, 0.2, 0.3, *np.array([0.8, 0.9, 1.0, 1.1, 1.2]) / 4],
)
EXAMPLE_6 = Example("Example 6", _log_precisions, np.zeros(2), limits=((-3, 0.5), (-2.5, 4)))
BANANA = _bent(
    "10-d banana",
    lambda x: jnp.zeros_like(x).at[1].set(-0.03 * (x[0] ** 2 - 100)),
    [10] + 9 * [1],
    1,
)
