"""Targets on the plane that share one kernel, and a shared fit by chains."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import iterlap_jax as il
from tests.helpers import one_of


def arc(x):
    return norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.5)


def two_modes(x):
    near = math.log(0.25) + norm.logpdf(x, -8, 0.3).sum()
    return jnp.logaddexp(near, math.log(0.75) + norm.logpdf(x, 8, 1).sum())


PLANE, ON_PLANE = one_of(
    arc=arc,
    two_modes=two_modes,
    funnel=lambda x: norm.logpdf(x[0], 0, 1.2) + norm.logpdf(x[1], 0, jnp.exp(x[0] / 2)),
    disc=lambda x: jnp.where(x @ x < 1, -x @ x / 2, -jnp.inf),
    corner=lambda x: jnp.where((x > 0).all(), math.log(100) - x[0] - 100 * x[1], -jnp.inf),
    cliff=lambda x: norm.logpdf(x).sum() - 20 * (x[0] > 1),
    cauchy=lambda x: -jnp.log1p(x**2).sum(),
    rising=lambda x: x[0] - x[1] ** 2,
    nan_tail=lambda x: (
        norm.logpdf(x).sum() + 0 * jnp.sqrt(jnp.maximum(1.5 - x[0], 0) * (x[0] < 1.5))
    ),
)
ARC_MOMENTS = np.array([0, 1]), np.array([1, 1.5])
ONE_GAUSSIAN = il.Laplace(max_components=1)


def on_plane(name, **options):
    options = {"chains": True, "method": ONE_GAUSSIAN} | options
    return il.fit(PLANE, np.array([0.1, 0.2]), args=(ON_PLANE[name],), **options)


@functools.cache
def arc_fit():
    return on_plane("arc")
