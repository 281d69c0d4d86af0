"""GaussianMixture and the grid comparison, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY

RANDOM = np.random.default_rng(0)
WEIGHTS = np.array([0.2, 0, 0.5, *np.zeros(15), 0.3])
MEANS = RANDOM.normal(0, 2, (19, 3))
COVARIANCES = stats.wishart(6, np.eye(3) / 6).rvs(19, random_state=RANDOM)
COVARIANCES[1] = 0
POINTS = RANDOM.normal(0, 2, (7, 3))
MIXTURE = il.GaussianMixture(10 * WEIGHTS, MEANS, COVARIANCES)


def scipy_log_prob(points, indices):
    parts = (
        WEIGHTS[k]
        * stats.multivariate_normal(
            MEANS[k, indices], COVARIANCES[k][np.ix_(indices, indices)]
        ).pdf(points[:, indices])
        for k in np.flatnonzero(WEIGHTS)
    )
    return np.log(sum(parts))


def test_log_prob_with_padding_and_any_leading_axes():
    expected = scipy_log_prob(POINTS, [0, 1, 2])
    np.testing.assert_allclose(MIXTURE.log_prob(POINTS), expected, rtol=1e-4)
    np.testing.assert_allclose(MIXTURE.trim().log_prob(POINTS[None])[0], expected, rtol=1e-4)
    assert MIXTURE.log_prob(POINTS[0]).shape == ()
    assert MIXTURE.num_components == len(MIXTURE.trim().weights) == 3
    np.testing.assert_allclose(MIXTURE.covariances[2], COVARIANCES[2], rtol=1e-5)


def test_log_prob_has_a_reverse_mode_gradient():
    steps = 1e-5 * np.eye(3)
    ahead, behind = (scipy_log_prob(POINTS[:1] + s * steps, [0, 1, 2]) for s in (1, -1))
    np.testing.assert_allclose(
        jax.grad(MIXTURE.log_prob)(POINTS[0]), (ahead - behind) / 2e-5, rtol=1e-3
    )


def test_draws_have_the_exact_moments():
    mean = WEIGHTS @ MEANS
    second = np.einsum("k,kij->ij", WEIGHTS, COVARIANCES + MEANS[:, :, None] * MEANS[:, None])
    np.testing.assert_allclose(MIXTURE.mean(), mean, atol=1e-5)
    np.testing.assert_allclose(MIXTURE.covariance(), second - np.outer(mean, mean), atol=1e-4)
    draws = np.asarray(MIXTURE.sample(KEY, 200_000), float)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(draws.T @ draws / len(draws), second, atol=0.1)


def test_marginal_and_condition():
    marginal = MIXTURE.marginal([2, 0]).log_prob(POINTS[:, [2, 0]])
    np.testing.assert_allclose(marginal, scipy_log_prob(POINTS, [2, 0]), rtol=1e-4)
    points = POINTS * [1, 0, 1] + [0, 0.7, 0]
    expected = scipy_log_prob(points, [0, 1, 2]) - scipy_log_prob(points, [1])
    np.testing.assert_allclose(
        MIXTURE.condition(1, 0.7).log_prob(points[:, [0, 2]]), expected, rtol=1e-4
    )


def test_a_batch_of_mixtures():
    batch = jax.vmap(lambda shift: il.GaussianMixture(WEIGHTS, MEANS + shift, COVARIANCES))(
        jnp.arange(2.0)
    )
    expected = [scipy_log_prob(POINTS[:1] - shift, [0, 1, 2]) for shift in (0, 1)]
    np.testing.assert_allclose(batch.log_prob(POINTS[0]), np.ravel(expected), rtol=1e-4)
    assert batch.sample(KEY, 5).shape == (2, 5, 3) and batch.trim().means.shape == (2, 3, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: il.GaussianMixture([1.0], [0.0], [1.0]), r"shapes \(K,\)"),
        (lambda: il.GaussianMixture([-1.0], [[0.0]], [[[1.0]]]), "not negative"),
        (lambda: il.GaussianMixture([1.0], [[0.0]], [[[-1.0]]]), "positive definite"),
        (lambda: il.GaussianMixture([1.0], [[0.0, 0]], [[[1.0, 0], [0.5, 1]]]), "symmetric"),
        (lambda: MIXTURE.log_prob(np.zeros(2)), r"x must have shape \(..., 3\)"),
        (lambda: MIXTURE.marginal([3]), "from 0 to 2"),
        (lambda: MIXTURE.marginal([0, -3]), "distinct"),
        (lambda: MIXTURE.condition([0], [1.0, 2.0]), "one per index"),
        (lambda: MIXTURE.sample(0, 5), "key must be"),
        (lambda: il.compare_on_grid(jnp.sin, jnp.sum, np.ones((4, 2))), "must return a scalar"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_s_on_a_fine_grid_is_the_l1_distance():
    positions = il.grid(np.linspace(-7, 8, 301), np.linspace(-6, 6, 61))
    found = il.compare_on_grid(
        lambda x: 500 - x @ x / 2, lambda x: -((x[0] - 1) ** 2 + x[1] ** 2) / 2, positions
    )
    assert found.s == pytest.approx(4 * stats.norm.cdf(0.5) - 2, abs=1e-3)
    assert found.target.sum() == pytest.approx(1, abs=1e-4)
    assert found.approximation.shape == (301 * 61,)
