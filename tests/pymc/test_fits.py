"""PyMC's models, against closed forms and PyMC's own sampler."""

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import iterlap_jax as il
from iterlap_jax._adapters.pymc_operations import _betainc
from tests.helpers import KEY, assert_moments, assert_right, normal_mean_answers, on_grid, quietly

Y = np.random.default_rng(0).normal(1, 1, 12)
TRANSFORMS = pm.distributions.transforms


def fit_of(build, **options):
    with pm.Model():
        build()
        return il.fit_pymc(**options)


@pytest.mark.parametrize("jit", [False, True])
def test_evidence_and_draws_on_the_models_own_scales(jit):
    counts, alpha, seen = np.array([3, 1, 4, 1, 5]), np.array([2.0, 3, 4]), [0, 2, 2, 1]
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 0.5)
        pm.Deterministic("total", 5 * rate)
        pm.Poisson("counts", rate, observed=counts)
        pm.Categorical("seen", pm.Dirichlet("shares", alpha), observed=seen)
        pm.Potential("constant", pt.constant(1.5))
    fit, after = il.fit_pymc(model, jit=jit), alpha + np.bincount(seen)
    of_counts = np.log(0.25 / 5.5**16) + special.gammaln(16) - special.gammaln(counts + 1).sum()
    of_seen = np.log(2 * 3 * 4 * 5 / (9 * 10 * 11 * 12))
    assert_right(fit, of_counts + of_seen + 1.5, 16 / 5.5, 4 / 5.5, "rate")
    draws = fit.sample(KEY, 20_000)
    assert list(draws) == ["rate", "shares", "total"]
    assert_moments(draws["shares"], stats.dirichlet.mean(after), stats.dirichlet.var(after) ** 0.5)
    np.testing.assert_allclose(draws["total"], 5 * draws["rate"], rtol=1e-12)
    assert "cannot compare" not in fit.summary()


def test_a_censored_law_by_chains():
    """Far below the scale, the log survival function is the log of one less a tiny number."""
    times, limits = np.array([1e-9, 0.8, 1.1, 1.5]), np.array([1e-9, np.inf, np.inf, 1.5])

    def build():
        law = pm.Weibull.dist(3, pm.math.exp(pm.Normal("level")))
        pm.Censored("times", law, lower=None, upper=limits, observed=times)

    grid = np.linspace(-2, 4, 3001)
    law = stats.weibull_min(3, scale=np.exp(grid)[:, None])
    terms = np.where(times == limits, law.logsf(times), law.logpdf(times))
    fit = fit_of(build, chains=True)
    assert fit.drawn_by == "chains" and fit.sample(KEY, 3)["level"].dtype == np.float64
    assert_right(fit, *on_grid(stats.norm.logpdf(grid) + terms.sum(axis=1), grid), "level")
    assert il.to_arviz(KEY, fit).log_likelihood["times"].shape[::2] == (4, 4)


def dependent_supports():
    top = pm.Gamma("top", 5, 2)
    pm.Uniform("x", 0, top)
    pm.TruncatedNormal("above", lower=-top)


def named_dimensions():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("group", list("abc"))
    pmd.Normal("x", 0, pmd.HalfNormal("scale"), dims="group")


def recursion():
    rate, first = pm.Beta("rate", 2, 2), pt.constant(1.0, dtype="float64")
    path = pytensor.scan(pt.mul, None, first, rate, n_steps=5, return_updates=False)
    pm.Normal("x", path[-1])


