"""The stand-in for a costly marginal."""

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._fitting.nested.profiles import Profiles
from iterlap_jax._model.program import trace
from iterlap_jax._model.target import TracedTarget
from iterlap_jax._numerics.components import gaussian_from_root


def density(x):
    """The log of a gamma variable, a parameter that shifts and widens with it, and another."""
    gap = (x[1] - 0.3 * jnp.tanh(x[0])) * jnp.exp(-0.2 * x[0])
    return 2 * x[0] - 2 * jnp.exp(x[0]) - gap**2 / 2 - (x[2] - gap) ** 2 / 2


def test_it_follows_a_skewed_scale_and_what_depends_on_it(x64):
    mode, random = np.zeros(3), np.random.default_rng(0)
    root = np.linalg.cholesky(np.linalg.inv(-jax.hessian(density)(mode)))
    target = TracedTarget(trace(density, mode), mode)
    profiles = Profiles(target, gaussian_from_root(np.zeros(()), mode, root))
    assert profiles.num_evaluations < 40

    points = np.column_stack([np.log(random.gamma(2, 0.5, 200)), random.normal(size=(200, 2))])
    values, gradients = profiles.values_and_grads(points)
    assert np.median(abs(values - jax.vmap(density)(points))) < 0.1
    step = 1e-7 * random.normal(size=3)
    changes = profiles.values(points + step) - values
    np.testing.assert_allclose(changes, gradients @ step, atol=1e-10)
