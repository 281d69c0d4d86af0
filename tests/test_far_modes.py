"""Modes that are far apart, or many, at default settings. Data is drawn in the order written."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpyro.infer.reparam import CircularReparam

import iterlap_jax as il
from benchmarks import calibration, hierarchical_models
from benchmarks.targets import FAMILIES
from benchmarks.targets.far_modes import sinusoid_answer, sinusoid_density, sinusoid_model
from iterlap_jax._model.space import describe
from iterlap_jax._model.symmetries import images_of
from tests.helpers import KEY, assert_moments, assert_right, quietly, slow_when_compiled

pytestmark = pytest.mark.usefixtures("lenient")


def sinusoid_data(frequency=0.083, reach=50):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(-reach, reach, 50))
    return t, 2 * np.sin(2 * np.pi * frequency * t + 1) + random.normal(size=50)


@slow_when_compiled
def test_a_needle_among_ripples(jit):
    fit = il.fit_numpyro(sinusoid_model, args=sinusoid_data(), jit=jit)
    assert_right(fit, -81.891)
    draws = fit.sample(KEY, 10_000)["f"]
    assert (draws.mean(), draws.std()) == pytest.approx((0.0827, 0.0007), abs=6e-5)


@pytest.mark.parametrize(("frequency", "reach"), [(0.083, 500), (0.41, 500)])
@pytest.mark.slow
def test_other_needles(frequency, reach):
    data = sinusoid_data(frequency, reach)
    log_z, means, sds = sinusoid_answer(*data)
    assert_right(il.fit_numpyro(sinusoid_model, args=data, key=KEY), log_z, means[2], sds[2], "f")


@pytest.mark.slow
def test_the_bounds_of_a_plain_density_say_where_to_look():
    data, start = sinusoid_data(0.31), {"a": 0, "b": 0, "f": 0.1}
    fit = il.fit(sinusoid_density, start, args=data, constraints={"f": il.interval(0, 0.5)})
    assert_right(fit, sinusoid_answer(*data).log_z)


@pytest.mark.slow
def test_ripples_without_a_needle_are_flagged(optimised):
    t, _ = sinusoid_data(reach=500)
    with pytest.warns(il.UnreliableFitWarning, match="more modes in f than the mixture holds"):
        il.fit_numpyro(sinusoid_model, args=(t, np.random.default_rng(1).normal(size=50)))


def clusters(count, is_ordered=False):
    y = np.arange(1, count + 1)[:, None] + 0.1 * np.random.default_rng(0).normal(size=(count, 100))

    def model():
        prior = dist.Normal(0, 3).expand([count])
        if is_ordered:
            flat = dist.ImproperUniform(dist.constraints.ordered_vector, (), (count,))
            means = numpyro.sample("mean", flat)
            numpyro.factor("prior", prior.log_prob(means).sum())
        else:
            means = numpyro.sample("mean", prior)
        labels = dist.Categorical(np.full(count, 1 / count))
        numpyro.sample("y", dist.MixtureSameFamily(labels, dist.Normal(means, 0.1)), obs=y.ravel())

    return model, y


def log_z_of_one_labelling(y):
    covariance = 0.01 * np.eye(y.shape[1]) + 9
    terms = [row @ np.linalg.solve(covariance, row) for row in y]
    volume = len(y) * np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -0.5 * (sum(terms) + volume) - y.size * math.log(len(y))


@slow_when_compiled
def test_three_labels_give_six_equal_modes(jit):
    fit = il.fit_numpyro(clusters(3)[0], jit=jit)
    assert_right(fit, -84.760)
    np.testing.assert_allclose(fit.mixture.trim().weights, np.full(6, 1 / 6), atol=0.005)


@pytest.mark.slow
def test_four_labels_give_twenty_four():
    model, y = clusters(4)
    fit = il.fit_numpyro(model)
    means = y.mean(axis=1)
    assert_right(fit, log_z_of_one_labelling(y) + math.log(24), means.mean(), means.std(), "mean")
    assert fit.diagnostics.num_modes == 24


@pytest.mark.slow
def test_five_labels_are_flagged_and_the_advice_works():
    model, y = clusters(5)
    with pytest.warns(il.UnreliableFitWarning, match="labels of mean.* can be swapped.*Order one"):
        assert not il.fit_numpyro(model, chains=False).diagnostics.modes_exhausted
    assert_right(il.fit_numpyro(clusters(5, is_ordered=True)[0]), log_z_of_one_labelling(y))


@pytest.mark.slow
def test_chains_complete_five_labels():
    model, y = clusters(5)
    fit, means = il.fit_numpyro(model), y.mean(axis=1)
    assert_right(fit, log_z_of_one_labelling(y) + math.log(120), means.mean(), means.std(), "mean")


@pytest.mark.slow
def test_labels_that_are_integrated_out_are_flagged(optimised):
    with pytest.warns(il.UnreliableFitWarning, match="several modes.*chains=True"):
        il.fit_numpyro(
            clusters(3)[0], latent=["mean"], position={"mean": np.arange(1.0, 4)}, chains=False
        )


def test_label_switching_on_real_data(hierarchical_folder, x64):
    posterior = hierarchical_models.load(hierarchical_folder, "normal_2-normal_mixture")
    fit = il.fit_numpyro(posterior.model, kwargs=posterior.data)
    assert fit.reliable and max(posterior.errors(fit.sample(KEY, 20_000))) < 0.05


def squares(x):
    return norm.logpdf(x**2, 25 * np.arange(1, x.size + 1), 0.1).sum()


@pytest.mark.slow
def test_free_signs_are_completed_or_flagged():
    roots = 5 * np.sqrt([1, 2, 3])
    assert_right(il.fit(squares, np.ones(3)), -np.log(roots).sum(), 0, roots)
    with pytest.warns(il.UnreliableFitWarning, match=r"signs of x\[.*Make one entry positive"):
        il.fit(squares, np.ones(7), chains=False)
    roots = 5 * np.sqrt(np.arange(1, 8))
    assert_right(il.fit(squares, np.ones(7)), -np.log(roots).sum(), 0, roots)


@pytest.mark.parametrize("concentration", [5, 1000])
def test_endless_copies_of_an_angle_are_flagged(concentration):
    y = np.random.default_rng(0).vonmises(2, concentration, 20)

    def model(concentration):
        angle = numpyro.sample("angle", dist.VonMises(0, 1))
        numpyro.sample("y", dist.VonMises(angle, concentration), obs=y)

    unwrapped = numpyro.handlers.reparam(model, {"angle": CircularReparam()})
    args = (np.float32(concentration),)
    with pytest.warns(il.UnreliableFitWarning, match="repeats in angle_unwrapped.*CircularReparam"):
        il.fit_numpyro(unwrapped, args=args)
    assert il.fit_numpyro(model, args=args).reliable


def test_a_light_far_mode_keeps_its_share_of_the_variance(x64):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x), math.log(1e-9) + norm.logpdf(x, 2e4))

    mixture = il.fit(logdensity, 0.0, starts=[2e4]).mixture
    assert mixture.covariance()[0, 0] == pytest.approx(1 + 1e-9 * 4e8, rel=0.02)


def test_an_easy_posterior_gets_one_small_wave():
    design = np.random.default_rng(0).normal(size=(200, 6))
    fit = il.fit(lambda x: -0.5 * jnp.sum((design @ x - 1) ** 2), np.zeros(6))
    assert fit.diagnostics.num_modes == 1 and fit.diagnostics.num_evaluations < 3700


@pytest.mark.slow
def test_more_scouts_find_a_narrower_mode():
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 20, 0.15).sum())

    fit = il.fit(logdensity, np.zeros(4), method=il.RefinedIterLap(num_scouts=150))
    assert_right(fit, math.log(2))
    assert_moments(fit.sample(KEY, 20_000), 10, 10)


@given(st.integers(2, 5), st.integers(0, 2**32 - 1))
def test_every_swap_of_two_labels_is_among_the_images(count, seed):
    random = np.random.default_rng(seed)
    leaves = [random.normal(size=(count, 7)), random.dirichlet(np.full(count, 9)), np.ones(())]
    space = describe(leaves, [None, il.simplex, il.positive])
    leaves = space.read(leaves, "position")
    images = images_of(space, space.unconstrain(leaves), 64)
    for pair in map(list, itertools.combinations(range(count), 2)):
        order = np.arange(count)
        order[pair] = pair[::-1]
        swapped = space.unconstrain([leaves[0][order], leaves[1][order], leaves[2]])
        assert np.nanmin(abs(images - swapped).max(axis=1)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_calibration_runs_and_knows_its_answers(family, x64):
    trial = calibration.Trial(family, next(iter(FAMILIES[family])), 0)
    outcome, description, _ = quietly(calibration.run, 0, trial)
    assert outcome == calibration.OUTCOMES[2 if family == "improper" else 0], description


@pytest.mark.slow
def test_a_batch_finds_each_members_needle():
    t, ys = sinusoid_data()[0], [sinusoid_data(frequency)[1] for frequency in (0.083, 0.41)]
    fits = jax.jit(jax.vmap(lambda y: il.fit_numpyro(sinusoid_model, args=(t, y))))(np.stack(ys))
    assert fits.reliable.all()
    expected = [sinusoid_answer(t, y).log_z for y in ys]
    np.testing.assert_allclose(fits.log_evidence, expected, atol=0.05)
