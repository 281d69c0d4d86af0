"""Densities with first derivatives only, and solvers that raise. Answers come from quadrature."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaincc
from jax.scipy.stats import norm
from scipy import stats

import iterlap_jax as il
from iterlap_jax._unstable.integers import find_suspects
from iterlap_jax._unstable.ranges import Analysis
from tests.helpers import KEY, assert_right, long_when_compiled, on_grid, slow_when_compiled

pytestmark = pytest.mark.usefixtures("lenient")

TIMES = np.linspace(0.5, 4, 8)
SEEN = np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=8)


def decay_model(path_of):
    return lambda x: norm.logpdf(x) + norm.logpdf(SEEN, path_of(jnp.exp(x)), 0.1).sum()


def exact_answer():
    x = np.linspace(-3, 3, 6001)
    paths = np.exp(-np.exp(x)[:, None] * TIMES)
    return on_grid(stats.norm.logpdf(x) + stats.norm.logpdf(SEEN, paths, 0.1).sum(axis=1), x)


def by_diffrax(adjoint):
    def path_of(rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, u, rate: -rate * u),
            diffrax.Tsit5(),
            *(0, 4, 0.1, 1.0, rate),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-6),
            adjoint=adjoint,
            max_steps=256,
        ).ys

    return path_of


def test_a_solvers_counters_cost_no_check():
    def path_of(rate):
        term = diffrax.ODETerm(lambda _, u, rate: -rate * u)
        saved = diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 4, 0.1, 1.0, rate, saveat=saved).ys

    assert not find_suspects(Analysis(jax.make_jaxpr(path_of)(1.0)))


def by_callback(kind, most=20.0):
    def on_host(rate):
        if not rate < most:
            raise RuntimeError("the step size has become too small")
        return np.exp(-np.asarray(rate) * TIMES).astype(rate.dtype)

    def solve(rate):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(TIMES.shape, rate.dtype), rate)

    def slopes(rate):
        return -TIMES * solve(rate)

    path_of = kind(solve)
    if kind is jax.custom_jvp:
        path_of.defjvp(lambda rate, change: (solve(*rate), slopes(*rate) * change[0]))
    else:
        path_of.defvjp(lambda rate: (solve(rate), rate), lambda rate, pull: (pull @ slopes(rate),))
    return path_of


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()],
    ids=["default", "forward"],
)
@long_when_compiled
def test_a_diffrax_solve_that_raises_far_out(adjoint, jit, capfd):
    logdensity = decay_model(by_diffrax(adjoint))
    fit = il.fit(logdensity, 0.0, starts=[12.0], jit=jit)
    assert_right(fit, *exact_answer())
    assert fit.diagnostics.num_bad_starts == 1
    assert capfd.readouterr() == ("", "")


@slow_when_compiled
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_callback_with_a_rule_of_its_own(kind, jit):
    logdensity, answer = decay_model(by_callback(kind)), exact_answer()
    fit = il.fit(logdensity, 0.0, jit=jit)
    assert_right(fit, *answer)
    weighted = il.importance_sample(KEY, logdensity, fit, 1000, df=1.0)
    assert weighted.log_evidence == pytest.approx(answer[0], abs=0.1)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_curvature_from_differences_is_free_of_units(scale):
    def gamma(x):
        return jax.pure_callback(lambda x: 5 * x - np.exp(x), x, x)

    gamma = jax.custom_jvp(gamma)
    gamma.defjvp(lambda x, change: (gamma(*x), (5 - jnp.exp(*x)) * change[0]))
    method = il.Laplace(num_scouts=0, diagnostic_draws=512)
    with pytest.warns(il.UnreliableFitWarning):
        fit = il.fit(lambda x, scale: gamma(x / scale), 0.0, args=(scale,), method=method)
    assert fit.mixture.means[0, 0] == pytest.approx(scale * math.log(5), rel=1e-2)
    assert fit.mixture.covariances[0, 0, 0] == pytest.approx(scale**2 / 5, rel=1e-2)


def test_a_function_of_jax_without_a_second_derivative():
    fit = il.fit(lambda x: norm.logpdf(x) + jnp.log(gammaincc(jnp.exp(x / 2), 3.0)), 0.0)
    x = np.linspace(-8, 8, 4001)
    assert_right(fit, *on_grid(stats.norm.logpdf(x) + stats.gamma.logsf(3, np.exp(x / 2)), x))


def test_a_callback_without_a_rule_is_refused():
    with pytest.raises(TypeError, match="a callback needs a custom_jvp or custom_vjp"):
        il.fit(lambda x: jax.pure_callback(lambda x: -(x**2), x, x), 0.0)


@pytest.mark.slow
def test_a_solver_that_fails_within_the_mass_is_flagged():
    logdensity = decay_model(by_callback(jax.custom_jvp, most=0.75))
    with pytest.warns(il.UnreliableFitWarning, match="a solver raises.* values of x that"):
        fit = il.fit(logdensity, -1.0)
    assert fit.status == il.Status.SOLVER_FAILS


def test_a_solver_that_always_raises_is_quoted():
    with pytest.raises(ValueError, match=r"(?s)no start has a finite.*step size has become"):
        il.fit(decay_model(by_callback(jax.custom_jvp, most=0)), 0.0)


@pytest.mark.slow
def test_a_model_with_a_solver_has_deterministic_sites_and_group_effects():
    path_of, groups = by_callback(jax.custom_vjp), np.linspace(-1, 1, 6)

    def model():
        path = path_of(numpyro.sample("rate", dist.LogNormal()))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("path", path), 0.1), obs=SEEN)
        effects = numpyro.sample("effects", dist.Normal().expand([6]))
        numpyro.sample("groups", dist.Normal(effects), obs=groups)

    fit = il.fit_numpyro(model, latent=["effects"])
    assert_right(fit, exact_answer()[0] + stats.norm.logpdf(groups, 0, 2**0.5).sum())
    draws = fit.sample(KEY, 10)
    np.testing.assert_allclose(draws["path"], np.exp(-draws["rate"][:, None] * TIMES), rtol=1e-5)


@pytest.mark.slow
def test_a_solver_density_under_vmap_and_grad():
    logdensity = decay_model(by_callback(jax.custom_jvp))

    def log_evidence(tilt):
        return il.fit(lambda x: logdensity(x) + tilt * x, 0.0).log_evidence

    _, mean, sd = exact_answer()
    low, high = jax.vmap(log_evidence)(jnp.array([-1.0, 1.0]))
    assert (high - low) / 2 == pytest.approx(mean, abs=0.1 * sd)
    assert jax.grad(log_evidence)(0.0) == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.slow
def test_a_second_diffrax_fit_compiles_nothing(compilations):
    def fit():
        return il.fit(decay_model(by_diffrax(diffrax.ForwardMode())), 0.0)

    first = fit()
    compilations.clear()
    assert float(fit().log_evidence) == float(first.log_evidence) and not compilations
