"""Without x64 a fit is as right as with it, and says so where float32 cannot be."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il
from benchmarks import calibration
from iterlap_jax._model.widening import widened
from tests.helpers import KEY, assert_moments, quietly
from tests.hierarchies import assert_evidence, groups_answer, moments_on, poisson_groups

pytestmark = pytest.mark.usefixtures("lenient")


def few_counts(seed):
    random = np.random.default_rng(seed)
    return random.poisson(np.exp(1 + random.normal(0, (0.1, 0.3, 0.6)[seed % 3], (12, 1))), (12, 3))


def poisson_terms(y, z, exposure=1):
    totals = y.sum(axis=1, keepdims=True)
    constants = special.gammaln(y + 1).sum(axis=1, keepdims=True)
    return totals * (z + np.log(exposure)) - y.shape[1] * exposure * np.exp(z) - constants


def fit_few(seed, **options):
    y, z = few_counts(seed), np.linspace(-12, 5, 1701)
    fit = il.fit_numpyro(poisson_groups, args=(y, 1, 1), **options)
    grids = np.linspace(-2, 3, 101), np.arange(0.01, 3.5, 0.02)
    log_z, weights = groups_answer(poisson_terms(y, z), z, *grids, spread=1)
    assert_evidence(fit, log_z)
    assert fit.drawn_by == "nested"
    assert_moments(fit.sample(KEY, 8000)["z"], *moments_on(weights, z))
    return fit


@pytest.mark.parametrize(
    "seed",
    [seed if seed in (0, 3) else pytest.param(seed, marks=pytest.mark.slow) for seed in range(12)],
)
def test_a_few_groups(seed):
    fit_few(seed)


@pytest.mark.slow
def test_they_fit_on_another_key_and_from_their_own_fit_and_keep_to_float32():
    fit = fit_few(3, warm_start=fit_few(3, key=jax.random.key(7)))
    leaves = jax.tree.leaves((fit, jax.jit(lambda fit: fit.sample(KEY, 2))(fit)))
    assert all(isinstance(leaf, jax.Array) and leaf.dtype.itemsize <= 4 for leaf in leaves)
    assert not jax.config.jax_enable_x64


@pytest.mark.long
def test_large_counts_in_many_rows():
    random = np.random.default_rng(0)
    y = random.poisson(1000 * np.exp(random.normal(0, 0.3, (250, 1))), (250, 200))
    assert_evidence(il.fit_numpyro(poisson_groups, args=(jnp.asarray(y), 1000)), -244687.738)


@pytest.mark.slow
def test_under_jit_the_noise_of_a_nested_fit_enters_its_verdict_and_its_evidence():
    def density(p, y, exposure):
        prior = norm.logpdf(p["mean"], 0, 2) + stats.halfnorm.logpdf(0, 0, 1) - p["scale"] ** 2 / 2
        prior += norm.logpdf(p["z"], p["mean"], p["scale"]).sum()
        return prior + dist.Poisson(exposure * jnp.exp(p["z"])[:, None]).log_prob(y).sum()

    start = {"mean": 0.0, "scale": 1.0, "z": np.zeros(12)}
    options = {"constraints": {"scale": il.positive}, "latent": ["z"]}
    program = jax.jit(lambda *args: il.fit(density, start, args=args, **options))
    z, grids = np.linspace(-3, 4, 701), (np.linspace(-0.5, 2.5, 61), np.arange(0.01, 2.5, 0.02))
    for y in map(few_counts, range(3)):
        assert_evidence(program(y, 1.0), groups_answer(poisson_terms(y, z), z, *grids, 1)[0])
    coarse = program(np.random.default_rng(0).poisson(3e5 * (1 + few_counts(2))), 3e5)
    assert not coarse.reliable
    assert not coarse.log_evidence_error < 0.05 and not coarse.diagnostics.rounding_error < 0.05


def test_the_users_own_programs_still_work_on_the_arrays_that_a_fit_has_read():
    centre = np.array([0.1, 0.2])
    density = jax.jit(lambda x: -jnp.sum((x - centre) ** 2))
    assert il.fit(density, np.zeros(2)).reliable
    assert jax.jit(lambda x: x * centre)(1.0).dtype == np.float32


START = jnp.ones(2)
STEP = 1e-10  # Lost in float32.
OPERATIONS = {
    "scan": lambda x: jax.lax.scan(lambda total, row: (total + row, None), START[0], x)[0],
    "while": lambda x: jax.lax.while_loop(lambda y: y < 3, lambda y: y + x[0], 0.0),
    "cond": lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
    "solve": lambda x: jnp.linalg.solve(jnp.eye(2) + 1, x)[0],
    "cholesky": lambda x: jnp.linalg.cholesky(jnp.diag(x))[0, 0],
    "scatter": lambda x: START.at[np.array([0, 0])].add(x)[0],
    "rule": lambda x: jax.checkpoint(jnp.logaddexp)(x[0], 0),
    "fft": lambda x: jnp.fft.fft(x)[0].real,
    "random": lambda x: x @ jax.random.normal(KEY, (2,)),
}


@pytest.mark.parametrize("function", OPERATIONS.values(), ids=OPERATIONS)
def test_a_widened_function_is_the_same_one_with_more_digits(function):
    point = np.array([1.25, 2.0])
    value, slope = jax.jvp(function, (jnp.asarray(point),), (jnp.array([1.0, 0]),))
    with jax.enable_x64(True):
        wide = jax.jit(widened(function))
        here, there = (float(wide(point + np.array([step, 0]))) for step in (0, STEP))
    assert here == pytest.approx(float(value), abs=1e-6)
    assert (there - here) / STEP == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.parametrize("count", [1e3, 4.5e5, 3e6, 87654321.0])
def test_the_error_of_the_evidence_covers_a_constant_that_was_rounded(count):
    constant = count * np.log(count) - count
    fit = il.fit(lambda x: count * x - jnp.exp(x) - constant, 10.0)
    error = float(fit.log_evidence) - special.gammaln(count) + constant
    assert fit.reliable and abs(error) < 4 * fit.log_evidence_error < 0.01 + 1e-6 * constant


@pytest.mark.slow
def test_rounding_is_measured_where_the_mass_is_and_not_at_a_false_spike(optimised):
    # Rounded distances make this covariance singular far out, where the density then soars.
    outcome, description, _ = calibration.run(
        4, calibration.Trial("float32", "Gaussian process", 63)
    )
    assert outcome.startswith("right"), description


def test_data_whose_spread_is_lost_in_float32_are_flagged():
    times = 1.7e9 + np.arange(0.0, 300, 10)

    def density(slope):
        return -jnp.sum((np.linspace(0, 9, 30) - slope * (jnp.asarray(times) - times[0])) ** 2)

    with pytest.warns(il.UnreliableFitWarning, match="rounding is too coarse.*Enable x64"):
        il.fit(density, 0.0)
    with jax.enable_x64(True):
        assert il.fit(density, 0.0).reliable


def test_draws_that_float32_cannot_hold_are_flagged():
    def model(sd):
        numpyro.sample("size", dist.LogNormal(0, sd))

    fit = functools.partial(quietly, il.fit_numpyro, model)
    assert "Enable x64" in " ".join(fit(args=(60.0,)).summary().split())
    assert not quietly(il.fit, lambda x: -((x - 3e7) ** 2), 3e7).reliable


@pytest.mark.parametrize("bounds", [il.interval(0, 1), dist.constraints.unit_interval])
def test_a_limit_of_float32_does_not_make_an_improper_density_look_proper(bounds):
    with pytest.warns(il.UnreliableFitWarning, match="x runs to the limits of floating point"):
        il.fit(lambda p: 2 * jnp.log1p(-p) - jnp.log(p), 0.5, constraints=bounds, chains=False)
