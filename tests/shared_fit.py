"""One constrained model with known answers, for the tests of everything that uses a fit."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from scipy import special

import iterlap_jax as il
from tests.helpers import quietly

# rate ~ Gamma(3, 2) and shares ~ Dirichlet(2, 3, 5), unnormalised.
ARGS = (3.0, np.array([2.0, 3.0, 5.0]))
POSITION = {"rate": 1.0, "shares": np.full(3, 1 / 3)}
CONSTRAINTS = {"rate": il.positive, "shares": il.simplex}
LOG_Z = math.log(2 / 8) + special.gammaln(ARGS[1]).sum() - special.gammaln(10)
MEAN = np.array([1.5, 0.2, 0.3, 0.5])
SD = np.sqrt([0.75, *(MEAN[1:] * (1 - MEAN[1:]) / 11)])


def logdensity(position, shape, counts):
    rate = position["rate"]
    return (shape - 1) * jnp.log(rate) - 2 * rate + (counts - 1) @ jnp.log(position["shares"])


def as_matrix(draws):
    return np.column_stack([draws["rate"], draws["shares"]])


@functools.cache
def rough_fit():
    """Laplace's fit, whose bias the Monte Carlo methods must remove."""
    return quietly(
        il.fit, logdensity, POSITION, args=ARGS, constraints=CONSTRAINTS, method=il.Laplace()
    )