# Without data, the evidence is one.
PRIORS = {
    "bounds by entry": lambda: pm.Uniform("x", [0, 1], [2, 5]),
    "a bound on one side each": lambda: pm.TruncatedNormal(
        "x", lower=[0, -np.inf], upper=[np.inf, 1]
    ),
    "dependent supports": dependent_supports,
    "zero sum": lambda: pm.ZeroSumNormal("x", 2, shape=(3, 3), n_zerosum_axes=2),
    "angle": lambda: pm.VonMises("x", 1, 2),
    "far modes": lambda: pm.NormalMixture("x", [0.3, 0.7], [-40, 40], 1),
    "random walk": lambda: pm.GaussianRandomWalk(
        "x", sigma=pm.HalfNormal("step"), init_dist=pm.Normal.dist(), steps=20
    ),
    "no draws": lambda: pm.CustomDist("x", logp=lambda x: -(x**2 + np.log(2 * np.pi)) / 2),
    "named dimensions": named_dimensions,
    "scan": recursion,
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_proper_prior_integrates_to_one(prior):
    fit = fit_of(PRIORS[prior])
    assert_right(fit, 0)
    assert "cannot compare" not in fit.summary()
    draw = {name: values[0] for name, values in fit.sample(KEY, 1).items()}
    np.testing.assert_allclose(fit.constrain(fit.unconstrain(draw))["x"], draw["x"], atol=1e-9)


def test_correlated_effects_have_an_evidence_or_say_that_they_have_none():
    sds = pm.Gamma.dist(5, 5, shape=3)
    fit = fit_of(lambda: pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=sds))
    draws = fit.sample(KEY, 50_000)
    assert_moments(draws["factor_corr"][:, [0, 0, 1], [1, 2, 2]], 0, 6**-0.5)
    assert_moments(draws["factor_stds"], 1, 5**-0.5)
    # Older releases of PyMC have the wrong sign on the log of this constant, which is 3π²/16.
    prior = pm.LKJCholeskyCov.dist(n=3, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False)
    at_identity = pm.logp(prior, np.array([1.0, 0, 1, 0, 0, 1])).eval(mode="FAST_COMPILE")
    is_normalised = np.isclose(at_identity, -np.log(3 * np.pi**2 / 16) - 3)
    assert (abs(fit.log_evidence) < 0.05) == is_normalised
    assert ("cannot compare" not in fit.summary()) == is_normalised


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Flat("culprit", shape=2),
        lambda: pm.HalfFlat("culprit", shape=2),
        lambda: pm.GaussianRandomWalk("culprit", init_dist=pm.Flat.dist(), steps=1),
        lambda: pm.Normal("culprit", shape=2, transform=TRANSFORMS.ordered, initval=[0, 1]),
        lambda: pm.Normal("culprit", shape=2, transform=TRANSFORMS.log, initval=[1, 1]),
    ],
)
def test_the_summary_names_a_prior_that_is_not_normalised(prior):
    fit = fit_of(lambda: pm.Normal("y", pm.Normal("child", prior()), 0.1, observed=[3.0, 8.0]))
    text = " ".join(fit.summary().split())
    assert "The evidence cannot compare models: the prior of culprit is" in text
    assert np.isnan(il.compare({"only": fit}).probability[0])


def test_new_data_are_fitted_and_old_fits_stay(compilations):
    with pm.Model() as model:
        shift, y = pm.Data("shift", 0.5), pm.Data("y", Y)
        mean = pm.Normal("mean", 0, 3)
        pm.Normal("seen", pm.Deterministic("centre", mean + shift), observed=y, shape=y.shape)
    first = il.fit_pymc(model)
    before = first.sample(KEY, 5)
    pm.set_data({"y": Y + 2, "shift": 0.25}, model)
    compilations.clear()
    assert_right(il.fit_pymc(model), normal_mean_answers(Y + 1.75, 3)[0])
    assert not compilations
    pm.set_data({"y": Y[:5]}, model)
    assert_right(il.fit_pymc(model, warm_start=first), normal_mean_answers(Y[:5] - 0.25, 3)[0])
    assert np.array_equal(first.sample(KEY, 5)["centre"], before["centre"])


