"""Nested fits against exact answers: each kind of conditional and of structure, and failures."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il
from benchmarks import hierarchical_models, large_models
from tests.helpers import KEY, quietly
from tests.hierarchies import (
    LOG_SCALES,
    MANY_SCORES,
    OPTIONS,
    POSITION,
    SCORES,
    assert_answer,
    funnel,
    funnel_answer,
    funnel_model,
    large_fit,
    over_scales,
    small_fit,
)

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_funnel():
    assert small_fit().latent == ("effects",) and small_fit().outer.means.shape[1] == 1
    assert_answer(small_fit(), funnel_answer(SCORES), 0.05)


def test_a_large_field_in_float32():
    assert large_fit().latent == ("effects",)
    assert_answer(large_fit(), funnel_answer(MANY_SCORES))


@pytest.mark.parametrize(
    ("size", "is_centred", "latent"),
    [(8, True, ("effects",)), (8, False, ()), (40, False, ("raw",))],
)
def test_numpyro_chooses_in_either_form(size, is_centred, latent):
    fit = il.fit_numpyro(funnel_model, args=(MANY_SCORES[:size], is_centred))
    assert fit.latent == latent and ("Integrated out" in fit.summary()) == bool(latent)
    assert_answer(fit, funnel_answer(MANY_SCORES[:size]))


def test_the_other_choice_is_tried_when_the_first_is_not_reliable():
    def model():
        effects = numpyro.sample(
            "effects", dist.Normal(numpyro.sample("mean", dist.Normal()), 1).expand([2])
        )
        numpyro.sample("square", dist.Normal(effects[0] ** 2, 0.05), obs=4.0)

    with pytest.warns(il.UnreliableFitWarning, match="Integrated out: effects"):
        il.fit_numpyro(model, latent=("effects",), chains=False)
    fit, grid = il.fit_numpyro(model), np.linspace(-4, 4, 8001)
    exact = 0.001 * stats.norm.pdf(grid, 0, 2**0.5) @ stats.norm.pdf(4, grid**2, 0.05)
    assert fit.latent == () and fit.log_evidence == pytest.approx(np.log(exact), abs=0.03)


def test_quadrature_removes_the_bias_of_binary_groups():
    successes = np.repeat([0, 1, 2], [25, 10, 25])

    def model():
        scale = numpyro.sample("scale", dist.LogNormal())
        with numpyro.plate("groups", len(successes)):
            effects = numpyro.sample("effects", dist.Normal(0, scale))
            numpyro.sample("y", dist.Binomial(2, logits=effects), obs=successes)

    nodes = np.linspace(-6, 6, 601)
    effects = np.exp(LOG_SCALES)[:, None, None] * nodes
    masses = stats.binom.pmf(np.arange(3)[:, None], 2, special.expit(effects))
    masses = masses * stats.norm.pdf(nodes) * 0.02
    total, first, second = ((masses * effects**power).sum(-1)[:, successes] for power in range(3))
    answer = over_scales(np.log(total).sum(1), first / total, second / total - (first / total) ** 2)
    fit = il.fit_numpyro(model)
    assert "by quadrature" in fit.summary()
    assert_answer(fit, answer)


@pytest.mark.parametrize(
    ("name", "size", "kind"),
    [
        ("state space", 2100, "exactly"),
        pytest.param("volatility", 400, "importance sampling", marks=pytest.mark.slow),
        pytest.param("count series", 3000, "importance sampling", marks=pytest.mark.long),
        pytest.param("crossed", 600, "exactly", marks=pytest.mark.slow),
        pytest.param("count slopes", 1000, "quadrature", marks=pytest.mark.long),
    ],
)
def test_structures(name, size, kind, x64, optimised):
    case = large_models.CASES[name][0](size)
    fit, answer = il.fit_numpyro(case.model), case.answer()
    assert fit.reliable and kind in " ".join(repr(fit).split())
    assert abs(fit.log_evidence - answer.log_evidence) < max(0.05, 4 * fit.log_evidence_error)
    assert max(answer.errors(fit.sample(KEY, 4000))) < 0.1


@pytest.mark.slow
def test_latent_parameters_that_multiply_each_other():
    """Their mode is far from their mass, so annealing from Laplace's Gaussian is not enough."""
    fit = il.fit_numpyro(funnel_model, args=(MANY_SCORES[:12], False), latent=("raw", "scale"))
    assert fit.drawn_by == "chains"
    assert_answer(fit, funnel_answer(MANY_SCORES[:12]))


