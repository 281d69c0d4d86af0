"""Draws of integers from log probabilities alone, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats

from iterlap_jax._model.discrete.imputation import draw_integers

pytestmark = pytest.mark.usefixtures("lenient", "x64")
SIZE = 2000


def draws_and_evaluations(log_pmf, low=0.0, high=np.inf):
    """The calls are counted at one entry, since each takes Python a while."""
    calls = []

    def counted(values):
        jax.debug.callback(lambda: calls.append(1))
        return log_pmf(values)

    def draw(function, size):
        limits = jnp.full(size, low), jnp.full(size, high)
        return np.asarray(jax.jit(lambda: draw_integers(function, *limits, jnp.uint32(1)))())

    draw(counted, 1)
    jax.effects_barrier()
    return draw(log_pmf, SIZE), len(calls)


def assert_follows(draws, cdf):
    places = np.unique(draws)
    found = np.searchsorted(np.sort(draws), places, side="right") / len(draws)
    assert abs(found - cdf(places)).max() < 1.7 / len(draws) ** 0.5


@pytest.mark.parametrize(("mean", "shape"), [(3, 2), (2e4, 5), (2e4, 0.3), (1e7, 50)])
def test_the_work_hardly_grows_with_the_count(mean, shape):
    chance = shape / (shape + mean)
    draws, count = draws_and_evaluations(lambda k: jax_stats.nbinom.logpmf(k, shape, chance))
    assert_follows(draws, stats.nbinom(shape, chance).cdf)
    assert count < 1200


@pytest.mark.parametrize(("share", "far"), [(0.5, 1e5), (0.02, 3e7)])
def test_a_far_part_is_found(share, far):
    def log_pmf(k):
        near, beyond = (jax_stats.poisson.logpmf(k, rate) for rate in (5, far))
        return jnp.logaddexp(np.log1p(-share) + near, np.log(share) + beyond)

    draws, count = draws_and_evaluations(log_pmf)
    assert_follows(draws, lambda k: stats.poisson.cdf(k[:, None], [5, far]) @ [1 - share, share])
    assert (draws > 100).mean() == pytest.approx(share, rel=0.35) and count < 5000


def test_a_single_value_beyond_a_gap_is_found():
    def log_pmf(k):
        return jnp.log(0.8 * jax_stats.poisson.pmf(k, 3) + 0.2 * (k == 999))

    draws = jax.jit(
        lambda: draw_integers(log_pmf, jnp.zeros(300), jnp.full(300, 1e6), jnp.uint32(1))
    )()
    assert (draws == 999).mean() == pytest.approx(0.2, abs=0.06)


def test_limits_on_both_sides_of_zero():
    draws = draws_and_evaluations(lambda k: 0.0 * k - np.log(300_001), -1e5, 2e5)[0]
    assert_follows(draws, stats.randint(-100_000, 200_001).cdf)
