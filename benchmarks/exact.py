"""Answers for hierarchical models, by classical methods that share no code with the library.

A model's `solve` function takes a few unconstrained parameters. It returns their log posterior
density with everything else integrated out, and the mean and variance of every site given them.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

Moments = dict[str, tuple[Any, Any]]
Solve = Callable[[jax.Array], tuple[jax.Array, Moments]]

_MAX_PRODUCT_DIM = 6
_NUM_SOBOL_POINTS = 2**15


class Answer(NamedTuple):
    log_evidence: float
    means: dict[str, np.ndarray]
    sds: dict[str, np.ndarray]

    def errors(self, draws: dict[str, Any]) -> tuple[float, float]:
        """The worst error of a mean, in sds, and the worst relative error of an sd."""
        of_means, of_sds = [], []
        for name, sd in self.sds.items():
            values = np.asarray(draws[name])
            of_means.append(np.max(abs(values.mean(axis=0, dtype=float) - self.means[name]) / sd))
            of_sds.append(np.max(abs(values.std(axis=0, dtype=float) / sd - 1)))
        return float(max(of_means)), float(max(of_sds))


def hermite_rule(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights that integrate a function shaped like a standard normal density."""
    nodes, weights = special.roots_hermitenorm(order)
    grid = np.array(list(itertools.product(range(order), repeat=dim)))
    return nodes[grid], (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)


def _sobol_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    tails = stats.t(20)
    nodes = tails.ppf(stats.qmc.Sobol(dim, seed=0).random(_NUM_SOBOL_POINTS))
    return nodes, -tails.logpdf(nodes).sum(axis=1) - np.log(len(nodes))


def integrate(solve: Solve, start: Any, order: int) -> Answer:
    """Adaptive Gauss–Hermite quadrature over the parameters of `solve`; Sobol points if many."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        objective = jax.jit(jax.value_and_grad(lambda point: -solve(point)[0]))
        mode, root = _laplace(objective, np.asarray(start, float))
        is_small = len(mode) <= _MAX_PRODUCT_DIM
        nodes, log_weights = hermite_rule(order, len(mode)) if is_small else _sobol_rule(len(mode))
        peak, compiled = -float(objective(mode)[0]), jax.jit(solve)
        total, sums = 0.0, {}
        for node, log_weight in zip(nodes, log_weights, strict=True):
            value, moments = jax.device_get(compiled(mode + root @ node))
            weight = np.exp(value - peak + log_weight)
            total += weight
            for name, (mean, variance) in moments.items():
                sums[name] = sums.get(name, 0) + weight * np.stack([mean, variance + mean**2])
    means = {name: pair[0] / total for name, pair in sums.items()}
    sds = {name: np.sqrt(pair[1] / total - means[name] ** 2) for name, pair in sums.items()}
    return Answer(float(peak + np.log(total) + np.linalg.slogdet(root)[1]), means, sds)


def _laplace(objective: Any, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def hessian(point: np.ndarray) -> np.ndarray:
        steps = 1e-5 * np.eye(len(point))
        rows = np.array([objective(point + h)[1] - objective(point - h)[1] for h in steps]) / 2e-5
        return (rows + rows.T) / 2

    def evaluate(point: np.ndarray) -> Any:
        return jax.device_get(objective(point))

    settings = {"jac": True, "hess": hessian, "method": "trust-exact", "options": {"gtol": 1e-2}}
    mode = optimize.minimize(evaluate, point, **settings).x
    return mode, np.linalg.cholesky(np.linalg.inv(hessian(mode)))


def integrate_groups(
    log_density: Callable[[jax.Array], jax.Array], start: jax.Array, order: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each group's log mass, mean and variance. `log_density` maps `[group, k]` to `[group]`."""
    gradient = jax.grad(lambda effects: log_density(effects).sum())

    def precision(effects: jax.Array) -> jax.Array:
        def column(unit: jax.Array) -> jax.Array:
            return -jax.jvp(gradient, (effects,), (jnp.broadcast_to(unit, effects.shape),))[1]

        return jnp.stack([column(unit) for unit in np.eye(start.shape[1])], axis=-1)

    def newton(_: int, effects: jax.Array) -> jax.Array:
        root = _inverse_root(precision(effects))
        step = jnp.einsum("gij,gkj,gk->gi", root, root, gradient(effects))
        return effects + jnp.clip(step, -1, 1)

    mode = jax.lax.stop_gradient(jax.lax.fori_loop(0, 12, newton, start))
    root = jax.lax.stop_gradient(_inverse_root(precision(mode)))
    nodes, log_weights = hermite_rule(order, start.shape[1])
    points = mode + jnp.einsum("gij,qj->qgi", root, nodes)
    terms = jax.lax.map(jax.checkpoint(log_density), points) + log_weights[:, None]
    weights = jax.nn.softmax(terms, axis=0)[..., None]
    mean = (weights * points).sum(axis=0)
    log_volume = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return jax.nn.logsumexp(terms, 0) + log_volume, mean, (weights * (points - mean) ** 2).sum(0)