def test_missing_responses_are_imputed():
    y = np.where(np.arange(12) == 4, np.nan, Y)
    with pytest.warns(pm.exceptions.ImputationWarning):
        fit = fit_of(lambda: pm.Normal("y", pm.Normal("mean", 0, 3), observed=y))
    variance = 1 / (11 + 1 / 9)
    log_z = normal_mean_answers(np.delete(Y, 4), 3)[0]
    assert_right(fit, log_z, variance * np.nansum(y), np.sqrt(1 + variance), "y_unobserved")


def test_the_search_from_the_prior_finds_a_needle():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(-50, 50, 50))
    y = 2 * np.sin(2 * np.pi * 0.083 * times + 1) + random.normal(size=50)
    with pm.Model():
        phase = 2 * np.pi * pm.Uniform("f", 0, 0.5) * times
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
        pm.Normal("y", a * pt.sin(phase) + b * pt.cos(phase), observed=y)
        fit = il.fit_pymc()
    assert_right(fit, -81.891)
    assert fit.sample(KEY, 4000)["f"].mean() == pytest.approx(0.0827, abs=2e-4)


LIKELIHOODS = {
    # Each has a branch that overflows where it is not used.
    "truncated": (
        lambda mean: pm.TruncatedNormal("y", 80 + mean, lower=0, upper=100, observed=[80.5]),
        lambda mean: stats.norm.logpdf(0.5, mean),
    ),
    "censored": (
        lambda mean: pm.Censored(
            "y", pm.Normal.dist(mean + np.array([0, 50])), 0, None, observed=[0.0, 50]
        ),
        lambda mean: stats.norm.logcdf(0, mean) + stats.norm.logpdf(0, mean),
    ),
    "probit": (
        lambda mean: pm.Bernoulli(
            "y", pm.math.invprobit(mean + np.array([20, -20, 0])), observed=[1, 0, 1]
        ),
        stats.norm.logcdf,
    ),
}


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_an_unused_branch_leaves_the_gradient_alone(kind):
    observe, log_likelihood = LIKELIHOODS[kind]
    grid = np.linspace(-8, 8, 2001)
    answers = on_grid(stats.norm.logpdf(grid) + log_likelihood(grid), grid)
    assert_right(fit_of(lambda: observe(pm.Normal("mean"))), *answers, "mean")


SHAPES = {
    "censored gamma": (
        lambda shape: pm.Censored("y", pm.Gamma.dist(shape, 1), None, 3, observed=[1.5, 3]),
        lambda shape: stats.gamma.logpdf(1.5, shape) + stats.gamma.logsf(3, shape),
    ),
    "hurdle negative binomial": (
        lambda shape: pm.HurdleNegativeBinomial("y", 0.5, mu=3, alpha=shape, observed=[9]),
        lambda shape: np.log(
            0.5 * stats.nbinom.pmf(9, shape, shape / (shape + 3)) / (1 - (1 + 3 / shape) ** -shape)
        ),
    ),
}


@pytest.mark.parametrize("kind", SHAPES)
def test_a_cdf_whose_shape_is_fitted(kind):
    observe, log_likelihood = SHAPES[kind]
    grid = np.linspace(0.05, 15, 3000)
    answers = on_grid(stats.lognorm.logpdf(grid, 0.4) + log_likelihood(grid), grid)
    assert_right(fit_of(lambda: observe(pm.LogNormal("shape", 0, 0.4))), *answers, "shape")


def test_the_gradient_of_the_incomplete_beta_function(x64):
    a, b, x = 2.5, 0.7, 0.6
    grid = (np.arange(200_000) + 0.5) * x / 200_000
    weights = stats.beta.pdf(grid, a, b) * x / len(grid)
    scores = np.log([grid, 1 - grid]).T - special.digamma([a, b]) + special.digamma(a + b)
    found = jax.grad(_betainc, (0, 1, 2))(a, b, x)
    np.testing.assert_allclose(found, [*weights @ scores, stats.beta.pdf(x, a, b)], rtol=1e-6)


