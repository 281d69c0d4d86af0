"""A robust regression for each of many groups, in three forms, with its exact moments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

_DF, _GRID = 4.0, np.linspace(-1, 1, 49)


def simulate(size: int, longest: int, seed: int) -> dict[str, dict[str, Any]]:
    random, groups = np.random.default_rng(seed), {}
    for number in range(size):
        x = random.normal(size=int(np.exp(random.uniform(np.log(3), np.log(longest + 1)))))
        level, slope, log_scale = random.normal(0, [1, 0.5, 0.3])
        y = level + slope * x + np.exp(log_scale) * random.standard_t(_DF, len(x))
        groups[f"group {number}"] = {"x": x, "y": y}
    return groups


def numpyro_model(x: Any, y: Any) -> None:
    level = numpyro.sample("level", dist.Normal(0, 5))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    scale = numpyro.sample("scale", dist.HalfNormal(2))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.StudentT(_DF, level + slope * (x - x.mean()), scale), obs=y)


def pymc_model(x: Any, y: Any) -> Any:
    import pymc as pm

    with pm.Model() as model:
        x, y = pm.Data("x", x, dims="rows"), pm.Data("y", y, dims="rows")
        mean = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 2) * (x - x.mean())
        pm.StudentT("outcome", _DF, mu=mean, sigma=pm.HalfNormal("scale", 2), observed=y)
    return model


def by_hand(u: Any, data: Any, xp: Any = jnp) -> Any:
    """Of the level, the slope and the log of the scale, which may have a last axis of length 1."""
    (level, slope, log_scale), (x, y, is_row) = u, data
    squares = ((y - level - slope * x) * xp.exp(-log_scale)) ** 2
    terms = is_row * (-0.5 * (_DF + 1) * xp.log1p(squares / _DF) - log_scale)
    prior = -(level**2) / 50 - slope**2 / 8 - xp.exp(2 * log_scale) / 8 + log_scale
    return terms.sum(axis=-1) + prior.reshape(terms.shape[:-1])


def padded(x: Any, y: Any, length: int) -> Any:
    """Return a group's data as `by_hand` takes them, with rows added up to `length`."""
    columns = x - x.mean(), y, np.ones(len(y))
    return tuple(np.pad(column, (0, length - len(y))) for column in columns)


def exact_moments(x: Any, y: Any, rough: Any) -> Any:
    """By quadrature, on a grid that is finest around the `rough` moments."""
    centres = np.array([*rough[0, :2], np.log(rough[0, 2])])
    widths = np.array([*rough[1, :2], rough[1, 2] / rough[0, 2]])
    steps = np.stack(np.meshgrid(*[3.3 * _GRID] * 3)).reshape(3, -1)
    points = centres[:, None] + widths[:, None] * np.sinh(steps)
    log_weights = by_hand(points[..., None], (x - x.mean(), y, 1), np)
    weights = special.softmax(log_weights + np.log(np.cosh(steps)).sum(axis=0))
    points[2] = np.exp(points[2])
    return np.stack([points @ weights, np.sqrt(points**2 @ weights - (points @ weights) ** 2)])