@pytest.mark.parametrize("name", ["eight_schools-eight_schools_centered", "rats_data-rats_model"])
def test_real_hierarchies(name, hierarchical_folder, x64):
    posterior = hierarchical_models.load(hierarchical_folder, name)
    fit = il.fit_numpyro(posterior.model, kwargs=posterior.data)
    assert fit.reliable and max(posterior.errors(fit.sample(KEY, 8000))) < 0.1


def test_everything_can_be_integrated_out():
    fit = il.fit(lambda p: (3 * p["x"] - jnp.exp(p["x"])).sum(), {"x": np.zeros(5)}, latent=["x"])
    assert fit.reliable and fit.log_evidence == pytest.approx(5 * np.log(2), abs=0.01)
    assert fit.outer.means.shape[1] == 0
    np.testing.assert_allclose(np.exp(fit.sample(KEY, 4000)["x"]).mean(axis=0), 3, rtol=0.05)


def test_a_flat_latent_direction_is_named():
    def flat(position):
        return funnel(position | {"effects": position["effects"][:8]}, SCORES)

    with pytest.warns(il.UnreliableFitWarning, match=r"depend on effects\[8\].*out: effects"):
        fit = il.fit(flat, POSITION | {"effects": np.zeros(9)}, **OPTIONS)
    assert fit.status == il.Status.NO_LATENT_MODE and np.isnan(fit.log_evidence)
    assert "failed" in fit.summary()


def test_links_that_the_start_hides_are_found_out():
    def switched(position):
        effects = position["effects"]
        links = (effects[1:] - effects[:-1]) ** 2 * (effects[1:] > 20)
        return norm.logpdf(effects, 30).sum() + norm.logpdf(position["other"]) - 0.2 * links.sum()

    fit = quietly(
        il.fit, switched, {"effects": np.zeros(8), "other": 0}, latent=["effects"], chains=False
    )
    assert not fit.reliable and fit.status == il.Status.WRONG_STRUCTURE


def test_tails_beyond_the_quadrature_are_not_called_reliable():
    def heavy(position):
        return norm.logpdf(position["other"]) - 0.6 * jnp.log1p(position["effects"] ** 2).sum()

    fit = quietly(
        il.fit, heavy, {"effects": np.zeros(8), "other": 0}, latent=["effects"], chains=False
    )
    assert not fit.reliable and fit.status == il.Status.HEAVY_LATENT_TAILS


def unused(position):
    raise AssertionError("the density must not be traced")


@pytest.mark.parametrize(
    ("latent", "error", "message"),
    [(["effect"], ValueError, "'effect'.*effects"), ([0], TypeError, "names"), (3, TypeError, "3")],
)
def test_bad_names_are_refused_at_once(latent, error, message):
    with pytest.raises(error, match=message):
        il.fit(unused, POSITION, latent=latent)


def test_models_past_the_limits_are_refused():
    def fit(density, **sizes):
        position = {name: np.zeros(size) for name, size in sizes.items()}
        return il.fit(
            lambda p: density(p["z"]) - p["b"] @ p["b"], position, latent=["z"], chains=False
        )

    with pytest.raises(ValueError, match="101 others"):
        fit(lambda z: -z @ z, z=5, b=101)
    with pytest.raises(ValueError, match="limit is 500"):
        jax.jit(lambda a: fit(lambda z: -a * z @ z, z=501, b=1))(1.0)
    with pytest.raises(ValueError, match="in z are too densely linked"):
        fit(lambda z: -jnp.sum(jnp.cumsum(z) ** 2), z=1500, b=1)


def test_nan_data_is_named():
    with pytest.raises(ValueError, match=r"NaN in args\[0\]"):
        il.fit(funnel, POSITION, args=(SCORES * np.nan,), **OPTIONS)