def test_a_parameter_out_of_range_has_no_density():
    # Without PyMC's check, a probability above one would be the likeliest.
    fit = quietly(fit_of, lambda: pm.Bernoulli("y", pm.Normal("p", 0.5, 0.5), observed=[1, 1]))
    grid = np.linspace(0, 1, 4001)[1:]
    exact = on_grid(stats.norm.logpdf(grid, 0.5, 0.5) + 2 * np.log(grid), grid)[0]
    assert fit.log_evidence == pytest.approx(exact, abs=0.05)


def groups_frame():
    random, group = np.random.default_rng(1), np.repeat(np.arange(24), 5)
    x = random.normal(size=len(group))
    y = 1 + 0.5 * x + random.normal(0, 0.8, 24)[group] + random.normal(size=len(group))
    counts = random.poisson(np.exp(y / 2))
    return pd.DataFrame({"x": x, "y": y, "counts": counts, "g": [f"g{i:02}" for i in group]})


@pytest.mark.parametrize("latent", [None, ("effects",)])
def test_a_centred_hierarchy_against_quadrature(latent):
    frame = groups_frame()
    codes = pd.factorize(frame.g)[0]
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale", 2), shape=24)
        pm.Normal("y", effects[codes], observed=frame.y)
        fit = il.fit_pymc(latent=latent)
    grid, shared = np.linspace(0.3, 3.5, 120), codes[:, None] == codes
    marginals = [stats.multivariate_normal(cov=np.eye(120) + s**2 * shared) for s in grid]
    log_values = stats.halfnorm.logpdf(grid, 0, 2) + [one.logpdf(frame.y) for one in marginals]
    assert fit.latent == ("effects",)
    assert_right(fit, *on_grid(log_values, grid), "scale")


class Mystery(pt.Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0]


def minibatch():
    pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=3), total_size=len(Y))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Bernoulli("coin", 0.5), "no free variable that is continuous; it has .'coin'"),
        (lambda: pm.Normal("y", Mystery()(pm.Normal("x")), observed=1), "'y' cannot .* Mystery"),
        (lambda: pm.Deterministic("d", Mystery()(pm.Normal("x"))), "'d' cannot .* Mystery"),
        (minibatch, "'y' cannot be computed: it is random"),
        (lambda: pm.Normal("y", observed=1), "no free variable"),
        (
            lambda: pm.Normal("y", pm.Normal("b") * pm.Data("x", [1, 2.0]), 0, observed=[1, 2]),
            "Cannot fit.* log density of 'y' is not finite",
        ),
        (
            lambda: pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=[1, 2, 3]),
            "Cannot fit.* log density of 'y' is not finite",
        ),
    ],
)
def test_an_unsupported_model_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        fit_of(build)


@pytest.mark.parametrize(
    "pick",
    [
        lambda a: a[np.array([1, 2, 3])],
        lambda a: a[pm.Data("group", [0, 1, -4])],
        lambda a: pt.outer(a, a)[np.array([0, 1, 2]), np.array([1, 2, 3])],
        lambda a: pt.zeros(3)[np.array([1, 2, 3])].inc(a),
    ],
)
def test_an_index_out_of_range_is_refused(pick):
    with pytest.raises(ValueError, match=r"'y' cannot be computed: index -?\d is out of bounds"):
        fit_of(lambda: pm.Normal("y", pick(pm.Normal("a", shape=3)), observed=np.ones(3)))


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"inside `with pm\.Model\(\):`; got NoneType"):
        il.fit_pymc()
    with pm.Model():
        x = pm.Data("x", [1.0, 2.0])
        pm.Normal("y", x, pm.HalfNormal("sd"), observed=[1, 3])
        with pytest.raises(ValueError, match=r"some of the sites \['sd'\]"):
            il.fit_pymc(position={"sd_log__": 0.0})
        with pytest.raises(ValueError, match="'sd' must lie strictly inside"):
            il.fit_pymc(position={"sd": -1})
        pm.set_data({"x": [1, np.nan]})
        with pytest.raises(ValueError, match="There is NaN in x"):
            il.fit_pymc()
