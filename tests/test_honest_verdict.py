"""The verdict claims no more than it knows, by every route."""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as jax_stats
from scipy import special

import iterlap_jax as il
from iterlap_jax._fitting.chains.evidence import bennett
from iterlap_jax._fitting.nested import plan
from iterlap_jax._results.table import has_unsure_sd
from tests.helpers import KEY, assert_right, quietly, verdict_of

pytestmark = pytest.mark.usefixtures("lenient")
Y = np.array([-1.0, 0.2, 0.4, 1.1, -0.3, 0.6])
START = {"mean": -1.0, "effects": np.zeros(6)}
ROUTES = {
    "mixture": {"chains": False},
    "nested": {"latent": ("effects",), "chains": False},
    "chains": {"chains": True},
}


def words_of(fit):
    return " ".join(fit.summary().split())


def groups(p):
    effects = jax_stats.norm.logpdf(p["effects"], p["mean"]) + jax_stats.norm.logpdf(
        Y, p["effects"]
    )
    return jax_stats.norm.logpdf(p["mean"]) + effects.sum()


@jax.custom_jvp
def solve(mean):
    def fails_beyond(value):
        if value > 0.35:
            raise RuntimeError("too many steps")
        return np.zeros_like(value)

    return jax.pure_callback(fails_beyond, mean, mean, vmap_method="sequential")


solve.defjvp(lambda primals, tangents: (solve(*primals), 0 * tangents[0]))


@pytest.mark.parametrize("route", ROUTES)
def test_nan_within_the_mass_is_reported_and_minus_infinity_is_an_edge(route):
    def cut(p, beyond):
        return groups(p) + jnp.where(p["mean"] > 0.35, beyond, 0)

    by_nan, by_edge = (
        quietly(il.fit, cut, START, args=(x,), **ROUTES[route]) for x in (np.nan, -np.inf)
    )
    assert by_nan.drawn_by == route
    assert f"NaN at {by_nan.diagnostics.nan_mass:.1%} of the proposed draws" in words_of(by_nan)
    assert by_edge.diagnostics.nan_mass == 0 and "NaN" not in by_edge.summary()


def test_so_it_is_where_a_latent_parameter_meets_it():
    def cut(p):
        return groups(p) + jnp.where(p["effects"][0] > 0, np.nan, 0)

    fit = quietly(il.fit, cut, START | {"effects": np.full(6, -1.0)}, **ROUTES["nested"])
    assert not fit.reliable or "NaN at" in words_of(fit)


@pytest.mark.parametrize("route", ROUTES)
def test_a_solver_that_fails_within_the_mass_is_flagged(route):
    fit = quietly(il.fit, lambda p: groups(p) + solve(p["mean"]), START, **ROUTES[route])
    assert fit.status == il.Status.SOLVER_FAILS and "a solver raises" in verdict_of(fit)


def test_chains_that_follow_no_search_say_so():
    fit = il.fit(lambda x: -x @ x / 2, np.zeros(2001))
    assert fit.reliable and fit.drawn_by == "chains"
    assert not fit.diagnostics.modes_exhausted and not fit.diagnostics.modes_searched
    assert "search for other modes was not run" in words_of(fit)


def test_so_do_members_that_lack_the_starts_of_their_discrete_values():
    def model(y):
        choice = numpyro.sample("choice", dist.Bernoulli(0.5))
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) + choice), obs=y)

    fits = il.fit_each(model, [{"y": Y}, {"y": Y + 1}])
    assert not fits.diagnostics.modes_exhausted.any()
    assert all("other modes was not run" in words_of(fit) for fit in (fits, fits[1]))
    assert il.fit_numpyro(model, args=(Y,)).diagnostics.modes_exhausted


def test_too_few_draws_are_not_reliable():
    fit = quietly(il.fit, groups, START, method=il.Laplace(diagnostic_draws=256))
    assert fit.diagnostics.ess < 400 and "Raise the method's diagnostic_draws" in verdict_of(fit)


def ess_of(data, name):
    return np.asarray(arviz.ess(data, var_names=[name])[name])


def test_a_large_nested_fit_has_an_ess_of_400_and_arviz_sees_it():
    y = np.random.default_rng(0).normal(size=2100) * 1.5

    def logdensity(p):
        effects = jax_stats.norm.logpdf(p["effects"], 0, p["scale"]) - (y - p["effects"]) ** 2 / 2
        return effects.sum() - p["scale"]

    start, bounds = {"scale": 1.0, "effects": np.zeros(2100)}, {"scale": il.positive}
    fit = il.fit(logdensity, start, constraints=bounds, latent=("effects",))
    assert fit.reliable and fit.drawn_by == "nested" and 400 <= fit.diagnostics.ess < 1000
    found = ess_of(il.to_arviz(KEY, fit, 1000, num_chains=4), "scale")
    assert found == pytest.approx(float(fit.diagnostics.ess), rel=0.35)


@pytest.mark.slow
def test_so_has_a_huge_one_from_half_the_draws(monkeypatch):
    monkeypatch.setattr(plan, "_HUGE_DIM", 2000)
    monkeypatch.setattr(plan, "_LARGE_ENTRIES", 1)
    shapes = np.random.default_rng(0).uniform(2, 20, 2100)

    def logdensity(p):
        gaps = p["effects"] - p["mean"]
        return shapes @ gaps - jnp.exp(gaps).sum() - p["mean"] ** 2 / 2

    fit = il.fit(logdensity, {"mean": 0.0, "effects": np.zeros(2100)}, latent=("effects",))
    assert fit.diagnostics.ess >= 400 and fit._source.anchors.weights.shape[1] == 2
    log_evidence = special.gammaln(shapes).sum() + np.log(2 * np.pi) / 2
    assert_right(fit, log_evidence, 0, 1, site="mean")


