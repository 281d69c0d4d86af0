"""The BlackJAX and ArviZ adapters, against the real libraries."""

import arviz
import blackjax
import jax
import numpy as np

import iterlap_jax as il
from tests.helpers import KEY, assert_moments, quietly
from tests.shared_fit import ARGS, CONSTRAINTS, MEAN, POSITION, SD, as_matrix, logdensity, rough_fit


def run_chain(algorithm, position, length):
    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    return jax.lax.scan(step, algorithm.init(position), jax.random.split(KEY, length))[1]


def test_irmh_removes_the_bias_of_a_rough_fit():
    algorithm = il.blackjax_irmh(logdensity, rough_fit(), args=ARGS)
    chain = run_chain(algorithm, rough_fit().constrain(np.zeros(3)), 30_000)
    assert_moments(as_matrix(chain), MEAN, SD, 0.04)


def test_nuts_needs_no_warm_up():
    fit = rough_fit()
    start = il.blackjax_nuts_start(KEY, logdensity, fit, 3, args=ARGS)
    assert len(np.unique(start.positions, axis=0)) == 3
    with jax.numpy_rank_promotion("allow"):
        nuts = blackjax.nuts(start.logdensity_fn, 0.6, start.inverse_mass_matrix)
        chain = run_chain(nuts, start.positions[0], 8000)
    assert_moments(as_matrix(fit.constrain(chain)), MEAN, SD, 0.06)


def test_vi_algorithm():
    algorithm = il.blackjax_vi(logdensity, args=ARGS, constraints=CONSTRAINTS, method=il.Laplace())
    assert isinstance(algorithm, blackjax.base.VIAlgorithm)
    state, _ = quietly(algorithm.init, jax.random.key(0), POSITION)
    state, info = algorithm.step(KEY, state)
    assert info.l1_error == rough_fit().diagnostics.l1_error
    assert np.array_equal(
        algorithm.sample(KEY, state, 600)["rate"], rough_fit().sample(KEY, 600)["rate"]
    )


def test_arviz_keeps_names_shapes_and_the_verdict():
    labels = {"coords": {"party": ["a", "b", "c"]}, "dims": {"shares": ["party"]}}
    data = il.to_arviz(KEY, rough_fit(), 300, num_chains=2, **labels)
    shares = data.posterior["shares"]
    assert dict(shares.sizes) == {"chain": 2, "draw": 300, "party": 3}
    assert np.isin(shares.values, rough_fit().sample(KEY, 600)["shares"]).all()
    assert data.posterior.attrs["log_evidence"] == float(rough_fit().log_evidence)
    assert list(arviz.summary(data, kind="stats").index) == [
        "rate",
        "shares[a]",
        "shares[b]",
        "shares[c]",
    ]
    assert il.to_arviz(KEY, rough_fit(), 600).posterior["rate"].shape == (1, 600)