def _inverse_root(precision: jax.Array) -> jax.Array:
    """An upper triangular root of the inverse, for matrices of size 1 or 2."""
    first = precision[:, 0, 0] ** -0.5
    if precision.shape[1] == 1:
        return first[:, None, None]
    link = precision[:, 0, 1] * first
    second = (precision[:, 1, 1] - link**2) ** -0.5
    entries = [first, -link * first * second, 0 * first, second]
    return jnp.stack(entries, axis=1).reshape(-1, 2, 2)


def kalman_smoother(
    series: Any, memory: jax.Array, shock: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log likelihood of a stationary AR(1) state seen with noise, and the smoothed moments."""

    def forward(prior: Any, value: jax.Array) -> Any:
        mean, variance = prior
        spread = variance + noise**2
        seen = mean + variance / spread * (value - mean), variance * noise**2 / spread
        ahead = memory * seen[0], memory**2 * seen[1] + shock**2
        return ahead, (jax.scipy.stats.norm.logpdf(value, mean, spread**0.5), seen, ahead)

    def backward(later: Any, step: Any) -> Any:
        seen, ahead = step
        gain = memory * seen[1] / ahead[1]
        now = seen[0] + gain * (later[0] - ahead[0]), seen[1] + gain**2 * (later[1] - ahead[1])
        return now, now

    last, (terms, *steps) = jax.lax.scan(forward, (0 * shock, shock**2 / (1 - memory**2)), series)
    return terms.sum(), *jax.lax.scan(backward, last, steps, reverse=True)[1]


def grid_smoother(
    log_likelihoods: jax.Array, grid: jax.Array, memory: jax.Array, shock: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same for any likelihood `[step, place]` of a state on an even grid."""
    spacing, density = grid[1] - grid[0], jax.scipy.stats.norm.pdf
    transition = spacing * density(grid[None], memory * grid[:, None], shock)
    likelihoods = jnp.exp(log_likelihoods)

    def forward(prior: jax.Array, likelihood: jax.Array) -> Any:
        joint = prior * likelihood
        return joint / joint.sum() @ transition, (joint.sum(), joint / joint.sum())

    def backward(later: jax.Array, likelihood: jax.Array) -> Any:
        message = transition @ (later * likelihood)
        return message / message.sum(), later

    first = spacing * density(grid, 0, shock / jnp.sqrt(1 - memory**2))
    masses, filtered = jax.lax.scan(forward, first, likelihoods)[1]
    smoothed = filtered * jax.lax.scan(backward, jnp.ones_like(grid), likelihoods, reverse=True)[1]
    smoothed = smoothed / smoothed.sum(axis=1, keepdims=True)
    return jnp.log(masses).sum(), smoothed @ grid, smoothed @ grid**2 - (smoothed @ grid) ** 2