def test_arviz_sees_that_a_poor_mixture_is_worth_little():
    def logdensity(x, tail):
        return tail * x - jnp.exp(x)

    tails = np.array([0.3, 300.0])
    fits = quietly(il.fit_batch, logdensity, 0.0, args=(tails,), method=il.Laplace())
    assert fits.reliable.tolist() == [False, True]
    poor, good = ess_of(il.to_arviz(KEY, fits, 1000, num_chains=4), "x")
    assert poor < 100 and good > 3000
    assert ess_of(il.to_arviz(KEY, fits[0], 1000, num_chains=4), "x") < 100


@pytest.mark.parametrize(("df", "is_unsure"), [(2.2, True), (3, True), (8, False)])
def test_an_sd_that_rests_on_rare_values_is_marked(df, is_unsure):
    def logdensity(p):
        return jax_stats.t.logpdf(p["heavy"], df) + jax_stats.norm.logpdf(p["light"])

    fit = il.fit(logdensity, {"heavy": 0.0, "light": 0.0})
    rows = {line.split()[0]: line for line in fit.summary().splitlines() if line}
    assert fit.reliable and ("unsure" in rows["heavy"]) == is_unsure
    assert "unsure" not in rows["light"]
    assert fit.to_dataframe()["sd_unsure"].tolist() == [is_unsure, False]


@pytest.mark.slow
def test_so_are_the_scales_of_factors_with_few_levels():
    def logistic(first, second, y):
        logits = numpyro.sample("level", dist.Normal(0, 100))
        for name, levels in {"first": first, "second": second}.items():
            scale = numpyro.sample(f"{name}_scale", dist.Uniform(0, 100))
            effects = numpyro.sample(name, dist.Normal(0, scale).expand([levels.max() + 1]))
            logits = logits + effects[levels]
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    random = np.random.default_rng(0)
    first, second = random.integers(4, size=600), random.integers(5, size=600)
    y = random.logistic(size=600) < random.normal(size=4)[first] + random.normal(size=5)[second]
    fit = il.fit_numpyro(logistic, args=(first, second, 1 * y))
    assert fit.reliable and fit.to_dataframe().loc["first_scale", "sd_unsure"]


def test_a_constant_a_rare_event_and_a_skewed_sd_are_not():
    random = np.random.default_rng(0)
    draws = [np.ones(4000), random.exponential(size=4000), 1.0 * (random.random(4000) < 0.02)]
    assert not has_unsure_sd(np.stack(draws)).any()


def test_no_probability_is_given_where_the_errors_leave_it_open():
    fit = il.fit(lambda x: -(x**2), 0.0)

    def having(value, error):
        return dataclasses.replace(
            fit, log_evidence=jnp.float32(value), log_evidence_error=jnp.float32(error)
        )

    for error in 20, np.inf:
        ranking = il.compare({"network": having(-3.9, error), "line": having(-10, 0.01)})
        assert np.isnan(ranking.probability).all() and "leave a probability open" in str(ranking)
    clear = il.compare({"network": having(-3.9, 20), "line": having(-100, 0.01)})
    np.testing.assert_allclose(clear.probability, [1, 0], atol=1e-9)


def test_an_evidence_without_a_lower_bound_has_no_finite_error():
    with np.errstate(all="ignore"):
        estimate = bennett(np.full(8, -np.inf), np.full(8, 66.0))
    assert estimate.value == pytest.approx(66) and estimate.error == np.inf


def shifted(x, centre):
    return -((x - centre) ** 2) / 2 + centre**2


def fit_at(centre):
    return il.fit(shifted, 0.0, args=(centre,), method=il.Laplace(num_scouts=0))


@pytest.mark.parametrize(
    "figure",
    [
        lambda fit, _: fit.sample(KEY, 100).mean(),
        lambda fit, _: fit.log_prob(0.3),
        lambda fit, _: fit.mixture.mean()[0],
        lambda fit, x: il.independence_mh(KEY, shifted, fit, 9, args=(x,)).samples.mean(),
        lambda fit, x: il.importance_sample(KEY, shifted, fit, 9, args=(x,)).resample(KEY, 5)[0],
    ],
)
def test_a_gradient_that_does_not_exist_raises(figure):
    with pytest.raises(TypeError, match=r"importance_sample\(...\).expectation"):
        jax.eval_shape(jax.grad(lambda centre: figure(fit_at(centre), centre)), 1.0)


@pytest.mark.slow
def test_those_that_do_work_beside_unused_draws():
    def figures(centre):
        def step(_, __):
            fit = fit_at(centre)
            weighted = il.importance_sample(KEY, shifted, fit, 20_000, args=(centre,))
            return fit.sample(KEY, 5), (fit.log_evidence, weighted.expectation())

        draws, (evidence, mean) = jax.lax.scan(step, jnp.zeros(5), length=1)
        return evidence[0] + 10 * mean[0], draws

    slope, draws = jax.jit(jax.grad(figures, has_aux=True))(1.0)
    assert slope == pytest.approx(12, rel=0.02) and np.isfinite(draws).all()
    forward, of_draws = jax.jit(jax.jacfwd(figures))(1.0)
    assert forward == pytest.approx(12, rel=0.02) and np.isnan(of_draws).all()


def test_a_result_does_not_depend_on_earlier_calls(compilations):
    def fit():
        return il.fit(groups, START, method=il.Laplace(diagnostic_draws=2**16))

    first = fit()
    compilations.clear()
    for _ in range(21):
        assert float(fit().log_evidence) == float(first.log_evidence)
    assert 21 * int(first.diagnostics.num_evaluations) > 10**6 and not compilations
