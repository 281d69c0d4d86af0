"""The map that removes a field's skew, on a chain whose steps are logs of gamma variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special

import iterlap_jax as il
from iterlap_jax._fitting.nested import weighing
from iterlap_jax._fitting.nested.plan import USUAL_ANCHORS, Kind, make_plan, with_transport
from iterlap_jax._fitting.nested.split import split_for
from iterlap_jax._fitting.nested.trial import best_blend
from iterlap_jax._numerics.sparsity import Arrangement, dense_arrangement
from tests.helpers import KEY

SHAPE, MEMORY = 25.0, 0.5


def chain(p):
    steps = p["states"] - MEMORY * jnp.append(0, p["states"][:-1]) - 0.1 * p["drift"]
    return SHAPE * (steps - jnp.expm1(steps)).sum() - 0.5 * p["drift"] ** 2


def fit_and_check(size):
    fit = il.fit(chain, {"drift": 0.0, "states": np.zeros(size)}, latent=("states",))
    of_step = special.gammaln(SHAPE) + SHAPE - SHAPE * np.log(SHAPE)
    error = fit.log_evidence - size * of_step - 0.5 * np.log(2 * np.pi)
    assert fit.reliable and abs(error) < 4 * fit.log_evidence_error < 0.15
    states = np.asarray(fit.sample(KEY, 2000)["states"])[:, 30:]
    mean = (special.digamma(SHAPE) - np.log(SHAPE)) / (1 - MEMORY)
    sd = np.sqrt(special.polygamma(1, SHAPE) / (1 - MEMORY**2) + (0.1 / (1 - MEMORY)) ** 2)
    assert states.mean() == pytest.approx(mean, abs=0.03 * sd)
    assert states.std(axis=0).mean() == pytest.approx(sd, rel=0.03)
    return fit


@pytest.mark.slow
def test_thousands_of_skewed_steps_get_even_weights_for_few_gradients():
    # The Gaussian's log weights have a variance of size / (6 SHAPE) = 20.
    # For weights as even, annealing would need 400 gradients for each anchor.
    figures = fit_and_check(3000).diagnostics
    assert figures.relative_ess > 0.7 and figures.num_evaluations < 75 * figures.ess


def test_a_blend_of_precisions_cancels_what_their_weights_share_and_avoids_one_that_fails():
    shared, floor = np.random.default_rng(0).normal(size=(2, 500, 4))
    shares, variance = best_blend(
        np.stack([floor + 3 * shared, floor - 7 * shared, np.nan * floor])
    )
    assert shares == [0.7, 0.3, 0] and variance == pytest.approx(1, rel=0.1)


def test_a_costly_field_gets_more_tries_only_if_they_may_do():
    split = split_for(np.arange(4) > 0, dense_arrangement(3))
    plan = make_plan(Kind.ANNEALING, split, 10**7, il.ModIterLap())
    few, many, hopeless = (
        with_transport(plan, split, need).max_annealing_steps for need in (1, 20, 1000)
    )
    assert few == hopeless < 20 < many


def test_a_very_long_field_holds_enough_draws_and_can_still_add_anchors():
    size = 100_000
    links = sparse.eye_array(size, format="csr")
    arrangement = Arrangement(np.arange(size)[:, None], np.zeros(0, int), True, links)
    split = split_for(np.arange(size + 3) >= 3, arrangement)
    plan = make_plan(Kind.ANNEALING, split, 10**7, il.ModIterLap())
    assert USUAL_ANCHORS * plan.held_per_anchor >= 2000
    assert plan.max_anchors > USUAL_ANCHORS


@pytest.mark.slow
def test_anchors_that_the_map_fails_on_are_annealed(monkeypatch):
    transport, num_failures = weighing.transport, []

    def fail_on_one_side(joint, frame, *rest):
        state, log_weights = transport(joint, frame, *rest)
        fails = frame.outer > 1
        num_failures.append(fails.sum())
        return state, np.where(fails, np.nan, log_weights)

    monkeypatch.setattr(weighing, "transport", fail_on_one_side)
    fit_and_check(600)
    assert sum(num_failures) > 20
