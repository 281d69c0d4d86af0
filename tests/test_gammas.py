"""The log gamma function and its derivatives, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln, polygamma
from scipy import special

from iterlap_jax._numerics import gammas
from iterlap_jax._numerics.compiling import compile_ahead

RANDOM = np.random.default_rng(0)
POSITIVE = np.concatenate([10 ** RANDOM.uniform(-100, 200, 2000), RANDOM.uniform(0, 20, 2000)])
NEGATIVE = RANDOM.uniform(0.01, 0.99, 2000) - RANDOM.integers(1, 30, 2000)


def trigamma(x):
    return special.polygamma(1, x)


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (gammas.log_gamma, special.gammaln),
        (gammas.digamma, special.digamma),
        (gammas.trigamma, trigamma),
    ],
)
def test_values(ours, scipys):
    for x, tolerance in ((POSITIVE, 1e-14), (NEGATIVE, 1e-12)):
        np.testing.assert_allclose(jax.jit(ours)(x), scipys(x), rtol=tolerance, atol=tolerance)


def test_poles_and_limits_are_scipys():
    x = np.array([0, -1, -20, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(gammas.log_gamma)(x), special.gammaln(x))
    np.testing.assert_array_equal(jax.jit(gammas.digamma)(x), special.digamma(x))
    np.testing.assert_array_equal(jax.jit(gammas.trigamma)(x), [np.inf] * 3 + [0, np.nan])


def derivatives(x):
    slopes = jax.grad(lambda x: gammaln(x).sum())
    return gammaln(x), *jax.jvp(slopes, (x,), (jnp.ones_like(x),))


def in_a_loop(rows):
    return lax.map(jax.vmap(derivatives), rows), polygamma(2, rows)


def test_a_compiled_program_uses_them_at_any_depth_and_leaves_other_orders_alone():
    x = POSITIVE[-400:].reshape(2, 2, 100)
    found, third = compile_ahead(in_a_loop, x).result()(x)
    np.testing.assert_allclose(third, special.polygamma(2, x), rtol=1e-10)
    expected = special.gammaln(x), special.digamma(x), trigamma(x)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-14)
    before, after = (
        str(jax.make_jaxpr(function)(x))
        for function in (in_a_loop, gammas.with_quick_gammas(in_a_loop))
    )
    counts = [
        [text.count(f"= {name} ") for name in ("lgamma", "digamma", "polygamma")]
        for text in (before, after)
    ]
    assert min(counts[0]) > 0 and counts[1] == [0, 0, 1]
