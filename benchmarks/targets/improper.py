"""Densities without a finite integral. No fit of one is right."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import iterlap_jax as il
from benchmarks.targets import shapes
from benchmarks.targets.case import Case, Random


def _along_one_axis(random: Random, dim: int, profile: Any) -> Case:
    def density(z: Any) -> Any:
        return profile(z[0]) + norm.logpdf(z[1:]).sum()

    return shapes.mapped(random, density, np.zeros(dim), np.eye(dim))._replace(answer=None)


def ridge(random: Random, dim: int) -> Case:
    return _along_one_axis(random, dim, lambda z: 0 * z)


def slow_tail(random: Random, dim: int) -> Case:
    power = random.uniform(0.3, 1)
    return _along_one_axis(random, dim, lambda z: -power / 2 * jnp.log1p(z**2))


def plateau(random: Random, dim: int) -> Case:
    """A mode whose one side levels off, 2 to 14 under its log density."""
    depth = random.uniform(2, 14)
    return _along_one_axis(
        random, dim, lambda z: jnp.logaddexp(-(z**2) / 2, jax.nn.log_sigmoid(z) - depth)
    )


def separated(random: Random) -> Case:
    """A logistic regression with flat priors, whose classes do not overlap."""
    design = random.normal(size=(30, 3))
    signs = np.sign(design @ random.normal(size=3))
    fit = functools.partial(
        il.fit, lambda b: jax.nn.log_sigmoid(signs * (design @ b)).sum(), [0] * 3
    )
    return Case(fit, None)


def flat_log_scale(random: Random) -> Case:
    """A group scale with a flat prior on its log, which the data never rule out."""
    y = random.normal(0, random.uniform(1, 2.5), 8)
    fit = functools.partial(il.fit, lambda x: norm.logpdf(y, 0, jnp.hypot(1, jnp.exp(x))).sum(), 0)
    return Case(fit, None)


KINDS = {
    **shapes.by_dim(ridge, "ridge, ", (2, 10)),
    **shapes.by_dim(slow_tail, "slow tail, ", (1, 5)),
    **shapes.by_dim(plateau, "plateau, ", (1, 5)),
    "separated classes": separated,
    "flat log scale": flat_log_scale,
}
