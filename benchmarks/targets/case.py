"""A target with its answer, and the arithmetic that the answers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import iterlap_jax as il

Random = np.random.Generator


class Answer(NamedTuple):
    """The log evidence, and the moments of the flattened draws. Sites are in order of name."""

    log_z: float
    mean: Any
    sd: Any


class Case(NamedTuple):
    """`fit(key=..., jit=...)` fits the target. An improper one has no answer."""

    fit: Callable[..., Any]
    answer: Answer | None
    x64: bool = True


def as_member(single: Any, **options: Any) -> Any:
    """The result of a partial call of `fit` or `fit_numpyro`, by the tiers of a batch instead."""
    (function, *start), options = single.args, single.keywords | options
    args = options.pop("args", ())
    datasets = [{f"arg_{at}": arg for at, arg in enumerate(args)}]
    if start:
        return il.fit_each(
            lambda x, **data: function(x, *data.values()), datasets, position=start[0], **options
        )[0]
    return il.fit_each(lambda **data: function(*data.values()), datasets, **options)[0]


def log_uniform(random: Random, low: float, high: float, size: Any = None) -> Any:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def mixed(log_masses: Any, means: Any, variances: Any = 0.0) -> Answer:
    """The answer for parts on a leading axis, such as modes or the cells of a grid."""
    weights = special.softmax(log_masses)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return Answer(float(special.logsumexp(log_masses)), mean, sd)


def on_cells(log_density: Callable[..., Any], *limits: tuple[float, float], size: int) -> Answer:
    """The midpoint rule in a box. `log_density` takes one array for each coordinate."""
    axes = [low + (np.arange(size) + 0.5) * (high - low) / size for low, high in limits]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return mixed(log_density(*points.T) + sum(np.log(axis[1] - axis[0]) for axis in axes), points)


def linear_posterior(design: Any, y: Any, prior_sd: Any, noise_sd: float) -> tuple[Any, Any, Any]:
    """Log evidence, means and variances of regressions `design[..., row, k]` with normal priors."""
    precision = design.mT @ design / noise_sd**2 + np.eye(design.shape[-1]) / prior_sd**2
    covariance, moment = np.linalg.inv(precision), y @ design / noise_sd**2
    means = (covariance @ moment[..., None])[..., 0]
    log_z = 0.5 * ((moment * means).sum(-1) - y @ y / noise_sd**2 - np.linalg.slogdet(precision)[1])
    log_z -= len(y) * np.log(noise_sd * np.sqrt(2 * np.pi)) + design.shape[-1] * np.log(prior_sd)
    return log_z, means, np.diagonal(covariance, axis1=-2, axis2=-1)
